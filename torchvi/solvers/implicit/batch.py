"""A batch of independent problems that one function defines."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..._inputs import wide
from ...domains.base import VectorSet
from ...domains.block import Block
from ...operators.base import as_field
from ...operators.call import Call
from ..linalg.jacobian import jacobian

_PLAIN_STEPS, _DAMPED_STEPS = 6, 30


class Batch:
    """The layer's problems as ``(rows, n)`` tensors of at least float32."""

    def __init__(self, fn: Callable[[Tensor], Tensor], block: Block, x0: Tensor) -> None:
        self.fn, self.block, self.x0, self.eps = fn, block, x0, torch.finfo(x0.dtype).eps
        self.count = len(x0) if x0.ndim > 1 else 1
        self._step_shape = (self.count, *[1] * (x0.ndim - 1)) if x0.ndim > 1 else ()
        block.check(x0)
        if x0.ndim > 1 and isinstance(block.set, VectorSet) and block.set.dim % x0.ndim == 0:
            raise ValueError("The domain acts along dim 0, which holds the independent problems. Use another dim.")

    def flat(self, x: Tensor) -> Tensor:
        return x.reshape(self.count, -1).to(wide(x.dtype))

    def shaped(self, x: Tensor) -> Tensor:
        return x.reshape(self.x0.shape)

    def differentiable_field(self, x: Tensor) -> Tensor:
        with torch.enable_grad():
            point = self.shaped(x).to(self.x0.dtype)
            g = self.fn(point)
            with Call(differentiable=True):
                return self.flat(as_field("fn", g, [point])[0])

    def field(self, x: Tensor) -> Tensor:
        return self.differentiable_field(x.detach().requires_grad_()).detach()  # fn may call autograd itself

    def prox(self, x: Tensor, g: Tensor, step: Tensor, euclidean: bool = False) -> Tensor:
        return self.flat(
            self.block.prox(self.shaped(x), self.shaped(g), step.reshape(self._step_shape), euclidean=euclidean)
        )

    def divergences(self, z: Tensor, x: Tensor) -> Tensor:
        return self.flat(self.block.set._divergence(self.shaped(z), self.shaped(x)))

    def error(self, x: Tensor, g: Tensor) -> Tensor:
        return self.flat(self.block.residual(self.shaped(x), self.shaped(g))).norm(dim=1, keepdim=True)

    def newton_point(self, x: Tensor, step: Tensor, wanted: Tensor, damped: bool) -> Tensor:
        """For the ``wanted`` rows, Newton's attempt on the field linearized at ``x``. It may be a bad one.

        Plain steps are quickest. ``damped`` ones survive the singular systems of a wrongly guessed support.
        """
        with torch.enable_grad():
            start = x.clone().requires_grad_()
            g = self.differentiable_field(start)
            slope = jacobian(g, [start])
        g, identity = g.detach(), torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
        forward_step, x, start = identity - step[..., None] * slope, x.clone(), x
        steps = _DAMPED_STEPS if damped else _PLAIN_STEPS
        for attempt in range(steps + 1):
            with torch.enable_grad():
                z = (x - step * (g + ((x - start)[:, None] @ slope.mT)[:, 0])).requires_grad_()
                image = self.prox(z, torch.zeros_like(z), step, euclidean=True)
            miss = x - image.detach()
            rows = (wanted[:, 0] & (miss.norm(dim=1) > 64 * self.eps * z.norm(dim=1))).nonzero()[:, 0]
            if attempt == steps or not len(rows):
                break
            if self.block.set._separable:
                chained = torch.autograd.grad(image, z, torch.ones_like(z))[0][rows, :, None] * forward_step[rows]
            else:
                chained = jacobian(image, [z])[rows] @ forward_step[rows]
            damping = 10 * damped * (miss.norm(dim=1) / x.norm(dim=1).clamp(min=1))[rows, None, None]
            x[rows] -= torch.linalg.solve_ex((1 + damping) * identity - chained, miss[rows]).result.nan_to_num(0, 0, 0)
        return image.detach()
