"""Normalisation layers in elementary operations.

torch's own kernels treat their saved mean and variance as constants from the third derivative on, with no error. The
Jacobian of a field with a gradient penalty is a third derivative. These forms leave running statistics alone, since
they serve only evaluations that keep no buffer.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.nn import functional

from ..._common.inputs import wide


def _standardised(x: Tensor, axes: list[int], eps: float, weight: Any, bias: Any, shape: Sequence[int]) -> Tensor:
    values = x.to(wide(x.dtype))
    centred = values - values.mean(axes, keepdim=True)
    values = centred * (centred.square().mean(axes, keepdim=True) + eps).rsqrt()
    values = values if weight is None else values * weight.view(shape)
    return (values if bias is None else values + bias.view(shape)).to(x.dtype)


def _channels(x: Tensor) -> list[int]:
    return [-1] + [1] * (x.ndim - 2)


def _batch_norm(x: Tensor, mean: Any, variance: Any, **options: Any) -> Tensor:
    if not options["training"] or x.numel() == x.shape[1]:  # torch refuses the second
        return functional.batch_norm(x, mean, variance, **options)
    axes = [0, *range(2, x.ndim)]
    return _standardised(x, axes, options["eps"], options["weight"], options["bias"], _channels(x))


def _instance_norm(x: Tensor, **options: Any) -> Tensor:
    if not options["use_input_stats"]:
        return functional.instance_norm(x, **options)
    return _standardised(x, list(range(2, x.ndim)), options["eps"], options["weight"], options["bias"], _channels(x))


def _layer_norm(x: Tensor, shape: Sequence[int], *, weight: Any, bias: Any, eps: float) -> Tensor:
    return _standardised(x, list(range(-len(shape), 0)), eps, weight, bias, shape)


# They take their arguments as torch hands them to a function mode.
ELEMENTARY: dict[Any, Callable[..., Tensor]] = {
    functional.batch_norm: _batch_norm,
    functional.instance_norm: _instance_norm,
    functional.layer_norm: _layer_norm,
}
