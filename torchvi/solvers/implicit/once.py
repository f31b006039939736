"""Pieces for functions that have one derivative, under autograd and under every transform of ``torch.func``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn, cast

import torch
from torch import Tensor


def refuse(*_: Any) -> NoReturn:
    raise RuntimeError(
        "An equilibrium, as from EquilibriumLayer, quantal_response or game_value, can be differentiated only once, "
        "and this is a second derivative. Take finite differences of the gradient, or detach it."
    )


class Refusal(torch.autograd.Function):
    """Zero, tied to a tensor. Added to a derivative, it catches any attempt to differentiate that in the tensor."""

    generate_vmap_rule = True
    backward = jvp = staticmethod(refuse)  # type: ignore[assignment]

    @staticmethod
    def forward(source: Tensor) -> Tensor:
        return source.new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass


class Once(torch.autograd.Function):
    """The identity, for the input of a formula whose first derivative is right and whose second would not be."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, v: Tensor) -> Tensor:
        return cast(Tensor, v + Refusal.apply(*ctx.saved_tensors))

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> Tensor:
        return cast(Tensor, tangent + Refusal.apply(*ctx.saved_tensors))


def solved(solver: Callable[[Tensor], tuple[Tensor, ...]], problems: Tensor) -> tuple[Tensor, ...]:
    """``solver(problems)`` as constants. Both have one problem a row, so ``vmap`` only makes the batch longer."""
    return cast(tuple[Tensor, ...], _Solved.apply(solver, problems.detach()))


class _Solved(torch.autograd.Function):
    @staticmethod
    def forward(solver: Callable[[Tensor], tuple[Tensor, ...]], problems: Tensor) -> tuple[Tensor, ...]:
        return solver(problems)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(*output)
        ctx.outputs = len(output)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[None, ...]:
        return cast(tuple[None, ...], (None,) * ctx.outputs)

    @staticmethod
    def vmap(info: Any, dims: Any, solver: Any, problems: Tensor) -> tuple[tuple[Tensor, ...], int]:
        problems = problems.movedim(dims[1], 0)
        found = _Solved.apply(solver, problems.flatten(0, 1))
        return tuple(part.unflatten(0, problems.shape[:2]) for part in found), 0
