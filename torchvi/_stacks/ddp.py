"""``DistributedDataParallel``.

A wrapper around a player averages that player's gradients by itself. One that encloses the whole operator is bypassed
by the closure, and the explicit way is then ``op.closure(..., process_group=group)``. An enclosing wrapper tells the
operator nothing, but lists its modules when it is built or copied, and ``note_wrapper`` finds it on the call stack at
that moment. ``check_replicas`` raises if one was missed.
"""

from __future__ import annotations

import time
import weakref
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import get_gradient_edge
from torch.nn.parallel import DistributedDataParallel

from .processes import is_distributed
from .wrappers import callers

_CHECKED_EVALUATIONS = 3  # the first batches may by chance be the same on all processes
_PATIENCE = 5.0  # seconds to wait for a process with the same weights, before concluding that there is none

_noted: weakref.WeakSet[DistributedDataParallel] = weakref.WeakSet()
_checks_left: weakref.WeakKeyDictionary[nn.Module, int] = weakref.WeakKeyDictionary()
_published: Counter[float] = Counter()


def wrappers_in(networks: Sequence[nn.Module]) -> list[DistributedDataParallel]:
    return [module for root in networks for module in root.modules() if isinstance(module, DistributedDataParallel)]


def has_static_graph(networks: Sequence[nn.Module]) -> bool:
    """Whether a wrapper expects a gradient for every parameter in every backward pass."""
    return any(wrapper.static_graph for wrapper in wrappers_in(networks))


@contextmanager
def unsynchronised(networks: Sequence[nn.Module]) -> Iterator[None]:
    """Keep the wrappers in ``networks`` from exchanging gradients. One with a static graph cannot be kept from it."""
    wrappers = [wrapper for wrapper in wrappers_in(networks) if not wrapper.static_graph] if is_distributed() else []
    with ExitStack() as stack:
        for wrapper in wrappers:
            stack.enter_context(wrapper.no_sync())
        yield
    for wrapper in wrappers:  # or else they would never share their buffers again
        wrapper.require_forward_param_sync = True


def note_wrapper() -> None:
    """Remember the wrapper that is being built or copied, if that is why an operator is asked for its modules."""
    if is_distributed():
        _noted.update(names["self"] for names in callers(DistributedDataParallel, "__init__", "__setstate__"))


def keep_from_wrapper(buffers: list[str]) -> None:
    """If a wrapper is being built, and is listing its modules, have it leave the ``buffers`` of these names alone."""
    if is_distributed():
        for names in callers(DistributedDataParallel, "__init__"):
            names["self"].parameters_to_ignore.update(buffers)


def enclosing_groups(variables: Sequence[Tensor], networks: Sequence[nn.Module], candidate: Any) -> list[Any]:
    """The process group of the noted wrapper, or of ``candidate``, that holds any of ``variables`` from outside."""
    inner = wrappers_in(networks)
    own = set(variables)
    for wrapper in (candidate, *_noted):
        built = isinstance(wrapper, DistributedDataParallel) and hasattr(wrapper, "reducer")
        if built and wrapper not in inner and not own.isdisjoint(wrapper.parameters()):
            return [wrapper.process_group]
    return []


def check_replicas(op: nn.Module, variables: Sequence[Tensor], field: Sequence[Tensor]) -> None:
    """Raise if the next process has the same weights, under a wrapper, and yet another field.

    The processes may be running different programs, so they meet in the store, where nobody has to wait for ever.
    """
    left = _checks_left.get(op, _CHECKED_EVALUATIONS)
    if not left:
        return
    _checks_left[op] = 0
    rank = torch.distributed.get_rank()
    size = torch.distributed.get_world_size()
    if size == 1 or torch.distributed.get_backend() == "fake" or not any(map(_is_watched, variables)):
        return
    weights, own = (sum(float(x.detach().float().abs().sum()) for x in tensors) for tensors in (variables, field))
    _published[weights] += 1
    mine, theirs = (f"torchvi/{weights!r}/{_published[weights]}/{process % size}" for process in (rank, rank + 1))
    store = torch.distributed.distributed_c10d._get_default_store()
    deadline = time.monotonic() + _PATIENCE
    store.set(mine, repr(own))
    while not store.check([theirs]):
        if time.monotonic() > deadline:
            return
        time.sleep(_PATIENCE / 1000)
    if abs(float(store.get(theirs)) - own) > 1e-4 * own:  # sums on a GPU may come out in any order
        raise RuntimeError(
            "The processes have the same weights but different gradients, so they would drift apart: the closure "
            "bypasses a DistributedDataParallel wrapper. Build the operator on the wrapped networks, or call "
            "op.closure(..., process_group=torch.distributed.group.WORLD). If they are meant to differ, pass "
            "process_group=False."
        )
    _checks_left[op] = left - 1


def _is_watched(variable: Tensor) -> bool:
    """Whether something keeps the variable's node in autograd alive between passes, as a wrapper does."""
    if not variable.requires_grad:
        return False
    _notes(variable)["torchvi"] = True
    return bool(_notes(variable).pop("torchvi", False))


def _notes(variable: Tensor) -> Any:
    return get_gradient_edge(variable).node.metadata
