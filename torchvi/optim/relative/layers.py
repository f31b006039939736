"""``OptimisticMuon``'s direction for a layer: the momentum, scaled row by row, orthogonalised, at Adam's norm.

One batch's gradient has low rank. Dividing each entry by its own size, as Adam does, would make the rank full, and
orthogonalising would then lift that noise to the size of the signal. Dividing each row by one number keeps the rank.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..._common.inputs import wide
from ..._stacks import is_sharded
from ...domains.batches import batches
from ..core import adam
from ..core.group import Group, State
from .orthogonal import orthogonalise_


def orthogonalise_adams(group: Group, state: State, largest_rms: float) -> None:
    """For trained layers. A step of low rank has all its norm in a few directions, and would undo their training."""
    orthogonalise_(group.buffers(state, "direction"), largest_rms)


def replace_directions(group: Group, state: State, largest_rms: float | None = None) -> None:
    """Turn Adam's directions in ``state`` into the layers' own."""
    directions = group.buffers(state, "direction")
    means, squares = adam.moments(group, state)
    for batch in batches(group.params, group.blocks):
        first = batch.places[0]
        layer = group.params[first]
        if len(batch.places) == 1:  # in place, and on its shards
            _scale_rows(directions[first], means[first], squares[first], layer.shape)
        else:
            stack = batch.read(directions)
            _scale_rows(stack, batch.read(means), batch.read(squares), layer.shape)
            batch.write(directions, stack)
    orthogonalise_(directions, largest_rms)


def _scale_rows(direction: Tensor, mean: Tensor, squares: Tensor, shape: torch.Size) -> None:
    """Overwrite ``direction``, and keep its norm. The tensors have a layer's ``shape``, or are stacks of such."""
    dtype = wide(mean.dtype)
    axes = list(range(-len(shape), 0))
    row_axis = next(axis for axis, length in enumerate(shape) if length > 1)
    sizes = squares.mean(axes[row_axis + 1 :], keepdim=True, dtype=dtype)
    weights = torch.where(sizes > 0, sizes, torch.inf).rsqrt()
    rows = vector_norm(mean, dim=axes[row_axis + 1 :], keepdim=True, dtype=dtype)
    norm = vector_norm(rows * weights, dim=axes, keepdim=True)
    target = vector_norm(direction, dim=axes, keepdim=True, dtype=dtype)
    weights = weights * torch.where(norm > 0, target / norm, 0)
    if is_sharded(direction):
        direction.copy_(mean * weights)
    else:
        torch.mul(mean, weights, out=direction)
