"""Conversion and validation of what users pass in."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .tracing import is_readable, is_transformed

_uploads = WeakIdKeyDictionary()


def as_tensor(name: str, value: Any, *, infinite: bool = False) -> Tensor:
    """A detached floating copy of ``value``. Lists and integers become float64."""
    if isinstance(value, Tensor):
        tensor = value.detach().clone(memory_format=torch.contiguous_format)
    elif _has_masked_entries(value):
        raise ValueError(f"{name} has masked entries, whose hidden values would be read. Use .filled(value) first.")
    else:
        try:
            array = np.array(value, order="C")
            if array.dtype == object or array.dtype == np.longdouble:
                array = array.astype(np.float64)
            tensor = torch.tensor(array.astype(array.dtype.newbyteorder("="), copy=False), device="cpu")
        except (ValueError, TypeError, RuntimeError) as error:
            raise ValueError(
                f"{name} is ragged or not numeric. Pass a tensor, an array, or nested lists of numbers "
                "whose rows have equal lengths."
            ) from error
    if tensor.is_complex():
        raise TypeError(f"{name} is complex, but only real problems are supported. Use torch.view_as_real.")
    if not tensor.is_floating_point():
        tensor = tensor.double()
    if tensor.numel() == 0:
        raise ValueError(f"{name} is empty (shape {tuple(tensor.shape)}). Give it at least one entry.")
    low, high = (bound.item() for bound in torch.stack(torch.aminmax(tensor)).cpu())
    if math.isnan(low) or not (infinite or (math.isfinite(low) and math.isfinite(high))):
        raise ValueError(f"{name} has NaN or infinite entries. Replace them with finite numbers.")
    return tensor


def _has_masked_entries(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(_has_masked_entries(item) for item in value if not isinstance(item, int | float))
    return isinstance(value, np.ndarray) and type(value) is not np.ndarray and bool(np.ma.is_masked(value))


def as_mask(name: str, value: Any) -> Tensor:
    """``value`` as a boolean tensor."""
    tensor = as_tensor(name, value)
    if ((tensor != 0) & (tensor != 1)).any():
        raise ValueError(
            f"{name} has entries other than 0 and 1, as a list of indices would. Pass true or false for each entry, "
            "as torch.isin(torch.arange(n), indices) gives."
        )
    return tensor != 0


def as_constant(name: str, value: Any, *, infinite: bool = False, signed: bool = True) -> float | Tensor:
    """A bound, radius or weight. Numbers stay floats, and a tensor that needs gradients keeps its graph."""
    tensor = as_input(name, value, infinite=infinite)
    if not signed and is_readable(tensor) and (tensor < 0).any():
        raise ValueError(f"{name} is negative ({tensor.min().item():g}). Pass a value of at least 0.")
    return float(value) if isinstance(value, numbers.Real) else tensor


def as_input(name: str, value: Any, *, infinite: bool = False) -> Tensor:
    """As ``as_tensor``, but a tensor whose derivative may be wanted is itself. Under ``vmap`` it cannot be checked.

    It may be an empty batch.
    """
    if isinstance(value, Tensor) and not (value.numel() and is_readable(value)):
        return value if value.is_floating_point() else value.double()
    tensor = as_tensor(name, value, infinite=infinite)
    return value if is_followed(value) else tensor


def is_followed(value: Any) -> bool:
    """Whether ``value`` is a tensor whose derivative may be wanted, in reverse or forward mode."""
    return isinstance(value, Tensor) and value.is_floating_point() and (value.requires_grad or is_transformed())


def like(value: float | Tensor, x: Tensor) -> Tensor:
    """``value`` in the dtype and on the device of ``x``."""
    return moved(value, x.device, x.dtype) if isinstance(value, Tensor) else x.new_full((), value)


def uploaded(x: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """``x.to(device, dtype)``, with no wait where that is safe. A download has to block, and so has a copy to MPS."""
    x = x if dtype is None else x.to(dtype)
    return x.to(device, non_blocking=x.is_cpu and device.type != "mps")


def moved(value: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """``value.to(device, dtype)``. A copy on another device is kept until ``value`` changes, to save the upload."""
    if value.device == device or value.requires_grad or value.is_inference() or torch.is_inference_mode_enabled():
        return value.to(device, dtype)
    key, copy = _uploads.get(value, (None, None))
    if key != (device, dtype, value._version):
        copy = value.to(device).to(dtype) if device.type == "cpu" else value.to(dtype).to(device)  # MPS has no float64
        _uploads[value] = (device, dtype, value._version), copy
    return cast(Tensor, copy)


def number(
    name: str, value: Any, *, at_least: float | None = None, above: float | None = None, below: float | None = None
) -> float:
    """``value`` as a finite float within the given limits."""
    if not (
        isinstance(value, numbers.Real) or (isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1)
    ):
        raise TypeError(f"{name} is a {type(value).__name__}. Pass a number.")
    result = float(value.item() if isinstance(value, np.ndarray) else value)
    for words, limit, met in (
        ("at least", at_least, at_least is None or result >= at_least),
        ("above", above, above is None or result > above),
        ("below", below, below is None or result < below),
    ):
        if not met:
            raise ValueError(f"{name} is {result:g}, which is out of range. Pass a number that is {words} {limit:g}.")
    if not math.isfinite(result):
        raise ValueError(f"{name} is {result}. Pass a finite number.")
    return result


def count(name: str, value: Any, at_least: int = 1) -> int:
    """``value`` as a whole number."""
    if not number(name, value, at_least=at_least).is_integer():
        raise ValueError(f"{name} is {value}. Pass a whole number.")
    return int(value)


def dimension(name: str, value: Any) -> int:
    if not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} is {value!r}. Pass one integer: the dimension along which the vectors lie.")
    return int(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """``value``, if it is one of ``options``."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name}={value!r} is unknown. Choose from {', '.join(map(repr, options))}.")
    return str(value)


def function(name: str, value: Any) -> Any:
    """``value``, if it can be called."""
    if not callable(value):
        raise TypeError(f"{name} is a {type(value).__name__}, which is not callable. Pass a function.")
    return value


def wide(dtype: torch.dtype) -> torch.dtype:
    """The dtype for sums over values of ``dtype``: at least float32."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def precise(x: Tensor) -> Tensor:
    """``x`` in float64, on every device that has it."""
    return x.float() if x.device.type == "mps" else x.double()
