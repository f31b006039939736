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

from typing import NamedTuple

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
_TINY = 1e-36

HISTORY, POOL, MEMORY = 5, 3, 6  # the lengths of the loss's record, the pooled sums, and each multiplier's record


class Update(NamedTuple):
    """The new state of some multipliers, and which of them have grown to their limit."""

    memory: Tensor
    violation: Tensor
    multiplier: Tensor
    capped: Tensor


def follow_loss(history: Tensor, loss: Tensor) -> Tensor:
    """The loss's count, moving mean, moving variance and largest variance, after one more value.

    The mean is the sum of two numbers, so that a large offset costs it no digits.
    """
    count, coarse, fine, variance, peak = history.unbind()
    count = count + 1
    weight, change = count.reciprocal().clamp_(min=1 - _LOSS_MEMORY), (loss - coarse).to(fine.dtype) - fine
    limit = (_OUTLIER**2 * variance).add_(_TINY).sqrt_().masked_fill_(variance == 0, torch.inf)
    step = change.clamp(-limit, limit)
    variance, fine = (1 - weight) * variance.addcmul(weight * step, step), fine.addcmul(weight, step)
    mean = coarse + fine
    new = torch.stack([count, mean, fine - (mean - coarse), variance, torch.maximum(peak, variance)])
    return torch.where((variance + change).isfinite(), new, history)


def follow_pool(pool: Tensor, memory: Tensor, c: Tensor, equality: bool) -> Tensor:
    """Fading sums of 1, c^2 and the integral, over the constraints that are violated or have a multiplier.

    Constraints that are seen by index share these. Each is seen too seldom to learn its units by itself.
    """
    integral = memory[..., 2]
    active = ((c > 0) | (integral != 0) | equality) & c.isfinite()
    terms = torch.stack([torch.ones_like(c), c.square(), integral.abs()])
    sums = torch.where(active, terms, 0).flatten(1).sum(1)
    return torch.where((sums[0] > 0) & sums[1].isfinite(), _POOL_MEMORY * pool + sums, pool)


def advance(
    memory: Tensor, violation: Tensor, c: Tensor, history: Tensor, pool: Tensor | None, equality: bool, steps: float
) -> Update:
    """The state after the measurement ``c``, which stands for that many ``steps``. It is NaN where ``c`` is."""
    visits, square, integral, error, last, noise = memory.unbind(-1)
    variance, peak = history[3:].unbind()
    first = (visits + 1).reciprocal_()
    weight, smoothing = first.clamp(min=1 - _SIZE_MEMORY**steps), 1 - _SMOOTHING**steps
    stuck = (c - violation).abs_() < _STUCK * c.abs()
    violation = violation.lerp(c, first.clamp(min=smoothing))
    limit = (_OUTLIER * square.sqrt()).masked_fill_(square == 0, torch.inf)
    c = c if pool is not None else c.clamp(-limit, limit)
    square, noise = square.lerp(c.square(), weight), noise.lerp((c - last).square_() * visits.clamp(max=0.5), weight)
    size = (square if pool is None else (pool[1] / pool[0]).nan_to_num(1.0)).add(_TINY).sqrt_()
    unit = variance.sqrt().masked_fill_(variance == 0, _UNSEEN) * _UNIT / size
    if pool is not None:
        unit = unit + (pool[2] / pool[0]).nan_to_num(0.0)
    z = c / size
    error = error.lerp(z.clamp(-3, 3), (1 - _NOISY * noise.sqrt() / size).clamp_(smoothing, 1))
    rate = torch.where(stuck & (z.abs() > 0.5), _FASTEST, min(_RATE * steps, _FASTEST))
    u = (integral / unit).asinh_().addcmul_(rate, z)
    u = u if equality else u.relu_()
    cap = _CAP * peak.sqrt().clamp_(min=1) / size
    both = (torch.stack([u, u.add(error, alpha=_DAMPING)]).sinh_() * unit).clamp_(-cap, cap)
    integral, multiplier = (both if equality else both.relu_()).unbind()
    memory = torch.stack([visits + 1, square, integral, error, c, noise], -1)
    return Update(memory, violation, multiplier, integral.abs() >= cap)
