"""Sets and regularizers as plain numbers, for the interior-point method."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Polyhedron(NamedTuple):
    """One value for each entry of a point.

    Entries lie between ``low`` and ``high``. Those with the same ``group`` sum to their ``total``, and a group of -1
    means none. The regularizer has the slopes ``left`` and ``right`` on the two sides of ``knee``.
    """

    low: Tensor
    high: Tensor
    group: Tensor
    total: Tensor
    knee: Tensor
    left: Tensor
    right: Tensor


def join(parts: Sequence[Polyhedron | None], rows: int = 1) -> Polyhedron | None:
    """The product of ``parts`` as ``(rows, n)`` tensors, whose groups count from 0 in each row."""
    flat = []
    groups = 0
    for part in parts:
        if part is None:
            return None
        part = Polyhedron(*(values.reshape(rows, -1) for values in part))
        group = part.group[:1].expand_as(part.group)
        flat.append(part._replace(group=torch.where(group < 0, -1, group + groups)))
        groups += int(group.max()) + 1
    return Polyhedron(*(torch.cat(values, 1) for values in zip(*flat)))
