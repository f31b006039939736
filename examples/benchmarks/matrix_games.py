"""``solve(MatrixGame)`` beside HiGHS and PDLP. Times include building the problem; gaps are recomputed in NumPy."""

from __future__ import annotations

import argparse
import itertools
import math
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import torch
from peers import gap, highs, pdlp
from timing import memory, row, timed

import torchvi as vi

rng = np.random.default_rng(0)


def uniform(m: int, n: int | None = None) -> np.ndarray:
    return rng.uniform(-1, 1, (m, n or m))


def blotto(troops: int, fields: int) -> np.ndarray:
    plans = np.array([p for p in itertools.product(range(troops + 1), repeat=fields) if sum(p) == troops])
    return np.sign(plans[:, None] - plans[None]).sum(-1).astype(float)


FAMILIES: dict[str, Callable[[], np.ndarray]] = {
    "uniform 3": lambda: uniform(3),
    "uniform 10": lambda: uniform(10),
    "uniform 30": lambda: uniform(30),
    "uniform 100": lambda: uniform(100),
    "uniform 300": lambda: uniform(300),
    "uniform 2,000": lambda: uniform(2000),
    "uniform 4,000": lambda: uniform(4000),
    "uniform 100 x 10,000": lambda: uniform(100, 10_000),
    "rank 10, 1,000": lambda: uniform(1000, 10) @ uniform(10, 1000),
    "badly scaled, 1,000": lambda: (
        uniform(1000) * 10 ** (1.5 * uniform(1000, 1) - 1.5) * 10 ** (1.5 * uniform(1, 1000) - 1.5)
    ),
    "0/1, 1,000": lambda: rng.integers(0, 2, (1000, 1000)).astype(float),
    "Blotto, 15 troops on 4 fields": lambda: blotto(15, 4),
}


def repeated(fn: Callable[[], Any]) -> tuple[float, Any]:
    """The median time of up to 5 runs, or of as many as start within 3 seconds, and the result."""
    runs = [timed(fn)]
    while len(runs) < 5 and sum(time for time, _ in runs) < 3:
        runs.append(timed(fn))
    return statistics.median(time for time, _ in runs), runs[0][1]


def ours(payoff: Any, tol: float) -> tuple[float, float]:
    time, solution = repeated(lambda: vi.solve(vi.MatrixGame(payoff), tol=tol))
    found = gap(payoff, solution.x)
    assert found <= tol * (1 + 1e-3), f"torchvi's gap is {found}"
    return time, found


def best_highs(payoff: np.ndarray) -> tuple[float, float]:
    """The faster of HiGHS's interior point and simplex. The time is infinite if neither ends within a minute."""
    best = (math.inf, math.nan)
    for method in ("highs-ipm", "highs-ds"):
        time, strategies = repeated(lambda method=method, best=best: highs(payoff, method, min(60.0, best[0] + 1)))
        if strategies is not None:
            best = min(best, (time, gap(payoff, strategies)))
    return best


def headline() -> None:
    payoff = uniform(1000)
    row("tol", "torchvi s", "its gap", "peer", "peer s", "its gap", "ratio")
    exact = best_highs(payoff)
    for tol in (1e-4, 1e-6, 1e-9):
        peer = "HiGHS"
        (peer_time, peer_gap) = exact
        if tol == 1e-6:  # PDLP measures error in its own way, so it gets the loosest setting that reaches the gap
            for setting in (1e-5, 3e-6, 1e-6, 3e-7, 1e-7):
                peer_time, strategies = timed(lambda setting=setting: pdlp(payoff, setting))
                peer = "PDLP"
                peer_gap = gap(payoff, strategies)
                if peer_gap <= tol:
                    break
        time, found = ours(payoff, tol)
        row(tol, time, found, peer, peer_time, peer_gap, peer_time / time)


def families() -> None:
    row("game", "torchvi s, 1e-4", "torchvi s, 1e-8", "HiGHS s", "its gap")
    for name, make in FAMILIES.items():
        payoff = make()
        row(name, ours(payoff, 1e-4)[0], ours(payoff, 1e-8)[0], *best_highs(payoff))


def batch() -> None:
    payoffs = rng.uniform(-1, 1, (10_000, 10, 10))
    time, solution = repeated(lambda: vi.solve(vi.MatrixGame(payoffs), tol=1e-6))
    peer_time, answers = timed(lambda: [highs(payoff) for payoff in payoffs])
    row("torchvi s", "worst gap", "linprog s", "worst gap", "ratio")
    row(time, max(map(gap, payoffs, zip(*solution.x))), peer_time, max(map(gap, payoffs, answers)), peer_time / time)
    tensor = torch.tensor(payoffs, requires_grad=True)
    time = repeated(lambda: vi.game_value(tensor).sum().backward())[0]
    values = np.array([x @ payoff @ y for payoff, (x, y) in zip(payoffs, answers)])
    row("game_value and its gradient s", "worst difference from linprog", "ratio")
    row(time, float(abs(vi.game_value(payoffs).numpy() - values).max()), peer_time / time)


def sparse() -> None:
    before = memory("VmRSS")
    n = 100_000
    entries = 1_000_000
    payoff = scipy.sparse.csr_array((rng.uniform(-1, 1, entries), rng.integers(n, size=(2, entries))), (n, n))
    row("tol", "torchvi s", "its gap", "peak MB above the import")
    for tol in (1e-4, 1e-6):
        row(tol, *ours(payoff, tol), memory("VmHWM") - before)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (headline, families, batch, sparse)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts, nargs="?", default="headline")
    parts[parser.parse_args().part]()
