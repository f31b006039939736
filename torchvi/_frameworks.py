"""What torchvi has to know about the training stack around it: gradient scalers, DDP, Lightning and Accelerate.

They do not tell an optimizer or an operator what they are doing, so it is found out here, and nowhere else. None of
the frameworks is imported, and a search of the call stack counts only a frame that holds the very object that asks.
"""

from __future__ import annotations

import gc
import sys
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import FrameType
from typing import Any

from torch import Tensor, nn
from torch.amp import GradScaler
from torch.nn.parallel import DistributedDataParallel

_DEPTH = 24  # frames between an optimizer and the framework that calls it, with room for decorators
_replicas: weakref.WeakSet[DistributedDataParallel] = weakref.WeakSet()
_scalers: weakref.WeakSet[GradScaler] = weakref.WeakSet()
_scalers_seen = [0, 0]  # the references to their classes, and their number, at the last search


def _note_replica(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    if isinstance(parent, DistributedDataParallel):
        _replicas.add(parent)


nn.modules.module.register_module_module_registration_hook(_note_replica)


def replicas() -> list[DistributedDataParallel]:
    """The DDP wrappers that exist. One may hold an operator, and be bypassed by a call of the operator's closure."""
    return [replica for replica in _replicas if hasattr(replica, "reducer")]


def live_scalers() -> list[GradScaler]:
    """The gradient scalers that exist. Each refers to its class, so the slow search is repeated only after a change."""
    classes = [GradScaler]
    for kind in classes:
        classes += kind.__subclasses__()
    references = sum(map(sys.getrefcount, classes))
    if [references, len(_scalers)] != _scalers_seen:
        _scalers.update(found for found in gc.get_referrers(*classes) if type(found) in classes)
        _scalers_seen[:] = references, len(_scalers)
    return list(_scalers)


def unwrapped(optimizer: Any) -> Any:
    """The optimizer inside the wrappers of Lightning, Fabric and Accelerate."""
    while (inner := getattr(optimizer, "optimizer", None)) is not None and inner is not optimizer:
        optimizer = inner
    return optimizer


def _frames(*endings: str) -> Iterator[FrameType]:
    """The callers whose module's name has one of these endings."""
    frame: FrameType | None = sys._getframe(2)
    for _ in range(_DEPTH):
        if frame is None:
            return
        if frame.f_globals.get("__name__", "").endswith(endings):
            yield frame
        frame = frame.f_back


def _callers(optimizer: Any, *endings: str) -> Iterator[dict[str, Any]]:
    """The local variables of those callers that are driving ``optimizer``, and not some other one."""
    for frame in _frames(*endings):
        names = frame.f_locals
        if any(unwrapped(names.get(name)) is optimizer for name in ("optimizer", "self")):
            yield names


def _has_framework() -> bool:
    return "lightning" in sys.modules or "accelerate" in sys.modules or "pytorch_lightning" in sys.modules


def calling_scaler(optimizer: Any) -> tuple[Any, bool]:
    """The scaler whose ``step(optimizer, ...)`` is under way, if any, and whether it was given a closure."""
    for names in _callers(optimizer, "grad_scaler"):
        return names["self"], any(map(callable, names.get("args", ())))
    return None, False


def withheld_closure(optimizer: Any) -> Any:
    """The closure that Lightning's float16 mode has run once itself, and does not pass on."""
    for names in _callers(optimizer, "plugins.precision.amp"):
        return None if _is_placeholder(names.get("closure")) else names.get("closure")
    return None


def wrapper_scaler(wrapper: Any) -> Any:
    """The scaler of a Lightning or Fabric wrapper around an optimizer or a module."""
    return getattr(getattr(vars(wrapper).get("_strategy"), "precision_plugin", None), "scaler", None) or getattr(
        getattr(vars(wrapper).get("_strategy"), "precision", None), "scaler", None
    )


def training_scaler(variables: Sequence[Tensor], networks: Sequence[nn.Module]) -> Any:
    """The scaler with which Lightning or Fabric will unscale the gradients of ``variables``."""
    if not (variables and _has_framework()):
        return None
    for frame in _frames("strategies.strategy"):
        strategy = frame.f_locals.get("self")
        scaler = getattr(getattr(strategy, "precision_plugin", None), "scaler", None)
        groups = (group for optimizer in getattr(strategy, "optimizers", ()) for group in optimizer.param_groups)
        if scaler is not None and any(p is variables[0] for group in groups for p in group["params"]):
            return scaler
    return next(filter(None, map(wrapper_scaler, networks)), None)


@contextmanager
def own_backward() -> Iterator[None]:
    """Tell Fabric that this backward pass is meant. Beyond scaling, ``fabric.backward`` matters only to DeepSpeed."""
    modules: list[Any] = [sys.modules.get(f"{name}.wrappers") for name in ("lightning.fabric", "lightning_fabric")]
    modules = [m for m in modules if m and "deepspeed" not in sys.modules and not getattr(m, "_in_fabric_backward", 1)]
    for module in modules:
        module._in_fabric_backward = True
    try:
        yield
    finally:
        for module in modules:
            module._in_fabric_backward = False


def check_closure(optimizer: Any, clears_gradients: bool) -> None:
    """Raise if the closure of the step under way stands for less than the gradients that the user computed."""
    if not _has_framework():
        return
    method = type(optimizer).__name__
    for names in _callers(optimizer, "accelerate.optimizer", "loops.optimization.automatic", "core.optimizer"):
        owner = names.get("self")
        if getattr(getattr(owner, "gradient_state", None), "num_steps", 1) > 1:
            raise _lost_batches(method, "Accelerate's gradient_accumulation_steps")
        if clears_gradients and getattr(getattr(owner, "trainer", None), "accumulate_grad_batches", 1) > 1:
            raise _lost_batches(method, "Lightning's accumulate_grad_batches")
        if clears_gradients and _is_placeholder(names.get("closure")):
            raise ValueError(
                f"closure is missing: Lightning's step() was called without one, and {method} evaluates the field "
                "more than once a step. Call step(closure=...), with manual_backward inside the closure."
            )


def refuse_partition(method: str) -> None:
    """Raise if the optimizer being built is to get only this process's share of the parameters."""
    for _ in _frames("zero_redundancy_optimizer", "fairscale.optim.oss"):
        raise ValueError(
            f"{method} cannot run under ZeroRedundancyOptimizer, which shows each process only some of the parameters "
            "and shares the others after the step. Shard the model with fully_shard, which shards the optimizer's "
            "state too, or use OptimisticAdam."
        )


def _is_placeholder(closure: object) -> bool:
    return getattr(closure, "__name__", "") == "do_nothing_closure"


def _lost_batches(method: str, setting: str) -> RuntimeError:
    return RuntimeError(
        f"With gradient accumulation ({setting} > 1) the closure covers only the last micro-batch, so {method} would "
        "drop the others. Set it to 1 and loop over the micro-batches inside the closure, or use OptimisticAdam with "
        "no closure of your own."
    )
