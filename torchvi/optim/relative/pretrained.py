"""Tells trained weights from fresh ones, whose entries are independent draws or follow an exact pattern."""

from __future__ import annotations

import math
from typing import cast

import torch
from torch import Tensor

from ..._common.inputs import wide

_POWER_ITERATIONS = 12
_SPIKE = 1.15  # random matrices of any shape stay below this, and most trained ones are far above it
_DEVIATIONS = 10.0  # a spread of the rows' sizes this many standard deviations above chance is no accident
_REPEATED = 0.4  # ICNR repeats three rows in four, and a table of gains and shifts half of its columns
_EXACT = 1e-4  # no training leaves the rows' squared sizes equal to this share
_SHARED = 0.9  # nor this much of a matrix's energy in what its rows have in common
_FEW = 0.1  # layers that look trained but hold less than this share of a network's weights are taken for patterns


def is_matrix(p: Tensor) -> bool:
    """Whether ``p`` has two or more axes that are longer than 1."""
    return p.ndim > 1 and p.numel() > max(p.shape)


def as_matrix(p: Tensor) -> Tensor:
    """``p`` without its axes of length 1, with a row for each index of its first axis."""
    return p.squeeze().flatten(1)


def matrix_shape(p: Tensor) -> tuple[int, int]:
    """The shape of ``as_matrix(p)``. A vector is one column."""
    rows = next((size for size in p.shape if size > 1), 1)
    return rows, p.numel() // rows


def looks_trained(weight: Tensor) -> Tensor:
    """Whether the weight is far from random, and yet follows no pattern such as an initialiser writes."""
    w = as_matrix(weight.detach()).to(wide(weight.dtype))
    w = w / w.abs().amax()
    structured = _has_strong_direction(w) | _has_uneven_rows(w) | _has_uneven_rows(w.T)
    return structured & ~(_has_patterned_rows(w) | _has_patterned_rows(w.T))


def in_context(guesses: list[bool], layers: list[Tensor]) -> list[bool]:
    """The guesses for a network's layers, in order, corrected by one another.

    Now and then a trained layer passes for random. It lies between trained ones, and others have its shape, which is
    not so for a new head or a low-rank adapter.
    """
    trained = [p for p, guess in zip(layers, guesses) if guess]
    if sum(p.numel() for p in trained) < _FEW * sum(p.numel() for p in layers):
        return [False] * len(layers)
    shapes = {p.shape for p in trained}
    before = [False, *guesses[:-1]]
    after = [*guesses[1:], False]
    return [
        own or (left and right and p.shape in shapes) for p, left, own, right in zip(layers, before, guesses, after)
    ]


def _has_strong_direction(w: Tensor) -> Tensor:
    """The largest singular value of a random m x n matrix is its entries' root mean square times sqrt(m) + sqrt(n)."""
    w = w - w.mean()  # a constant is no sign of training
    direction = _probe(w)
    for _ in range(_POWER_ITERATIONS):
        direction = w @ (direction / direction.norm()) @ w
    return cast(Tensor, direction.norm() > w.square().mean() * (_SPIKE * sum(map(math.sqrt, w.shape))) ** 2)


def _has_uneven_rows(w: Tensor) -> Tensor:
    """A few trained matrices have no strong direction, but rows of unlike sizes."""
    squares = w.square()
    count, mean, spread = _row_sizes(squares)
    chance = (squares.square().mean(1).sum() / count - mean**2) / squares.shape[1]
    return spread > chance * (1 + _DEVIATIONS * (2 / count).sqrt()) + 1e-6 * mean**2  # the last term is for rounding


def _has_patterned_rows(w: Tensor) -> Tensor:
    """Whether the rows repeat (ICNR), are nearly alike (conditional BatchNorm), or have one size (sinusoids)."""
    marks = (w * _probe(w)).sum(1).sort().values
    repeated = (marks.diff() == 0).sum() >= _REPEATED * len(w)
    alike = w.mean(0).square().mean() > _SHARED * w.square().mean()
    _, mean, spread = _row_sizes(w.square())
    return repeated | alike | (spread < (_EXACT * mean) ** 2)


def _row_sizes(squares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The count, mean and variance of the rows' mean squares. Rows of zeros, such as padding, are left out."""
    sizes = squares.mean(1)
    used = sizes > 0
    count = used.sum()
    mean = sizes.sum() / count
    return count, mean, torch.where(used, sizes - mean, 0).square().sum() / count


def _probe(w: Tensor) -> Tensor:
    """A fixed random vector as long as a row, which leaves the global generator alone."""
    return torch.randn(w.shape[1], generator=torch.Generator().manual_seed(0), dtype=w.dtype, device="cpu").to(w.device)
