"""Tells trained weights from freshly initialised ones, whose entries are independent draws."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._common.inputs import wide

_POWER_ITERATIONS = 12
_SPIKE = 1.15  # random matrices of any shape stay below this, and most trained ones are far above it
_DEVIATIONS = 10.0  # a spread of the rows' sizes this many standard deviations above chance is no accident


def is_matrix(p: Tensor) -> bool:
    """Whether ``p`` is a layer's weight. A bias or a gain may be stored with shape (channels, 1, 1), and is not."""
    return p.ndim == 2 or sum(size > 1 for size in p.shape) > 1


def looks_trained(weight: Tensor) -> Tensor:
    """Whether the weight has a direction far stronger, or rows or columns far more unequal, than chance allows.

    The largest singular value of a random m x n matrix is its entries' root mean square times sqrt(m) + sqrt(n). A few
    trained matrices stay below that, but their rows differ in size.
    """
    w = weight.detach().flatten(1).to(wide(weight.dtype))
    w = w / w.abs().amax()
    uneven = _has_uneven_rows(squares := w.square()) | _has_uneven_rows(squares.T)
    w = w - w.mean()  # a constant is no sign of training
    direction = torch.randn(w.shape[1], generator=torch.Generator().manual_seed(0), device="cpu").to(w)
    for _ in range(_POWER_ITERATIONS):
        direction = w @ (direction / direction.norm()) @ w
    return uneven | (direction.norm() > w.square().mean() * (_SPIKE * sum(map(math.sqrt, w.shape))) ** 2)


def completed(guesses: list[bool], shapes: list[torch.Size]) -> list[bool]:
    """The guesses for a network's layers, in order, with a layer counted as trained if it is one of a trained stack.

    Now and then a trained layer passes for random. It lies between trained ones, and others have its shape, which
    is not so for a new head or a low-rank adapter.
    """
    known, padded = {shape for shape, guess in zip(shapes, guesses) if guess}, [False, *guesses, False]
    return [guess or (padded[i] and padded[i + 2] and shapes[i] in known) for i, guess in enumerate(guesses)]


def _has_uneven_rows(squares: Tensor) -> Tensor:
    """Rows of zeros, such as an embedding's padding, are left out."""
    sizes = squares.mean(1)
    used = sizes > 0
    count, mean = used.sum(), sizes.sum() / used.sum()
    spread = (used * (sizes - mean).square()).sum() / count
    chance = (squares.square().mean(1).sum() / count - mean**2) / squares.shape[1]
    return spread > chance * (1 + _DEVIATIONS * (2 / count).sqrt()) + 1e-6 * mean**2  # the last term is for rounding
