"""A batch of independent problems that one function defines."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._inputs import wide
from ...domains import NonNegative
from ...domains.block import Block
from ...domains.polyhedron import Polyhedron, join
from ...operators.base import as_field
from ...operators.call import Call
from ..driver.relative import Scales, distances, measure_scales
from ..driver.rows import Numbers, Rows, host
from ..linalg.jacobian import Pullback
from .constraints import RowConstraints


class Batch(Rows):
    """The layer's problems, as ``(rows, width)`` tensors of at least float32: ``n`` unknowns, then any multipliers.

    The error is the natural residual, or, once ``calibrate`` has set ``scales``, the relative distance to the solution.
    """

    def __init__(self, fn: Callable[[Tensor], Tensor], block: Block, x0: Tensor, constraints: RowConstraints) -> None:
        self._fn, self._x0, self._constraints, self.eps = fn, x0, constraints, torch.finfo(x0.dtype).eps
        self.count = len(x0) if x0.ndim > 1 else 1
        self.n, self.entropic, self.separable = x0.numel() // self.count, block.entropic, block.separable
        block.check(x0)
        if x0.ndim > 1 and block.dim is not None and block.dim % x0.ndim == 0:
            raise ValueError("The domain acts along dim 0, which holds the independent problems. Use another dim.")
        x = block.inside(block.project(x0))
        self.parts: list[tuple[Block, Any]] = [(block, x0.shape)]
        for size, domain in zip(constraints.sizes(x, self.count), (NonNegative(), None)):
            self.parts += [(Block(domain), (self.count, size))] if size else []
        self._widths = [torch.Size(shape).numel() // self.count for _, shape in self.parts]
        self.start = torch.nn.functional.pad(self._flat(x), (0, sum(self._widths) - self.n))
        self.scales: Scales | None = None

    def _flat(self, x: Tensor) -> Tensor:
        return x.reshape(self.count, -1).to(wide(self._x0.dtype))

    def split(self, z: Tensor) -> list[Tensor]:
        """The point and the multipliers, each in its own shape."""
        parts = z.split(self._widths, 1) if len(self.parts) > 1 else [z]
        return [part.reshape(shape) for part, (_, shape) in zip(parts, self.parts)]

    def _map(self, fn: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
        parts = [self._flat(fn(block, *own)) for (block, _), *own in zip(self.parts, *map(self.split, vectors))]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def differentiable_field(self, z: Tensor, *, graph: bool = True) -> Tensor:
        """The field at ``z``, which requires a gradient, since the user's functions may call autograd themselves."""
        with torch.enable_grad(), Call(differentiable=True):
            x = z[:, : self.n].reshape(self._x0.shape).to(self._x0.dtype, copy=True)  # a copy, which fn may change
            g = self._flat(as_field("fn", self._fn(x.clone() if len(self.parts) > 1 else x), [x])[0])
            if len(self.parts) == 1:
                return g
            pull, values = self._constraints.terms(x, z[:, self.n :], graph)
            return torch.cat([g + self._flat(pull), -self._flat(values)], 1)

    def field(self, x: Tensor) -> Tensor:
        return self.differentiable_field(x.detach().requires_grad_(), graph=False).detach()

    def pullback(self, x: Tensor) -> Pullback:
        leaf = x.detach().requires_grad_()
        return Pullback(self.differentiable_field(leaf), [leaf])

    def prox(self, x: Tensor, g: Tensor, step: float | Tensor, *, euclidean: bool = False) -> Tensor:
        steps = torch.as_tensor(step, dtype=x.dtype, device=x.device).expand_as(x)
        return self._map(lambda block, x, g, step: block.prox(x, g, step, euclidean=euclidean), x, g, steps)

    def polyhedron(self) -> Polyhedron | None:
        return join([block.polyhedron(x) for (block, _), x in zip(self.parts, self.split(self.start))], self.count)

    def project(self, z: Tensor) -> Tensor:
        return self._map(Block.project, z)

    def divergences(self, z: Tensor, x: Tensor) -> Tensor:
        return self._map(Block.divergences, z, x)

    def error(self, x: Tensor, g: Tensor) -> Numbers:
        if self.scales is None:
            error = self._map(Block.residual, x, g).norm(dim=1)
        else:
            distance = self.distance(x, g, self.scales)
            error = torch.where(distance == 0, 0, distance / (x * self.scales.units).norm(dim=1))
        return host(error + 0 * g.sum(1))

    def distance(self, z: Tensor, g: Tensor, scales: Scales) -> Tensor:
        return distances(z, self.prox(z, g, scales.steps, euclidean=True), scales, self.eps)

    def local_scales(self, z: Tensor, g: Tensor, pullback: Pullback | None = None) -> Scales:
        """The scales at ``z``, from autograd, or else from finite differences towards points of the domain."""
        derivative, size = pullback or self.pullback(z), z[:, : self.n].abs().amax(1, keepdim=True)
        size = torch.where(size > 0, size, 1)

        def respond(direction: Tensor) -> Tensor:
            direction = torch.nn.functional.pad(direction, (0, z.shape[1] - self.n))
            if derivative.output.requires_grad:
                try:
                    return derivative(direction)
                except RuntimeError:  # an operation with no derivative, which the forward pass does not need
                    pass
            reach = size / direction.abs().amax(1, keepdim=True)
            nudge = self.eps ** (1 / 3)
            return (self.field(z.lerp(self.project(z + reach * direction), nudge)) - g) / (nudge * reach)

        def pool(values: Tensor) -> Tensor:
            # Weighted by the point, since a logarithm has a huge slope at entries that hardly matter.
            block, shape = self.parts[0]
            weights = (z[:, : self.n].abs() / size + self.eps**4).reshape(shape)
            if block.separable:
                return values
            if block.dim is None:  # a custom set may tie all entries of a row
                weights = self._flat(weights)
                return ((weights * values).sum(1, keepdim=True) / weights.sum(1, keepdim=True)).expand_as(values)
            return self._flat((block.pool(weights * values.reshape(shape)) / block.pool(weights)).expand(shape))

        return measure_scales(respond, pool, z, g, self.n)
