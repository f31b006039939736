"""The rule that moves a ``Constraint``'s multipliers, as functions from an old state to a new one.

It is a proportional-integral controller, with every quantity in units that it measures itself. For a measurement c::

    z = c / rms(c)                       the error, with no units
    unit = 0.1 std(loss) / rms(c)        where the constraint would begin to compete with the loss
    u = u + 0.01 z                       the integral
    multiplier = unit sinh(u + 1.5 e)    e is z, smoothed as far as it is noisy; this term damps the oscillation

For an inequality, u and the multiplier stop at 0. The sinh is linear near 0, so a slack constraint's multiplier is
exactly 0, and exponential beyond, so any size is soon reached. Nothing here reads a value from the device.

The constants were chosen on the first four jobs of examples/benchmarks/constraints.py.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

_UNIT, _RATE, _DAMPING = 0.1, 0.01, 1.5  # a higher rate shuts slow gates for good, and a lower one ends violated
_FASTEST = 0.1  # the rate of a multiplier that is seldom seen, or whose constraint does not respond at all,
_STUCK = 1e-3  # which is to say that it stays within this share of its running mean
_SMOOTHING, _LOSS_MEMORY, _SIZE_MEMORY, _POOL_MEMORY = 0.9, 0.99, 0.997, 0.9  # the decays of the moving averages
_NOISY = 1.5  # e is fully smoothed once the noise is 1 / this of c's size; smoothing an exact c would cause oscillation
_OUTLIER = 30.0  # a value this many times the usual size is cut, so that one wild batch is soon forgotten
_UNSEEN = 1e-4  # stands for the loss's spread until it has varied; a guess that is too small is soon outgrown
_CAP = 1e3  # a constraint that outweighs the loss's largest spread this much, and is still violated, cannot be met
_PUSH = 3.0  # the most that z adds to e, since the multiplier is exponential in it
_TINY = 1e-36

HISTORY, POOL, MEMORY = 5, 3, 6  # the lengths of the loss's record, the pooled sums, and each multiplier's record


Array = Any
"""A tensor, or on a CPU its NumPy view, whose small operations cost a fifth as much. The rule is the same for both."""


class Update(NamedTuple):
    """The new state of some multipliers, and whether any has grown to its limit."""

    memory: Array
    violation: Array
    multiplier: Array
    capped: Array


def follow_loss(history: Array, loss: Array) -> Array:
    """The loss's count, moving mean, moving variance and largest variance, after one more value.

    The mean is the sum of two numbers, so that a large offset costs it no digits.
    """
    xp, (count, coarse, fine, variance, peak) = _library(history), history
    weight, change = _at_least(1 / (count + 1), 1 - _LOSS_MEMORY), (loss - coarse) - fine
    step = _tamed(change, variance)
    variance, fine = (1 - weight) * (variance + weight * step * step), fine + weight * step
    mean = _like(coarse + fine, history)
    new = _joined([count + 1, mean, fine - (mean - coarse), variance, xp.maximum(peak, variance)], history)
    return xp.where(xp.isfinite(variance + change), new, history)


def follow_pool(pool: Array, memory: Array, c: Array, equality: bool) -> Array:
    """Fading sums of 1, c^2 and the integral, over the constraints that are violated or have a multiplier.

    Constraints that are seen by index share these. Each is seen too seldom to learn its units by itself.
    """
    xp, integral = _library(pool), memory[..., 2]
    active = ((c > 0) | (integral != 0) | equality) & xp.isfinite(c)
    sums = _joined([xp.where(active, term, 0).sum() for term in (xp.ones_like(c), c * c, abs(integral))], pool)
    return xp.where((sums[0] > 0) & xp.isfinite(sums[1]), _POOL_MEMORY * pool + sums, pool)


def advance(old: list[Array], c: Array, history: Array, pool: Array | None, equality: bool, steps: float) -> Update:
    """The memory, violation and multiplier after the measurement ``c``, which stands for that many ``steps``.

    Where ``c`` is not finite, they stay as they were.
    """
    xp, variance, peak = _library(history), history[3], history[4]
    visits, square, integral, error, last, noise = xp.moveaxis(old[0], -1, 0) if c.ndim else old[0]
    first, smoothing = 1 / (visits + 1), 1 - _SMOOTHING**steps
    violation, weight = old[1] + _at_least(first, smoothing) * (c - old[1]), _at_least(first, 1 - _SIZE_MEMORY**steps)
    stuck = abs(c - old[1]) < _STUCK * abs(c)
    c = _tamed(c, square) if pool is None else c
    square = square + weight * (c * c - square)
    noise = noise + weight * ((c - last) ** 2 * (visits > 0) / 2 - noise)
    size = xp.sqrt((square if pool is None else (pool[1] + (pool[0] == 0)) / (pool[0] + (pool[0] == 0))) + _TINY)
    unit = _UNIT * (xp.sqrt(variance) + _UNSEEN * (variance == 0)) / size
    unit = unit if pool is None else unit + pool[2] / (pool[0] + _TINY)
    z, rate = c / size, min(_RATE * steps, _FASTEST)
    error = error + _at_least(1 - _NOISY * xp.sqrt(noise) / size, smoothing) * (_within(z, _PUSH) - error)
    u = xp.arcsinh(integral / unit) + (rate + (_FASTEST - rate) * (stuck & (abs(z) > 0.5))) * z
    u, cap = u if equality else _at_least(u, 0.0), _CAP * _at_least(xp.sqrt(peak), 1.0) / size
    integral, multiplier = (_within(unit * xp.sinh(x), cap) for x in (u, u + _DAMPING * error))
    memory = _joined([visits + 1, square, integral, error, c, noise], history)
    sound = xp.isfinite(memory.sum(-1) + violation)
    return Update(
        xp.where(sound[..., None], memory, old[0]),
        xp.where(sound, violation, old[1]),
        xp.where(sound, multiplier if equality else _at_least(multiplier, 0.0), old[2]),
        (sound & (abs(integral) >= cap)).any(),
    )


def _tamed(x: Array, square: Array) -> Array:
    """``x``, cut if it is far larger than the root of its usual ``square``, unless that is still 0."""
    return _within(x, _OUTLIER * square**0.5 + abs(x) * (square == 0))


def _library(x: Array) -> Any:
    return torch if isinstance(x, Tensor) else np


def _at_least(x: Array, least: float) -> Array:
    return x.clamp(min=least) if isinstance(x, Tensor) else np.maximum(x, least)


def _within(x: Array, limit: Array) -> Array:
    return x.clamp(-limit, limit) if isinstance(x, Tensor) else np.minimum(np.maximum(x, -limit), limit)


def _like(x: Array, other: Array) -> Array:
    return x.to(other.dtype) if isinstance(x, Tensor) else other.dtype.type(x)


def _joined(columns: list[Array], like: Array) -> Array:
    """The ``columns`` side by side, in the dtype of ``like``."""
    if isinstance(like, Tensor):
        return torch.stack(columns, -1).to(like.dtype)
    joined = np.array(columns, like.dtype)
    return np.moveaxis(joined, 0, -1) if joined.ndim > 1 else joined
