"""Walks the tree of a game with OpenSpiel's interface, and gathers its sequence form."""

from __future__ import annotations

import inspect
import math
import random
from array import array
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._progress import Bar

_METHODS = ("is_terminal", "is_chance_node", "current_player", "legal_actions", "information_state_string", "returns")
_SIMULTANEOUS = -2  # OpenSpiel's number for the player at such a state
_PLAYOUTS, _PLAYOUT_LENGTH = 32, 300
_SURELY = 8.0  # if half the playouts put the size this far past the limit, the chance of a mistake is under 1e-6
_ROUNDING = 1e-6  # games may hold their probabilities and payoffs in float32
_REPORT_EVERY = 4096  # histories


class Decisions(NamedTuple):
    """One player's information states, sorted by depth, in the form that ``Treeplex`` takes."""

    names: list[Any]
    actions: list[tuple[Any, ...]]
    parent: Tensor
    depths: list[int]
    renumbered: np.ndarray  # the sorted place of each sequence, by its number in the walk


class _Player:
    """The information states met so far. Sequences are numbered as they turn up, from 1."""

    def __init__(self) -> None:
        self.known: dict[Any, tuple[int, int, tuple[Any, ...]]] = {}  # name: (first sequence, parent, actions)
        self._depth = [0]  # of each sequence

    def meet(self, name: Any, parent: int, actions: tuple[Any, ...]) -> int:
        """The number of the state's first sequence."""
        if (found := self.known.get(name)) is None:
            if not actions:
                raise ValueError(f"game has no legal action at {name!r}, which is not terminal. Make it terminal.")
            found = self.known[name] = len(self._depth), parent, actions
            self._depth += [self._depth[parent] + 1] * len(actions)
        elif found[1] != parent:
            raise ValueError(
                f"game has imperfect recall: a player reaches the information state {name!r} after different moves or "
                "observations of their own. Put all that the player has seen and done in information_state_string."
            )
        elif found[2] != actions:
            raise ValueError(
                f"game has the legal actions {found[2]} and {actions} at the one information state {name!r}. Give "
                "states with different actions different strings, and list the actions in one order."
            )
        return found[0]

    def sorted(self) -> Decisions:
        depth = np.array(self._depth)
        renumbered = np.argsort(np.argsort(depth, kind="stable"))
        names = sorted(self.known, key=lambda name: self._depth[self.known[name][0]])
        firsts, parents = (np.array([self.known[name][i] for name in names], dtype=int) for i in range(2))
        actions = [self.known[name][2] for name in names]
        return Decisions(
            names, actions, torch.from_numpy(renumbered[parents]), np.bincount(depth[firsts])[1:].tolist(), renumbered
        )


def sequence_form(game: Any, max_histories: int, progress: bool | None) -> tuple[list[Decisions], Tensor]:
    """Both players' decisions, and player 0's payoffs by pair of sequences, weighted by chance, as a sparse matrix."""
    root = _checked_root(game)
    child, name_of = _child_function(root), _name_function(root)
    _refuse_if_huge(root, child, max_histories)
    players, rows, columns, values = (_Player(), _Player()), array("q"), array("q"), array("d")
    waiting: list[Any] = [(None, root, 1.0, 0, 0)]  # a stack in place of recursion; a child is made when its turn comes
    total, histories, bar = None, 0, Bar(progress, desc="game tree", unit=" histories")
    try:
        while waiting:
            before, action, chance, row, column = waiting.pop()
            state = action if before is None else child(before, action)
            histories += 1
            if histories > max_histories:
                raise _too_large(max_histories)
            if histories % _REPORT_EVERY == 1:
                bar.update(histories)
            if state.is_terminal():
                payoffs = state.returns()
                if total is None or len(payoffs) != 2 or payoffs[0] + payoffs[1] != total:
                    total = _checked_total(payoffs, total)
                rows.append(row)
                columns.append(column)
                values.append(chance * payoffs[0])
            elif state.is_chance_node():
                waiting += [(state, action, chance * p, row, column) for action, p in _outcomes(state)]
            elif (player := _mover(state)) == 0:
                first = players[0].meet(name_of(state, 0), row, actions := tuple(state.legal_actions()))
                waiting += [(state, action, chance, i, column) for i, action in enumerate(actions, first)]
            else:
                first = players[player].meet(name_of(state, 1), column, actions := tuple(state.legal_actions()))
                waiting += [(state, action, chance, row, i) for i, action in enumerate(actions, first)]
    finally:
        bar.close()
    decisions = [player.sorted() for player in players]
    indices = np.stack([own.renumbered[np.asarray(found)] for own, found in zip(decisions, (rows, columns))])
    shape = [len(own.renumbered) for own in decisions]
    with torch.sparse.check_sparse_tensor_invariants():
        matrix = torch.sparse_coo_tensor(torch.from_numpy(indices), torch.from_numpy(np.array(values)), shape)
    return decisions, matrix.coalesce()


def _checked_root(game: Any) -> Any:
    if not hasattr(game, "new_initial_state"):
        raise TypeError(
            f"game is a {type(game).__name__}, which has no new_initial_state(). Pass a game such as "
            "pyspiel.load_game('kuhn_poker'), or an object with the same methods."
        )
    if hasattr(game, "num_players") and game.num_players() != 2:
        raise _not_two(game.num_players())
    kind = game.get_type() if hasattr(game, "get_type") else None
    if "SIMULTANEOUS" in str(getattr(kind, "dynamics", "")):
        raise _simultaneous()
    if "SAMPLED" in str(getattr(kind, "chance_mode", "")):
        raise ValueError("game samples its chance events and does not list them. Use a version with explicit chance.")
    root = game.new_initial_state()
    missing = [name for name in _METHODS if not hasattr(root, name)]
    missing += [] if hasattr(root, "child") or hasattr(root, "apply_action") else ["child"]
    if missing:
        raise TypeError(f"game's states lack the methods {missing}. Add them, with the meanings that OpenSpiel gives.")
    return root


def _child_function(root: Any) -> Callable[[Any, Any], Any]:
    def by_cloning(state: Any, action: Any) -> Any:
        state = state.clone()
        state.apply_action(action)
        return state

    return (lambda state, action: state.child(action)) if hasattr(root, "child") else by_cloning


def _name_function(root: Any) -> Callable[[Any, int], Any]:
    try:
        takes_player = bool(inspect.signature(root.information_state_string).parameters)
    except ValueError:  # a method written in C++
        takes_player = True

    def name_of(state: Any, player: int) -> Any:
        try:
            return state.information_state_string(player) if takes_player else state.information_state_string()
        except (RuntimeError, NotImplementedError) as error:
            raise ValueError(
                f"game gave no information_state_string ({error}). Provide one, with all the player saw and did."
            ) from error

    return name_of


def _refuse_if_huge(root: Any, child: Callable[[Any, Any], Any], limit: int) -> None:
    """Knuth's estimate: along a random playout, the product of the numbers of moves is on average a level's size."""
    generator, huge = random.Random(0), 0
    for _ in range(_PLAYOUTS):
        state, width, size = root, 1.0, 1.0
        for _ in range(_PLAYOUT_LENGTH):
            if state.is_terminal() or size > _SURELY * limit:
                break
            if state.is_chance_node():
                actions = [action for action, _ in _outcomes(state)]
            else:
                _mover(state)
                actions = list(state.legal_actions())
            if not actions:
                break
            state, width = child(state, generator.choice(actions)), width * len(actions)
            size += width
        huge += size > _SURELY * limit
    if 2 * huge >= _PLAYOUTS:
        raise _too_large(limit)


def _mover(state: Any) -> int:
    player = int(state.current_player())
    if player == _SIMULTANEOUS:
        raise _simultaneous()
    if player not in (0, 1):
        raise ValueError(f"game's current_player() is {player}. Only games of two players, 0 and 1, are supported.")
    return player


def _outcomes(state: Any) -> list[tuple[Any, float]]:
    outcomes = list(state.chance_outcomes())
    probabilities = [p for _, p in outcomes]
    if not (abs(sum(probabilities) - 1) <= _ROUNDING and min(probabilities) >= 0):
        raise ValueError(
            f"game has chance probabilities {probabilities[:10]} that sum to {float(sum(probabilities)):g}. Make "
            "chance_outcomes() return (action, probability) pairs that are at least 0 and sum to 1."
        )
    return outcomes


def _checked_total(payoffs: Any, total: float | None) -> float:
    if len(payoffs) != 2:
        raise _not_two(len(payoffs))
    own = payoffs[0] + payoffs[1]
    if not math.isfinite(own):
        raise ValueError(f"game has the returns {list(payoffs)}, which are NaN or infinite. Return finite numbers.")
    if total is not None and abs(own - total) > 1e-12 * max(abs(payoffs[0]), abs(payoffs[1]), abs(total)):
        raise ValueError(
            f"game is general-sum: its returns sum to {float(total):g} at one end and {float(own):g} at another. "
            "ExtensiveGame needs a constant sum. Write a small general-sum game as a NormalFormGame."
        )
    return own if total is None else total


def _not_two(count: int) -> ValueError:
    return ValueError(f"game has {count} players, and ExtensiveGame needs two. NormalFormGame takes any number.")


def _simultaneous() -> ValueError:
    return ValueError(
        "game has simultaneous moves. Turn them into hidden turns with pyspiel.convert_to_turn_based(game)."
    )


def _too_large(limit: int) -> ValueError:
    return ValueError(
        f"game is too large: its tree has more than max_histories={limit:,} histories. Raise max_histories if time and "
        "memory allow, or solve a smaller version of the game."
    )
