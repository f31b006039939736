"""``solve(ExtensiveGame)``, building included, beside OpenSpiel's CFR+ and a bare sequence-form linear program."""

from __future__ import annotations

import argparse
import multiprocessing
from typing import Any

import numpy as np
import pyspiel
import scipy.sparse
from scipy.optimize import linprog
from timing import memory, row, timed

import torchvi as vi


def built_and_solved(game: Any, tol: float) -> vi.ExtensiveGame:
    op = vi.ExtensiveGame(game)
    vi.solve(op, tol=tol)
    return op


def nash_conv(game: Any, op: vi.ExtensiveGame) -> float:
    return pyspiel.nash_conv(game, {state: list(actions.items()) for state, actions in op.policy().items()})


def bare_program(op: vi.ExtensiveGame) -> float:
    """HiGHS's time with its defaults, for matrices that are already built."""
    flows = []
    for player in op.players:
        decision = player.domain.decision.numpy()
        parent = player.domain.parent.numpy()
        places = np.r_[0, decision + 1, np.arange(len(parent)) + 1], np.r_[np.arange(len(decision) + 1), parent]
        flows.append(scipy.sparse.csr_array((np.r_[np.ones(len(decision) + 1), -np.ones(len(parent))], places)))
    payoff = scipy.sparse.csr_array((op.payoff.values().numpy(), op.payoff.indices().numpy()), op.payoff.shape)
    (values, _) = flows[0].shape
    (rows, plans) = flows[1].shape
    inequalities = scipy.sparse.hstack([payoff, -flows[0].T]), np.zeros(payoff.shape[0])
    equalities = scipy.sparse.hstack([flows[1], scipy.sparse.csr_array((rows, values))]), np.eye(1, rows)[0]
    bounds = [(0, None)] * plans + [(None, None)] * values
    return timed(lambda: linprog(np.eye(1, plans + values, plans)[0], *inequalities, *equalities, bounds))[0]


def cfr_plus(game: Any, tol: float) -> float:
    """The time of its iterations alone, without that of measuring them."""
    solver = pyspiel.CFRPlusSolver(game)
    seconds = 0.0
    while pyspiel.nash_conv(game, solver.average_policy()) > tol:
        seconds += timed(lambda: [solver.evaluate_and_update_policy() for _ in range(20)])[0]
    return seconds


def poker() -> None:
    built_and_solved(pyspiel.load_game("kuhn_poker"), 1e-8)  # loads SciPy's solver
    row("game", "tol", "torchvi s", "OpenSpiel's NashConv of it", "bare program s", "CFR+ s")
    for name, tol in (("leduc_poker", 5e-4), ("leduc_poker", 1e-8), ("liars_dice", 1e-6)):
        game = pyspiel.load_game(name)
        seconds, op = timed(lambda game=game, tol=tol: built_and_solved(game, tol))
        row(name, tol, seconds, nash_conv(game, op), bare_program(op), cfr_plus(game, tol) if tol > 1e-4 else "")


def growth(sides: int) -> list[Any]:
    """Liar's dice with a die of this many sides, in a process of its own."""
    game = pyspiel.load_game(f"liars_dice(dice_sides={sides})")
    before = memory("VmRSS")
    building, op = timed(lambda: vi.ExtensiveGame(game))
    built = memory("VmHWM") - before
    solving, solution = timed(lambda: vi.solve(op, tol=1e-3))
    histories = 1 + sides + sides**2 * (2 * 4**sides - 1)
    return [histories, building, built, solving, solution.steps, memory("VmHWM") - before]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("poker", "growth"), nargs="?", default="poker")
    if parser.parse_args().part == "poker":
        poker()
    else:
        row("histories", "build s", "build MB", "s to 1e-3", "steps", "peak MB")
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            for sides in (5, 6, 7):
                row(*pool.apply(growth, (sides,)))
