"""All that torchvi knows about other people's training stacks, as the questions that the other parts may ask.

Each stack has a file, which imports nothing of that stack but torch. A caller can always say what it is doing, through
an argument. Some set-ups say nothing, and for those a file takes one look at the call stack, with a check that raises
when the look has missed. tests/stacks/test_private_members.py lists every private member that is read here.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from . import accelerate, ddp, fabric, lightning
from .ddp import check_replicas, has_static_graph, keep_from_wrapper, note_wrapper, unsynchronised
from .fabric import backward
from .fsdp import (
    assign,
    holds_whole_rows,
    is_sharded,
    local,
    process_groups,
    refuse_flattened,
    reshard,
    shard_like,
    sharded_modules,
    whole,
)
from .hooks import hooked
from .lightning import withheld_closure
from .processes import all_reduce, average, gather_rows, is_distributed, is_rank_zero, known_mean, rank_and_size
from .scalers import (
    Unscaler,
    calling_scaler,
    carried_scale,
    handles_scale,
    scale_of,
    take_unscaling_scaler,
    unscaler,
    watched_param_groups,
)
from .sharing import apply_to_wholes
from .transformers import was_loaded
from .wrappers import unwrapped, write_through
from .zero import refuse_partition

__all__ = [
    "Unscaler",
    "all_reduce",
    "apply_to_wholes",
    "assign",
    "average",
    "backward",
    "calling_scaler",
    "carried_scale",
    "check_replicas",
    "gather_rows",
    "handles_scale",
    "has_static_graph",
    "holds_whole_rows",
    "hooked",
    "is_distributed",
    "is_rank_zero",
    "is_sharded",
    "keep_from_wrapper",
    "known_mean",
    "local",
    "note_wrapper",
    "process_groups",
    "rank_and_size",
    "refuse_flattened",
    "refuse_partition",
    "reshard",
    "scale_of",
    "shard_like",
    "sharded_modules",
    "take_unscaling_scaler",
    "unscaler",
    "unsynchronised",
    "unwrapped",
    "was_loaded",
    "watched_param_groups",
    "whole",
    "withheld_closure",
    "write_through",
]


def check_closure(optimizer: Any, clears_gradients: bool) -> None:
    """Raise if the closure of the step under way stands for less than the gradients that the user computed."""
    if sys.modules.keys().isdisjoint(("accelerate", "lightning", "pytorch_lightning")):
        return
    setting = accelerate.accumulation(optimizer) or (clears_gradients and lightning.accumulation(optimizer))
    if setting:
        raise RuntimeError(
            f"With gradient accumulation ({setting} > 1) the closure covers only the last micro-batch, so "
            f"{type(optimizer).__name__} would drop the others. Set it to 1 and use op.closure(batch, chunks=n), or "
            "use OptimisticMuon or OptimisticAdam with no closure of your own."
        )
    if clears_gradients:
        lightning.refuse_placeholder(optimizer)


def wrapper_scaler(wrapper: Any) -> Any:
    """The scaler of a framework's wrapper around an optimizer."""
    return lightning.wrapper_scaler(wrapper) or fabric.wrapper_scaler(wrapper)


def training_scaler(variables: Sequence[Tensor], networks: Sequence[nn.Module]) -> Any:
    """The scaler with which a framework will unscale the gradients of ``variables``."""
    return lightning.training_scaler(variables) or next(filter(None, map(fabric.wrapper_scaler, networks)), None)


def players_groups(variables: Sequence[Tensor], networks: Sequence[nn.Module]) -> tuple[list[Any], set[Tensor]]:
    """The process groups over which wrapped ``networks`` average gradients, and the parameters that they cover."""
    inner = ddp.wrappers_in(networks)
    sharded: list[Any] = [variable for variable in variables if is_sharded(variable)]
    groups = [inner[0].process_group] if inner else sharded[0].device_mesh.get_all_groups() if sharded else []
    return groups, {p for wrapper in inner for p in wrapper.parameters()}


def enclosing_groups(variables: Sequence[Tensor], networks: Sequence[nn.Module]) -> list[Any]:
    """The process group of a wrapper that holds ``variables`` from outside the operator, which a closure bypasses."""
    return ddp.enclosing_groups(variables, networks, lightning.wrapped_model())
