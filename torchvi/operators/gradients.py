"""Gradients of losses, taken so that DDP and FSDP synchronise them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from .._sharding import is_distributed, is_sharded
from .base import Slot
from .call import current_call


def check_loss(name: str, loss: Any) -> Tensor:
    """``loss`` as a scalar that can be differentiated."""
    if not isinstance(loss, Tensor):
        raise TypeError(f"{name} is a {type(loss).__name__}, not a tensor. Compute it with torch, without .item().")
    if loss.numel() != 1:
        raise ValueError(
            f"{name} has shape {tuple(loss.shape)}, but must be a scalar. Reduce it with .sum() or .mean()."
        )
    if loss.is_complex():
        raise TypeError(f"{name} is complex. Return a real scalar.")
    if not loss.requires_grad:
        raise detached(name)
    return loss.reshape(()) if loss.ndim else loss


def detached(name: str) -> ValueError:
    return ValueError(
        f"{name} is detached from the graph of the variables that it should move. Compute it from the function's "
        "arguments, without .detach(), .item() or torch.no_grad()."
    )


def gradients(losses: Sequence[tuple[str, Tensor, Sequence[Tensor]]], slots: Sequence[Slot]) -> list[Tensor]:
    """For each (name, loss, variables), the loss's gradient in those variables alone. ``.grad`` is left as it was.

    ``torch.autograd.grad`` would skip the hooks that average gradients over processes, so this goes through
    ``backward``. A loss that depends on none of its variables is an error.
    """
    call = current_call()
    variables = [variable for slot in slots for variable in slot.variables]
    sharded = any(map(is_sharded, variables))
    saved, field = [variable.grad for variable in variables], []
    try:
        for index, (name, loss, own) in enumerate(losses):
            more = index + 1 < len(losses)
            found: Sequence[Tensor | None]
            if call.differentiable:
                found = torch.autograd.grad(loss, own, create_graph=True, allow_unused=True)
            else:
                for variable in variables if sharded else own:
                    variable.grad = None
                # FSDP differentiates gathered copies of the weights, which `inputs` cannot name.
                scaled = loss if call.scaler is None else call.scaler.scale(loss)
                torch.autograd.backward(scaled, retain_graph=more, inputs=None if sharded else own)
                found = [variable.grad for variable in own]
            if all(g is None for g in found):
                raise detached(name)
            field += [torch.zeros_like(v) if g is None else _dense(g) for g, v in zip(found, own)]
    finally:
        for variable, grad in zip(variables, saved):
            variable.grad = grad
    if call.scaler is not None:
        field = [g / call.scaler.get_scale() for g in field]
    if not call.differentiable and is_distributed():
        field = _synchronise(field, slots)
    return field


def _dense(g: Tensor) -> Tensor:
    return g.to_dense() if g.is_sparse else g


def _synchronise(field: list[Tensor], slots: Sequence[Slot]) -> list[Tensor]:
    """Average the gradients of plain players that stand beside a DDP or FSDP player."""
    modules = [m for slot in slots if isinstance(slot.value, torch.nn.Module) for m in slot.value.modules()]
    replicas = [module for module in modules if isinstance(module, DistributedDataParallel)]
    variables: list[Any] = [variable for slot in slots for variable in slot.variables]
    meshes = [variable.device_mesh for variable in variables if is_sharded(variable)]
    groups = [replicas[0].process_group] if replicas else meshes[0].get_all_groups() if meshes else []
    covered = {id(parameter) for replica in replicas for parameter in replica.parameters()}
    field = [g.clone() for g in field]  # DDP may hand out views of buckets that it will overwrite
    for variable, g in zip(variables, field):
        for group in groups if id(variable) not in covered and not is_sharded(variable) else ():
            torch.distributed.all_reduce(g, group=group)
            g /= group.size()
    return field
