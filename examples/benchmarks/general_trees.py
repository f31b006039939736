"""``solve(ExtensiveGame)`` on general-sum and many-player trees, beside Gambit's solvers and OpenSpiel's CFR+.

Times are for solving alone, with each library's game object already built. OpenSpiel measures every answer.
"""

from __future__ import annotations

import argparse
import io
import math
import multiprocessing
import warnings
from fractions import Fraction
from typing import Any

import pygambit
import pyspiel
from timing import row, timed

import torchvi as vi

# the NashConv to reach, and the seconds that a peer is given
TOL = 1e-6
LIMIT = 15
GAMES = (
    "tiny_hanabi",
    "kuhn_poker(players=3)",
    "sheriff(num_rounds=2)",
    "first_sealed_auction(max_value=6)",
    "sheriff(num_rounds=3)",
    "first_sealed_auction",
    "kuhn_poker(players=4)",
    "sheriff",
)


def nash_conv(game: Any, policy: dict[str, dict[int, float]]) -> float:
    return pyspiel.nash_conv(game, {state: list(actions.items()) for state, actions in policy.items()})


def nodes(state: Any) -> list[Any]:
    return [state] + [node for action in state.legal_actions() for node in nodes(state.child(action))]


def as_gambit(game: Any) -> Any:
    """The same tree, with the actions' numbers as their labels."""
    names = " ".join(f'"{player}"' for player in range(game.num_players()))
    lines = [f'EFG 2 R "" {{ {names} }}']
    states = {}
    for number, node in enumerate(nodes(game.new_initial_state()), 1):
        if node.is_terminal():
            lines.append(f't "" {number} "{number}" {{ {" ".join(map(str, node.returns()))} }}')
        elif node.is_chance_node():
            outcomes = " ".join(f'"{a}" {Fraction(p).limit_denominator()}' for a, p in node.chance_outcomes())
            lines.append(f'c "" {number} "" {{ {outcomes} }} 0')
        else:
            place = states.setdefault(node.information_state_string(), len(states))
            labels = " ".join(f'"{action}"' for action in node.legal_actions())
            lines.append(f'p "" {node.current_player() + 1} {place + 1} "{place}" {{ {labels} }} 0')
    return pygambit.read_efg(io.StringIO("\n".join(lines)))


def gambit(name: str, method: str) -> tuple[float, float]:
    game = pyspiel.load_game(name)
    tree = as_gambit(game)
    if method == "logit":  # its tolerance is for one player, and a share of the payoffs' range
        tol = TOL / game.num_players() / (game.max_utility() - game.min_utility())
        seconds, result = timed(lambda: pygambit.nash.logit_solve(tree, maxregret=tol))
    else:
        seconds, result = timed(lambda: pygambit.nash.lcp_solve(tree, rational=False))
    profile = getattr(result, "equilibrium", None)
    if profile is None:
        return seconds, math.inf
    policy = {}
    for history, actions in (pair for player in tree.players for pair in profile[player]):
        state = game.new_initial_state()
        for move in history:
            state.apply_action(int(move.action))
        policy[state.information_state_string()] = {int(a): min(max(p, 0), 1) for a, p in dict(actions).items()}
    return seconds, nash_conv(game, policy)


def cfr_plus(name: str) -> tuple[float, float]:
    """The time of its iterations alone, without that of measuring them."""
    game = pyspiel.load_game(name)
    solver = pyspiel.CFRPlusSolver(game)
    seconds = 0.0
    rounds = 0
    while (error := pyspiel.nash_conv(game, solver.average_policy())) > TOL and seconds < LIMIT:
        for _ in range(1 + rounds // 10):
            if seconds < LIMIT:
                seconds = seconds + timed(solver.evaluate_and_update_policy)[0]
                rounds = rounds + 1
    return seconds, error


def within_limit(name: str, method: str) -> str:
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return cell(*pool.apply_async(gambit, (name, method)).get(LIMIT))
        except multiprocessing.TimeoutError:
            return f"over {LIMIT}"
        except RuntimeError:
            return "fails"


def cell(seconds: float, error: float) -> str:
    return "fails" if error == math.inf else f"{seconds:.2g}" + (f", NashConv {error:.1g}" if error > TOL else "")


def side_by_side() -> None:
    row("game", "histories", "building s", "torchvi s", "logit s", "LCP s", "CFR+ s")
    vi.solve(vi.ExtensiveGame(pyspiel.load_game(GAMES[1])))  # torch's first calls are slow
    for name in GAMES:
        building, op = timed(lambda name=name: vi.ExtensiveGame(pyspiel.load_game(name)))
        seconds = timed(lambda op=op: vi.solve(op, tol=TOL))[0]
        game = pyspiel.load_game(name)
        cells = cell(seconds, nash_conv(game, op.policy())), within_limit(name, "logit")
        lcp = within_limit(name, "LCP") if game.num_players() == 2 else ""
        row(name, len(nodes(game.new_initial_state())), building, *cells, lcp, cell(*cfr_plus(name)))


def leduc(name: str = "leduc_poker(players=3)") -> None:
    """How near each comes in a minute. Building the game counts towards torchvi's minute."""
    building, op = timed(lambda: vi.ExtensiveGame(pyspiel.load_game(name)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vi.ConvergenceWarning)
        vi.solve(op, tol=TOL, max_seconds=60 - building)
    row("building s", "torchvi's NashConv", "CFR+ s", "its NashConv")
    game = pyspiel.load_game(name)
    solver = pyspiel.CFRPlusSolver(game)
    seconds = 0.0
    while seconds < 60:  # measuring takes OpenSpiel longer than a round, so it is left to the end
        seconds += timed(solver.evaluate_and_update_policy)[0]
    row(building, nash_conv(game, op.policy()), seconds, pyspiel.nash_conv(game, solver.average_policy()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("peers", "leduc"), nargs="?", default="peers")
    side_by_side() if parser.parse_args().part == "peers" else leduc()
