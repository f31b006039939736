"""Looks for evidence that a run has not seen one monotone field, as the proof behind ``error_bound()`` assumes.

Such a field has <g(x) - g(y), x - y> >= 0 at any two points. Each step offers two pairs at no cost: its own x and y,
and its x with the last step's y. A minibatch that changes between steps soon breaks the second.
"""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...operators._autograd.call import Call
from .line_search import Search, Trial

# A field is taken to keep this share of its dtype's digits, since terms that cancel inside it cost some.
_DIGITS = 2 / 3

SAMPLED = "the field is taken on a minibatch, or on other random draws, that differ from step to step"
REFUTED = (
    "the run has met two points x and y with <g(x) - g(y), x - y> < 0. So the field is not monotone, or it changes "
    "between steps, or it has more error than delta and its dtype allow for"
)


class Previous(NamedTuple):
    """What a step leaves for the next one to be compared with."""

    trial: Trial
    error: float  # the norm of the oracle's known error at y
    batch: tuple[Any, ...]


class Rounding(NamedTuple):
    """The sizes in a run that set the field's rounding errors."""

    eps: float
    force: float  # the largest |g|
    size: float  # the largest |x|
    slope: float  # the largest |g(y) - g(x)| / |y - x|

    def allowance(self, distance: float, change: float) -> float:
        """How far below 0 rounding may take the product, for two points and two fields that lie so far apart.

        At a kink the field may be that of a point a rounding away, which gives the second term.
        """
        return float(self.eps**_DIGITS * (distance * (self.force + self.slope * self.size) + change * self.size))


def known_error(call: Call) -> float:
    return sum(map(float, call.errors))


def refutes_within(trial: Trial, rounding: Rounding, errors: float, delta: float) -> bool:
    """Whether a step's own x and y do, where the oracle's known errors there sum to ``errors``."""
    return trial.turn < -rounding.allowance(trial.motion, trial.change) - errors * trial.motion - delta


def was_moved(previous: Previous, search: Search, rounding: Rounding) -> bool:
    """Whether x is not where the last step left it."""
    return not abs(search.arrival[1] - previous.trial.onward) <= rounding.eps**_DIGITS * rounding.size


def refutes_across(previous: Previous, search: Search, rounding: Rounding, error: float, delta: float) -> bool:
    """Whether the last step's y and this one's x do, where the oracle's known error at x is ``error``."""
    pull, distance = search.arrival
    allowed = rounding.allowance(distance, 2 * rounding.force) + (error + previous.error) * distance + delta
    return pull - previous.trial.push < -allowed


def differs(first: Any, second: Any) -> bool:
    """Whether two batches are known to differ. Objects that cannot be compared count as equal."""
    if first is second:
        return False
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return not first.is_sparse and not torch.equal(first, second.to(first.device))
    if isinstance(first, np.ndarray | Number):
        return not np.array_equal(first, second)  # type: ignore[arg-type]
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return differs(list(first.values()), list(second.values()))
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) != len(second) or any(map(differs, first, second))
    return False
