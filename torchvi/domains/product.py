"""Many variables seen as one flat vector, so that formulas need no loop over players."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from .._inputs import wide
from .._sharding import assign, whole
from .base import Custom
from .block import Block


def flatten(tensors: Iterable[Tensor], reference: Tensor | None = None) -> Tensor:
    """A new vector with the entries of all ``tensors``, converted to match ``reference`` if that is given."""
    parts = [whole(tensor).reshape(-1) for tensor in tensors]
    return torch.cat(parts if reference is None else [part.to(reference) for part in parts])


def unflatten(vector: Tensor, tensors: Sequence[Tensor]) -> list[Tensor]:
    """The inverse of ``flatten``, as views of ``vector``."""
    if len(tensors) == 1:
        return [vector.view(tensors[0].shape)]
    return [part.view(t.shape) for part, t in zip(vector.split_with_sizes([t.numel() for t in tensors]), tensors)]


class Product:
    """The product of the variables' domains. Vectors are at least float32."""

    def __init__(self, variables: Sequence[Tensor], blocks: Sequence[Block]) -> None:
        self.variables, self.blocks = list(variables), list(blocks)
        self.dtype = functools.reduce(torch.promote_types, (wide(v.dtype) for v in variables))
        self.coarsest = max((v.dtype for v in variables), key=lambda dtype: torch.finfo(dtype).eps)
        self.eps = torch.finfo(self.coarsest).eps
        self.entropic = any(block.set._entropic for block in blocks)
        self._like = torch.empty((), dtype=self.dtype, device=variables[0].device)

    def flatten(self, tensors: Iterable[Tensor]) -> Tensor:
        return flatten(tensors, self._like)

    def split(self, vector: Tensor) -> list[Tensor]:
        return unflatten(vector, self.variables)

    def read(self) -> Tensor:
        """The variables' values."""
        return self.flatten(variable.detach() for variable in self.variables)

    def write(self, x: Tensor) -> None:
        """Set the variables, in place."""
        with torch.no_grad():
            for variable, part in zip(self.variables, self.split(x)):
                assign(variable, part)

    def _each(self, fn: Callable[..., Tensor], *vectors: Tensor) -> list[Tensor]:
        results = []
        for block, variable, *parts in zip(self.blocks, self.variables, *map(self.split, vectors)):
            if isinstance(block.set, Custom):  # a user's projection may hold tensors of the variable's dtype
                parts = [part.to(variable.dtype) for part in parts]
            results.append(fn(block, *parts))
        return results

    def _map(self, fn: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
        parts = self._each(fn, *vectors)
        return (parts[0].reshape(-1) if len(parts) == 1 else torch.cat([p.reshape(-1) for p in parts])).to(vectors[0])

    def prox(self, x: Tensor, g: Tensor, step: float | Tensor, *, euclidean: bool = False) -> Tensor:
        """The prox step. ``step`` is a number, or a vector that is constant on the entries that a set ties."""
        if isinstance(step, Tensor):
            return self._map(lambda b, x, g, s: b.prox(x, g, s, euclidean=euclidean), x, g, step)
        return self._map(lambda b, x, g: b.prox(x, g, step, euclidean=euclidean), x, g)

    def project(self, x: Tensor) -> Tensor:
        return self._map(lambda b, x: b.set._project(x), x)

    def divergences(self, z: Tensor, x: Tensor) -> Tensor:
        """Terms that sum to V(z, x)."""
        return self._map(lambda b, z, x: b.set._divergence(z, x), z, x) if self.entropic else (z - x).square() / 2

    def residuals(self, x: Tensor, g: Tensor) -> Tensor:
        """A vector whose norm is the natural residual."""
        return self._map(Block.residual, *map(precise, (x, g)))

    def value(self, x: Tensor) -> float:
        """The sum of the regularizers."""
        return float(sum(self._each(Block.value, x)))

    def gap(self, x: Tensor, g: Tensor) -> float:
        """The strong gap of ``x``, where the field is ``g``."""
        gap = float(sum(self._each(lambda b, x, g: b.set._gap(x, g, b.regularizer), *map(precise, (x, g)))))
        return abs(gap)  # a negative gap is rounding, or a point outside the domain: neither is a solution

    def bounded(self) -> bool:
        return all(block.set._bounded() for block in self.blocks)

    def diameter(self) -> float:
        if not self.bounded():
            return math.inf
        return math.hypot(*(b.set._diameter(x) for b, x in zip(self.blocks, self.split(self.read()))))


def precise(x: Tensor) -> Tensor:
    """``x`` in float64, on every device that has it."""
    return x.float() if x.device.type == "mps" else x.double()
