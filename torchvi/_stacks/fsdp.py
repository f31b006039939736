"""FSDP2, and the tensors that it shards. On an ordinary tensor all of this does the obvious thing."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import Any, cast

import torch
from torch import Tensor

from .processes import is_distributed


def is_sharded(tensor: Tensor) -> bool:
    """Whether this is a DTensor, found without the slow import of its class."""
    return hasattr(tensor, "device_mesh")


def local(tensor: Any) -> Tensor:
    """This process's part."""
    return cast(Tensor, tensor.to_local() if is_sharded(tensor) else tensor)


def whole(tensor: Any) -> Tensor:
    """All parts together. Every process has to make the call."""
    if not is_sharded(tensor):
        return cast(Tensor, tensor)
    if tensor.device.type == tensor.device_mesh.device_type:
        return cast(Tensor, tensor.full_tensor())
    on_device = tensor.to(tensor.device_mesh.device_type)  # it is offloaded to the CPU
    return cast(Tensor, on_device.full_tensor().to(tensor.device))


def shard_like(value: Tensor, reference: Any) -> Tensor:
    """A whole tensor that every process holds, laid out like ``reference``."""
    if not is_sharded(reference) or is_sharded(value):
        return value
    from torch.distributed.tensor import DTensor, Replicate

    mesh = reference.device_mesh
    replicated = DTensor.from_local(value, mesh, [Replicate()] * mesh.ndim, run_check=False)
    return replicated.redistribute(placements=reference.placements).to(reference.device)


def assign(target: Tensor, value: Tensor) -> None:
    """Write a whole tensor into ``target``, in place."""
    target.copy_(shard_like(value, target))


def process_groups(tensor: Any) -> tuple[Any, ...]:
    """The process groups over which a sum of local parts has to be added up."""
    if not is_sharded(tensor):
        return ()
    return tuple(tensor.device_mesh.get_group(i) for i, p in enumerate(tensor.placements) if not p.is_replicate())


def reshard(modules: Iterable[torch.nn.Module]) -> None:
    """Drop the gathered weights that FSDP keeps after a forward pass with no backward: they may be stale."""
    for root in modules if is_distributed() else ():
        for module in root.modules():
            if hasattr(type(module), "reshard"):
                module.reshard()  # type: ignore[operator]


def sharded_modules() -> list[torch.nn.Module]:
    """Every module that ``fully_shard`` has wrapped. A bare parameter does not lead to its own."""
    return list(getattr(sys.modules.get("torch.distributed._composable_state"), "_module_state_mapping", ()))
