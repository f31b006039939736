"""The rules that move a ``Constraint``'s multipliers, as functions from an old state to a new one.

Both are proportional-integral controllers. ``fixed`` has the user's gains, and ``adaptive`` finds its own. For a
measurement c, with moving averages that look back over an eighth of the run, up to about 140 steps::

    steadiness = |mean of c| / mean of |c|      1 while c keeps its sign, and near 0 in noise or swings
    size       shrinks while c is steady, grows while it is not, and is never below the mean of |c|
    push       = (|integral| + a start from the loss's changes) * c / size
    integral  += rate * push
    multiplier = integral + push / 4
    rate       falls with age; it is low if the loss is noisy, and higher while the violation worsens
    rate       is a creep if the loss is still falling and the violation is not growing,
               or if the multiplier is well above |change of loss| / |change of value|, the price at a solution
    a measurement that repeats counts for little

Nothing here reads a value from the device. docs/constraints.md says on which problems the constants were chosen.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

_HORIZON = 8.0  # an average's weight is this over the age,
_FIRST_AGE = 13.0  # which starts from here,
_LEAST_WEIGHT = 0.007  # until it is this
_SELDOM_WEIGHT = 0.1  # the most that this is raised to, for constraints that few batches see
_FRESH = 9.6  # a measurement counts in full if it changes in one call out of this many,
_LEAST_SHARE = 0.002  # and for this much if it never does
_GROWTH = 0.28  # of the size's logarithm over a horizon of swings
_SHRINKAGE = 2.3  # and of steady error, where it is less the growth
_HEADROOM = 0.52  # the size is raised towards this share of a larger |c|,
_RATCHET = 1.09  # but by at most this factor a step, so that one wild value does little
_DAMPING = 0.24  # the proportional gain
_POOLED_DAMPING = 0.5  # the same for constraints that are seen by index, which answer late
_MOST_ERROR = 2.0  # in sizes: the most that the proportional term sees
_RATE = 0.75  # times the weight: the integral's rate
_STEADY = 0.91  # below this steadiness, the error is taken for noise
_NOISY_RATE = 0.004  # the most on minibatches: a higher one shuts slow gates for good
_RELEASE = 8.0  # a multiplier may fall this many times as fast, since the gates are still closing
_WORSENING = 3.9  # times the weight and the error's growth: what a worsening error adds to the rate
_MOST_WORSENING = 0.2  # the most of that growth that counts
_PRICE_MARGIN = 2.1  # a multiplier this many times its likely price has no model answering to it;
_ALIKE = 0.22  # that price holds only if the changes of loss and value are about as smooth as each other
_STANDING = 0.0002  # a violation that grows by less than this share a step, while the loss falls, needs none either,
_CREEP = 0.001  # and in both cases it grows at this rate only
_SMOOTH = 0.99  # a loss this steady has no noise,
_STALLING = 0.6  # and is coming to rest once it falls by less than this share of its trend
_START = 0.47  # a multiplier starts where its term is this share of the loss's change in a step,
_LEAST_START = 1e-5  # or of this, if the loss never changes; a guess that is too small is soon outgrown
_BLIND_START = 0.6  # what stands for that change when there is no loss to look at,
_BLIND_FADING = 0.15  # which fades by this much with each measurement
_RECALL = 0.35  # a multiplier that has fallen to 0 comes back in steps of this share of its recent level
_OUTLIER = 30.0  # a change this many times the usual is clipped, so that one wild batch is soon forgotten
_POOL_MEMORY = 0.9
_POOLED = 0.67  # the pool's weight in the size; at 1 the gain would grow without end as the violations vanish
_POOL_SHARE = 0.6  # of the binding constraints' mean multiplier, which each one's steps are at least
_LARGEST = 1e15  # far beyond any price, and its square is finite in float32
_TINY = 1e-30

Gain = float | Tensor


class State(NamedTuple):
    """The record of some multipliers. The last three fields have an entry for c, the value and the loss."""

    integral: Tensor
    age: Tensor  # the measurements since the multiplier first left 0
    size: Tensor  # the unit of c; 0 before the first measurement
    level: Tensor  # the moving average of |multiplier|, which stands still while that is 0
    freshness: Tensor  # the moving average of how often the measurement changes
    last: Tensor
    mean: Tensor  # of c itself, and of the changes of the other two
    magnitude: Tensor  # the same for their absolute values

    @staticmethod
    def unpack(packed: Tensor) -> State:
        return State(*packed[..., :5].unbind(-1), *packed[..., 5:].split(3, -1))

    def pack(self) -> Tensor:
        return torch.cat([*(x[..., None] for x in self[:5]), *self[5:]], -1)


COLUMNS = 14  # of a packed ``State``


class Measurement(NamedTuple):
    """What one call tells. ``value`` and ``loss`` are ``None`` if only the measurement is known."""

    c: Tensor
    value: Tensor | None = None
    loss: Tensor | None = None
    share: float = 1.0  # of a step, if this is one micro-batch of several
    spacing: float = 1.0  # the calls that pass, on average, between two that see the same constraint


class Pool(NamedTuple):
    """Fading sums over the constraints that bind. Those that are seen by index are too seldom seen to learn alone."""

    members: Tensor
    squares: Tensor
    integrals: Tensor


class Bounds(NamedTuple):
    equality: bool
    limit: Gain | None

    def clamp(self, x: Tensor) -> Tensor:
        high = _LARGEST if self.limit is None else self.limit
        if isinstance(high, Tensor):
            return x.clamp(-high if self.equality else torch.zeros_like(high), high)
        return x.clamp(-high if self.equality else 0.0, high)


def fixed(state: State, seen: Measurement, bounds: Bounds, rate: Gain, damping: Gain) -> tuple[State, Tensor]:
    """The new state and multiplier under the user's gains. The averages serve only the warnings."""
    c = seen.c
    integral = bounds.clamp(state.integral + rate * seen.share * c)
    multiplier = bounds.clamp(integral + damping * c)
    mean = state.mean.lerp(c[..., None], _LEAST_WEIGHT)
    magnitude = state.magnitude.lerp(c.abs()[..., None], _LEAST_WEIGHT)
    size = magnitude[..., 0] + _TINY
    return state._replace(integral=integral, size=size, mean=mean, magnitude=magnitude), multiplier


def adaptive(state: State, seen: Measurement, bounds: Bounds, pool: Pool | None) -> tuple[State, Tensor]:
    """The new state and multiplier under gains that the rule finds."""
    c = seen.c
    youth = (_HORIZON / (state.age + _FIRST_AGE)).clamp(min=min(_LEAST_WEIGHT * seen.spacing, _SELDOM_WEIGHT))
    freshness = state.freshness.lerp((c != state.last[..., 0]).to(c.dtype), youth)
    novelty = (_FRESH * freshness).clamp(_LEAST_SHARE, 1)
    share = novelty * seen.share
    weight = share * youth
    last, mean, magnitude = _averages(state, seen, weight)

    usual = magnitude[..., 0] + _TINY
    steadiness = mean[..., 0].abs() / usual
    surprise = (c.abs() / usual).clamp(max=2)
    # A measurement that repeats has left the model time to answer in full, so a higher gain would overshoot.
    size = state.size * torch.exp(weight * surprise * (_GROWTH - _SHRINKAGE * novelty * steadiness.square()))
    size = (_HEADROOM * c.abs()).clamp(size, _RATCHET * size).maximum(usual)

    if seen.loss is None:
        start = _BLIND_START * torch.exp(-_BLIND_FADING * state.age)
    else:
        start = _START * magnitude[..., 2]
    unit = state.integral.abs().maximum(_RECALL * state.level).addcdiv(start + _LEAST_START, size)
    if pool is None:
        error = c / size
        rate = _rate(state, youth, last[..., 2] - state.last[..., 2])
        damping = _DAMPING
    else:  # a constraint that few batches see has too short a history to go by, and leans on the others
        count = pool.members + _TINY
        unit = unit + _POOL_SHARE * pool.integrals / count
        common = torch.where(pool.members > 0, (pool.squares / count).sqrt(), size)
        error = c / (size ** (1 - _POOLED) * common**_POOLED + _TINY)
        rate = _RATE * youth
        damping = _POOLED_DAMPING
    error = error.clamp(-_OUTLIER, _OUTLIER)
    integral = bounds.clamp(state.integral.addcmul(unit, (share * rate * error).clamp(-1, 1)))
    multiplier = bounds.clamp(integral.addcmul(unit, error.clamp(-_MOST_ERROR, _MOST_ERROR), value=damping))
    age = state.age.addcmul(share, state.level.sign())
    level = state.level.lerp(multiplier.abs(), weight.masked_fill(multiplier == 0, 0))
    return State(integral, age, size, level, freshness, last, mean, magnitude), multiplier


def _rate(state: State, youth: Tensor, loss_step: Tensor) -> Tensor:
    """The share of the push that the integral takes.

    It looks only at earlier measurements, since a rate that depended on this one would favour rare large values. It
    selects where it could branch, so as not to wait for the device.
    """
    integral = state.integral
    usual = state.magnitude + _TINY
    c, value_trend, loss_trend = state.mean.unbind(-1)
    _, value_change, loss_change = state.magnitude.unbind(-1)
    c_steadiness, value_smoothness, loss_smoothness = (state.mean.abs() / usual).unbind(-1)
    steady = c_steadiness > _STEADY
    growing = steady & (c * integral >= 0)
    falling = steady ^ growing

    most = loss_smoothness.square() + torch.where(falling, _RELEASE * _NOISY_RATE, _NOISY_RATE)
    rate = (_RATE * youth).minimum(most.masked_fill(loss_change == 0, 1))

    overpriced = integral.abs() * value_change > _PRICE_MARGIN * loss_change
    overpriced &= (value_smoothness - loss_smoothness).abs() < _ALIKE
    stalling = (loss_smoothness > _SMOOTH) & (loss_step > _STALLING * loss_trend)
    for_free = (loss_trend < 0) & ~stalling & (value_trend / c < _STANDING)
    for_free &= state.freshness > 0.5  # if most measurements repeat, the loss has done its falling between them
    beyond_noise = state.last[..., 0].abs() - value_change
    worsening = (beyond_noise / usual[..., 0] - 1).clamp(0, _MOST_WORSENING)
    held = rate.masked_fill(overpriced | for_free, _CREEP)
    return torch.where(growing, held.addcmul(youth, worsening, value=_WORSENING), rate)


def follow_pool(pool: Pool, state: State, c: Tensor, equality: bool) -> Pool:
    binding = c.isfinite()
    if not equality:
        binding = binding & ((c > 0) | (state.integral != 0))
    terms = torch.stack([torch.ones_like(c), c.square(), state.integral.abs()])
    sums = torch.where(binding, terms, 0).flatten(1).sum(1)
    old = torch.stack(pool)
    return Pool(*torch.where((sums[0] > 0) & sums[1].isfinite(), _POOL_MEMORY * old + sums, old))


def resumed(multiplier: Tensor, violation: Tensor, spread: Tensor) -> State:
    """The state of a long run that has come to ``multiplier``, and whose measurements are of the size ``spread``.

    The size starts large, so that the first steps are gentle. It shrinks as far as the error calls for.
    """
    zeros = torch.zeros_like(multiplier)
    age = torch.where(multiplier != 0, _HORIZON / _LEAST_WEIGHT, zeros)
    mean = torch.stack([violation, zeros, zeros], -1)
    magnitude = torch.stack([spread.maximum(violation.abs()), zeros, zeros], -1)
    # The last loss and value are unknown, and NaN makes their first changes count as none.
    last = torch.stack([zeros, zeros + math.nan, zeros + math.nan], -1)
    return State(multiplier, age, 10 * magnitude[..., 0], multiplier.abs(), zeros + 1, last, mean, magnitude)


def _averages(state: State, seen: Measurement, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The new ``last``, ``mean`` and ``magnitude``."""
    if seen.value is None or seen.loss is None:
        now = torch.cat([seen.c[..., None], state.last[..., 1:]], -1)
    else:
        now = torch.stack([seen.c, seen.value, seen.loss.expand_as(seen.c)], -1)
    changes = ((now - state.last) * state.size.sign()[..., None]).nan_to_num(0.0, 0.0, 0.0)
    largest = (_OUTLIER * state.magnitude).masked_fill(state.magnitude == 0, math.inf)
    signals = torch.cat([now[..., :1], changes.clamp(-largest, largest)[..., 1:]], -1)
    weight = weight[..., None]
    return now.nan_to_num(0.0, 0.0, 0.0), state.mean.lerp(signals, weight), state.magnitude.lerp(signals.abs(), weight)
