"""Kuhn poker, written in the few methods that ``ExtensiveGame`` needs, and solved.

Each player antes 1 and gets one of three cards. Then they may bet 1 in turn, and a player facing a bet calls or folds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import permutations

import torchvi as vi

CARDS = ("jack", "queen", "king")


@dataclass(frozen=True)
class Kuhn:
    """A state of the game. It also serves as the game, whose first state it can make."""

    cards: tuple[int, ...] = ()
    moves: tuple[str, ...] = ()

    def new_initial_state(self) -> Kuhn:
        return Kuhn()

    def is_chance_node(self) -> bool:
        return not self.cards

    def chance_outcomes(self) -> list[tuple[tuple[int, ...], float]]:
        return [(deal, 1 / 6) for deal in permutations(range(3), 2)]

    def current_player(self) -> int:
        return len(self.moves) % 2

    def legal_actions(self) -> list[str]:
        return ["fold", "call"] if "bet" in self.moves else ["check", "bet"]

    def child(self, action: tuple[int, ...] | str) -> Kuhn:
        return replace(self, moves=(*self.moves, action)) if isinstance(action, str) else replace(self, cards=action)

    def information_state_string(self, player: int) -> str:
        """All that the player knows: their own card, and the moves so far."""
        return f"player {player} holds the {CARDS[self.cards[player]]}" + "".join(f", {move}" for move in self.moves)

    def is_terminal(self) -> bool:
        return self.moves == ("check", "check") or self.moves[-1:] in (("fold",), ("call",))

    def returns(self) -> tuple[int, int]:
        first_wins = self.current_player() == 0 if "fold" in self.moves else self.cards[0] > self.cards[1]
        gain = (2 if "call" in self.moves else 1) * (1 if first_wins else -1)
        return gain, -gain


if __name__ == "__main__":
    game = vi.ExtensiveGame(Kuhn())
    print(vi.solve(game), f"\nthe first player wins {game.value():.6f} a hand; the known value is -1/18")
    for state, actions in sorted(game.policy().items()):
        print(
            f"{state + ':':40}", ", ".join(f"{action} {share:.0%}" for action, share in actions.items() if share > 1e-6)
        )
