"""``solve`` with its defaults and tol=1e-8 on mid-size and badly scaled problems, beside dedicated solvers."""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path

import hard_problems
from timing import memory, row, timed

import torchvi as vi

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(hard_problems.CASES)}; by default all")
    parser.add_argument("--programs", type=Path, help="a JSON file of linear programs, as hard_problems.py reads it")
    args = parser.parse_args()
    cases = {name: hard_problems.CASES[name] for name in args.names or hard_problems.CASES}
    for name in hard_problems.PROGRAMS if args.programs else ():
        for form in ("Saddle", "Lagrangian"):
            cases[f"{name}, as a {form}"] = partial(hard_problems.linear_program, args.programs, name, form)
    warm_up = hard_problems.transport(20)  # loads both sides' libraries
    vi.solve(warm_up.op), hard_problems.optimal_stopping(10).peer()
    row("problem", "torchvi s", "method", "independent check", "peak MB so far", "peer", "peer s")
    for name, make in cases.items():
        case = make()
        seconds, solution = timed(partial(vi.solve, case.op, tol=1e-8))
        miss = float(case.miss(*(x.numpy() for x in solution.x)))
        peak = round(memory("VmHWM"))
        assert solution.converged and miss < 1e-6, (name, solution, miss)
        row(name, seconds, solution.method, miss, peak, case.peer_name, timed(case.peer)[0] if case.peer else "")
