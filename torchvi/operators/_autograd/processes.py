"""Averages over processes for the parts of a field that DDP and FSDP do not reach by themselves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ..._frameworks import replicas
from ..._sharding import is_distributed, is_sharded
from .registry import Slot


def has_static_graph(slots: Sequence[Slot]) -> bool:
    return any(replica.static_graph for replica in _inner_replicas(slots))


def average_beside_wrappers(
    field: Sequence[Tensor], variables: Sequence[Tensor], slots: Sequence[Slot]
) -> list[Tensor]:
    """Average the fields of plain ``variables`` if any of the players is wrapped in DDP or FSDP."""
    if not is_distributed():
        return list(field)
    inner = _inner_replicas(slots)
    sharded: list[Any] = [variable for slot in slots for variable in slot.variables if is_sharded(variable)]
    groups = [inner[0].process_group] if inner else sharded[0].device_mesh.get_all_groups() if sharded else []
    covered = {parameter for replica in inner for parameter in replica.parameters()}
    field = [g.clone() for g in field]  # DDP may hand out views of buckets that it will overwrite
    _average([g for g, v in zip(field, variables) if v not in covered and not is_sharded(v)], groups)
    return field


def average_inside_wrappers(field: Sequence[Tensor], slots: Sequence[Slot]) -> None:
    """Average, in place, the fields of variables that a DDP wrapper holds from outside the operator.

    Lightning wraps the whole ``LightningModule``, and a closure does not go through that wrapper's ``forward``.
    """
    if not is_distributed():
        return
    inner, variables = _inner_replicas(slots), [variable for slot in slots for variable in slot.variables]
    owners: dict[Tensor, Any] = {
        p: replica for replica in replicas() if replica not in inner for p in replica.parameters()
    }
    groups = [owners[variable].process_group if variable in owners else None for variable in variables]
    for group in dict.fromkeys(filter(None, groups)):
        _average([g for g, own in zip(field, groups) if own is group], [group])


def _inner_replicas(slots: Sequence[Slot]) -> list[DistributedDataParallel]:
    modules = (module for slot in slots if isinstance(slot.value, nn.Module) for module in slot.value.modules())
    return [module for module in modules if isinstance(module, DistributedDataParallel)]


def _average(tensors: list[Tensor], groups: Sequence[Any]) -> None:
    """One exchange for each dtype and device, since many small ones are slow."""
    for kind in dict.fromkeys((tensor.dtype, tensor.device) for tensor in tensors) if groups else ():
        members = [tensor.detach() for tensor in tensors if (tensor.dtype, tensor.device) == kind]
        joined = torch.cat([member.reshape(-1) for member in members])
        for group in groups:
            torch.distributed.all_reduce(joined.div_(group.size()), group=group)
        for member, part in zip(members, joined.split([member.numel() for member in members])):
            member.copy_(part.view(member.shape))
