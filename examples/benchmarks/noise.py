"""``UniversalMirrorProx`` with its defaults, beside extragradient at the best step of a search, under noise.

Both get the same evaluations. Extragradient is written here in NumPy, runs 25 steps a factor 2 apart side by side, and
is credited with the better of its average and its last point. Errors are medians over seeds.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import expit, softmax
from sklearn.datasets import load_breast_cancer
from timing import row

import torchvi as vi

Array = np.ndarray
ROUNDING = 1e-12  # errors below this share of the first one count as equal


@dataclass
class Case:
    """A problem whose functions take one point a row. ``field`` also takes the step's minibatch."""

    start: Array
    field: Callable[[Array, Any], Array]
    error: Callable[[Array], Array]
    slope: float  # the order of the field's Lipschitz constant, which centres the search
    prox: Callable[[Array, Array], Array] = np.subtract
    players: tuple[tuple[int, vi.Domain | None], ...] = ()
    batch: Callable[[np.random.Generator], Any] = lambda rng: None


def onto_simplex(x: Array) -> Array:
    thresholds = (np.cumsum(-np.sort(-x), -1) - 1) / np.arange(1, x.shape[-1] + 1)
    return np.maximum(x - thresholds.max(-1, keepdims=True), 0)


def game(rng: np.random.Generator, geometry: str = "euclidean", scale: float = 1.0, sampled: float = 0.0) -> Case:
    """A 20 x 20 game. With ``sampled``, each step sees payoffs with noise of that size."""
    payoff = scale * rng.standard_normal((20, 20))

    def field(z: Array, batch: Any = 0.0) -> Array:
        return np.c_[-z[:, 20:] @ (payoff + batch).T, z[:, :20] @ (payoff + batch)]

    def prox(z: Array, move: Array) -> Array:
        z = z.reshape(-1, 2, 20)
        move = move.reshape(-1, 2, 20)
        new = softmax(np.log(z + 1e-300) - move, -1) if geometry == "entropy" else onto_simplex(z - move)
        return new.reshape(-1, 40)

    def gap(z: Array) -> Array:
        return -field(z).reshape(-1, 2, 20).min(-1).sum(-1)

    def batch(rng: np.random.Generator) -> Any:
        return sampled and sampled * rng.standard_normal((20, 20))

    return Case(np.full(40, 1 / 20), field, gap, scale, prox, ((20, vi.Simplex(geometry=geometry)),) * 2, batch)


def strongly_monotone(rng: np.random.Generator, distance: float = 1.0, scale: float = 1.0) -> Case:
    """A rotation plus a fifth of the identity, on the whole space."""
    a = rng.standard_normal((20, 20))
    target = rng.standard_normal(20)
    matrix = scale * (0.2 * np.eye(20) + (a - a.T) / 12)
    target = 1 + distance * target / np.linalg.norm(target)
    return Case(np.ones(20), lambda x, _: (x - target) @ matrix.T, lambda x: np.linalg.norm(x - target, axis=1), scale)


def robust_regression(rng: np.random.Generator, size: int) -> Case:
    """The problem of ``examples/robust_regression.py`` on minibatches, measured by its exact robust loss."""
    features, labels = load_breast_cancer(return_X_y=True)
    signed = (2 * labels - 1)[:, None] * np.c_[(features - features.mean(0)) / features.std(0), np.ones(len(labels))]
    n, d = signed.shape

    def field(z: Array, rows: Any) -> Array:
        p = z[:, d:]
        margins = z[:, :d] @ signed[rows].T
        losses = np.zeros_like(p)
        losses[:, rows] = np.logaddexp(0, -margins) * n / len(rows)
        return np.c_[-(p[:, rows] * expit(-margins)) @ signed[rows] * n / len(rows), (n * p - 1) / 2 - losses]

    def prox(z: Array, move: Array) -> Array:
        w, p = np.split(z - move, [d], 1)
        return np.c_[w / np.maximum(np.linalg.norm(w, axis=1, keepdims=True) / 3, 1), onto_simplex(p)]

    def excess(z: Array) -> Array:
        losses = np.logaddexp(0, -z[:, :d] @ signed.T)
        p = onto_simplex(2 * losses / n)
        return (p * losses).sum(1) - ((n * p - 1) ** 2).mean(1) / 4 - ROBUST_OPTIMUM

    players = ((d, vi.Ball(3.0)), (n, vi.Simplex()))
    start = np.r_[np.zeros(d), np.full(n, 1 / n)]
    return Case(start, field, excess, n, prox, players, lambda rng: rng.choice(n, size, replace=False))


ROBUST_OPTIMUM = 0.10409269  # the value that the example proves, and checks against CVXPY


def cells() -> Iterator[tuple[str, Callable[[np.random.Generator], Case], float]]:
    """Names, problems, and the norm of fresh noise as a multiple of the first field's."""
    for noise in (0, 0.01, 0.1, 1, 10):
        for geometry in ("euclidean", "entropy"):
            yield f"game, {geometry}", lambda rng, geometry=geometry: game(rng, geometry), noise
        for distance in (1e-3, 1, 1e3):
            yield f"strongly monotone, {distance:g} away", lambda rng, d=distance: strongly_monotone(rng, d), noise
    for scale in (1e-6, 1e6):
        yield f"game, times {scale:g}", lambda rng, scale=scale: game(rng, scale=scale), 1
        yield f"strongly monotone, times {scale:g}", lambda rng, scale=scale: strongly_monotone(rng, scale=scale), 1
    yield "game, sampled payoffs", lambda rng: game(rng, sampled=1), 0
    for size in (16, 128):
        yield f"robust regression, batches of {size}", lambda rng, size=size: robust_regression(rng, size), 0


def oracles(case: Case, noise: float, seed: int, steps: int) -> Iterator[Callable[[Array], Array]]:
    """For each step, the field on that step's minibatch, with fresh noise at each call."""
    rng = np.random.default_rng(seed + 1000)
    n = len(case.start)
    std = noise * np.linalg.norm(case.field(case.start[None], case.batch(rng))) / n**0.5
    for _ in range(steps):
        yield lambda x, batch=case.batch(rng): case.field(x, batch) + std * rng.standard_normal(n)  # noqa: B008


def extragradient(case: Case, fields: Iterator[Callable[[Array], Array]]) -> Array:
    """The errors of the average at each step size, and then those of the last point."""
    sizes = 2.0 ** np.arange(-18, 7)[:, None] / case.slope
    x = mean = np.tile(case.start, (len(sizes), 1))
    with np.errstate(all="ignore"):
        for k, field in enumerate(fields, 1):
            x = case.prox(x, sizes * field(case.prox(x, sizes * field(x))))
            mean = mean + (x - mean) / k
        return np.nan_to_num(case.error(np.r_[mean, x]), nan=1e100, posinf=1e100)


def universal(case: Case, fields: Iterator[Callable[[Array], Array]]) -> float:
    sizes, domains = zip(*case.players or [(len(case.start), None)])
    params = [part.clone() for part in torch.tensor(case.start).split(sizes)]
    optimizer = vi.optim.UniversalMirrorProx([{"params": [p], "domain": d} for p, d in zip(params, domains)])

    def closure(field: Callable[[Array], Array]) -> None:
        for p, g in zip(params, torch.from_numpy(field(torch.cat(params).numpy()[None])[0]).split(sizes)):
            p.grad = g

    for field in fields:
        optimizer.step(lambda field=field: closure(field))
    with optimizer.averaged():
        return float(case.error(torch.cat(params).numpy()[None])[0])


def compare(make: Callable[[np.random.Generator], Case], noise: float, seeds: int, steps: int) -> tuple[float, float]:
    """Our error and extragradient's, as shares of the error at the start."""
    ours = []
    theirs = []
    for seed in range(seeds):
        case = make(np.random.default_rng(seed))
        first = case.error(case.start[None])[0]
        ours.append(universal(case, oracles(case, noise, seed, steps)) / first)
        theirs.append(extragradient(case, oracles(case, noise, seed, steps)) / first)
    return max(np.median(ours), ROUNDING), max(np.median(theirs, 0).min(), ROUNDING)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=4000)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    torch.set_num_threads(1)
    row("problem", "noise", "UniversalMirrorProx", "best extragradient", "ratio")
    for name, make, noise in cells():
        ours, theirs = compare(make, noise, args.seeds, args.evaluations // 2)
        row(name, noise, ours, theirs, ours / theirs)
