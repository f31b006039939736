"""torch's autograd engine, without the checks of ``torch.autograd.backward``, which cost half of a small pass."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.autograd.graph import _engine_run_backward
from torch.overrides import has_torch_function_unary


def run_backward(loss: Tensor, retain_graph: bool, inputs: Sequence[Tensor] | None) -> None:
    """``loss.backward(retain_graph=retain_graph, inputs=inputs)``, for a real scalar that requires gradients."""
    if has_torch_function_unary(loss):
        torch.autograd.backward(loss, retain_graph=retain_graph, inputs=inputs)
        return
    roots = (loss,), (torch.ones_like(loss),)
    _engine_run_backward(*roots, retain_graph, False, tuple(inputs or ()), allow_unreachable=True, accumulate_grad=True)
