"""Adaptive mirror-prox with slack in its test, for problems that are too large to keep their cuts.

The slack is a share of the present bound. Whenever the bound has halved, the average and its certificate start afresh.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..._common.inputs import precise
from .accuracy import Means
from .search import Search

_SLACK = 0.5  # the share of the bound that a step's test may fail by
_FIRST_STEP = 0.01  # the first trial moves each variable by this share of its size
_GROWTH = 1.05  # of the step after a trial that passed; one that failed halves it
_PERIOD = 16  # steps between certificates
_RESTART = 0.5  # the average starts afresh once the bound has fallen by this factor


def mirror_prox_with_slack(search: Search, x: Tensor) -> Iterator[None]:
    """Take steps from ``x``, and offer a certificate to ``search`` now and then."""
    space = search.space
    x, g = search.evaluate(x)
    search.offer_weighted([((x, g), 1.0)])
    sizes = search.sizes()
    changes = [float(part.norm()) for part in space.split(g)]
    step = _FIRST_STEP
    while search.bound > 2 * search.floor():
        # A variable's step is its size over the change of its field, which is best for the method's proof.
        factors = [size / (change or max(changes) or 1.0) for size, change in zip(sizes, changes)]
        weights = space.flatten(torch.full_like(part, 1 / f) for part, f in zip(space.split(x), factors))
        mark = search.bound
        means = Means(precise(x))
        squares = torch.zeros_like(x)
        taken = 0
        while search.bound > _RESTART * mark:
            steps = [step * factor for factor in factors]
            y, gy = search.evaluate(space.prox(x, g, steps))
            new = space.prox(x, gy, steps)
            change = gy - g
            divergence = weights.dot(space.divergences(y, x) + space.divergences(new, y))
            if float(change.dot(y - new) - divergence / step) <= _SLACK * search.bound:
                means.add_point(space, y, gy, step)
                squares.addcmul_(change, change)
                x, g = search.evaluate(new)
                taken += 1
                step = min(step * _GROWTH, 1 / space.eps)
                if taken % _PERIOD == 0:
                    search.offer(means)
            else:
                step /= 2
            yield
        changes = [
            math.sqrt(float(part.sum()) / max(taken, 1)) or old for part, old in zip(space.split(squares), changes)
        ]
