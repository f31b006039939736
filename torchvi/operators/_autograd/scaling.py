"""Gradients that carry a ``GradScaler``'s scale."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

_MARK = "_torchvi_scaled"


def scale_of(scaler: Any, like: Tensor) -> Tensor:
    """The current scale. Unlike ``get_scale()``, this does not wait for the device."""
    return scaler.scale(torch.ones((), dtype=torch.float32, device=like.device))


def mark(grad: Tensor, scaled: bool) -> None:
    """Record on a gradient that an operator wrote whether it carries a scale."""
    setattr(grad, _MARK, scaled)


def is_scaled(grads: list[Tensor]) -> bool | None:
    """What ``mark`` recorded, or ``None`` for gradients from the user's own ``backward``."""
    return getattr(grads[0], _MARK, None) if grads else None
