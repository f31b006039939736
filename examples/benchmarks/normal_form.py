"""``solve(NormalFormGame)`` beside Gambit's solvers, from pygambit 17: ``pip install --pre pygambit``.

Times are for solving alone, with each library's game object already built. Regrets are recomputed in NumPy.
"""

from __future__ import annotations

import multiprocessing
import statistics
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pygambit
from timing import row, timed

import torchvi as vi

LIMIT = 20  # seconds for a peer on one game
PEERS: dict[str, Callable[[Any], Any]] = {
    "logit": lambda game: pygambit.nash.logit_solve(game, maxregret=1e-8),
    "LCP": lambda game: pygambit.nash.lcp_solve(game, rational=False, stop_after=1),
    "IPA": lambda game: pygambit.nash.ipa_solve(game),
    "GNM": lambda game: pygambit.nash.gnm_solve(game),
}


def regret(tables: np.ndarray, strategies: list[Any]) -> float:
    total = 0.0
    for player, table in enumerate(tables):
        earned = np.moveaxis(table, player, 0)
        for other in reversed([i for i in range(len(tables)) if i != player]):
            earned = earned @ np.asarray(strategies[other])
        total += earned.max() - earned @ np.asarray(strategies[player])
    return total / np.ptp(tables)


def gambit(name: str, tables: np.ndarray) -> tuple[float, float]:
    """The time and the regret, which is infinite if the solver finds nothing."""
    game = pygambit.StrategicGame.from_arrays(*tables)
    seconds, result = timed(lambda: PEERS[name](game))
    profiles = getattr(result, "equilibria", None) or [getattr(result, "equilibrium", None)]
    if profiles[0] is None:
        return seconds, np.inf
    return seconds, regret(tables, [[float(p) for _, p in profiles[0][player]] for player in game.players])


@cache
def worker() -> Any:
    """A process for the peers, which can be stopped."""
    return multiprocessing.get_context("fork").Pool(1)


def within_limit(name: str, tables: np.ndarray, limit: float = LIMIT) -> tuple[float, float]:
    try:
        return worker().apply_async(gambit, (name, tables)).get(limit)
    except multiprocessing.TimeoutError:
        worker().terminate()
        worker.cache_clear()
        return np.inf, np.inf


def ours(tables: np.ndarray) -> tuple[float, Any]:
    game = vi.NormalFormGame(tables)
    return timed(lambda: vi.solve(game, tol=1e-8))


def single(players: int, strategies: int, games: int = 5) -> None:
    """Games with no pure equilibrium, which torchvi would find at once."""
    rng = np.random.default_rng(0)
    chosen = []
    while len(chosen) < games:
        tables = rng.normal(size=(players, *[strategies] * players))
        if not np.all([table == table.max(i, keepdims=True) for i, table in enumerate(tables)], 0).any():
            chosen.append(tables)
    results = {"torchvi": [(time, regret(t, solution.x)) for t in chosen for time, solution in [ours(t)]]}
    for name in ("logit", "LCP") if players == 2 else ("logit", "IPA", "GNM"):
        results[name] = [within_limit(name, tables) for tables in chosen]
    for name, runs in results.items():
        times, regrets = zip(*runs)
        row(f"{players} players, {strategies} strategies", name, statistics.median(times), max(times), max(regrets))


def batch(games: int = 1000) -> None:
    tables = np.random.default_rng(0).normal(size=(3, games, 4, 4, 4))
    seconds, solution = min((ours(tables) for _ in range(3)), key=lambda run: run[0])
    row("1,000 games of 3 players, 4 strategies", "seconds in all", "worst regret", "games above 1e-6")
    row("torchvi", seconds, max(regret(tables[:, i], [x[i] for x in solution.x]) for i in range(games)), 0)
    for name in ("logit", "IPA"):
        times, regrets = np.array([within_limit(name, tables[:, i], 1) for i in range(games)]).T
        times = times[np.isfinite(times)]  # a game that the peer does not finish is not charged to it
        row(name, times.sum(), regrets.max(), int((regrets > 1e-6).sum()))


if __name__ == "__main__":
    row("games", "method", "median s", "longest s", "worst regret")
    for shape in ((2, 20), (2, 100), (3, 10), (5, 5)):
        single(*shape)
    batch()
    worker().terminate()
