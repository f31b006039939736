"""Gradients of the players' losses, taken in a way that the user's training stack supports.

One forward pass serves all players if its graph holds only torch's own operations, which can be walked many times.
Compiled code, sharding and checkpointing expect one backward pass for each forward pass, so then each player gets a
forward pass of its own, with the same random draws, exactly as in a hand-written alternating loop.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from ..._common.replay import Moment, journal
from ..._stacks import backward, has_static_graph, is_distributed, is_sharded, scale_of
from .call import Call, current_call
from .processes import average_beside_wrappers, networks_of, variables_of
from .roles import Slot


class Loss(NamedTuple):
    """A scalar, the variables that descend it, and what to call it in an error."""

    name: str
    value: Tensor
    variables: Sequence[Tensor]


class Graph(NamedTuple):
    """What a walk over an autograd graph found."""

    leaves: list[Tensor]
    foreign: bool  # it has nodes written in Python, which may free what they saved after one pass
    hidden: bool  # reentrant checkpointing hides some leaves, so a backward pass cannot name them


_PLAIN = Graph([], False, False)


def walk(outputs: Sequence[Tensor]) -> Graph:
    waiting: list[Any] = [output.grad_fn for output in outputs if output.grad_fn is not None]
    seen = set(waiting)
    leaves = []
    foreign = False
    hidden = False
    while waiting:
        node = waiting.pop()
        if isinstance(node, BackwardCFunction):
            foreign = True
            hidden = hidden or "Checkpoint" in type(node).__name__
        parents = node.next_functions
        if not parents and hasattr(node, "variable"):
            leaves.append(node.variable)
        for parent, _ in parents:
            if parent is not None and parent not in seen:
                seen.add(parent)
                waiting.append(parent)
    return Graph(leaves, foreign, hidden)


def check_loss(name: str, loss: Any, variables: Sequence[Tensor]) -> Tensor:
    """``loss`` as a scalar that can be differentiated, unless all its ``variables`` are frozen."""
    if not isinstance(loss, Tensor):
        raise TypeError(f"{name} is a {type(loss).__name__}, not a tensor. Compute it with torch, without .item().")
    if loss.numel() != 1:
        raise ValueError(
            f"{name} has shape {tuple(loss.shape)}, but must be a scalar. Reduce it with .sum() or .mean()."
        )
    if loss.is_complex():
        raise TypeError(f"{name} is complex. Return a real scalar.")
    if not loss.requires_grad and any(variable.requires_grad for variable in variables):
        raise detached(name)
    return loss.reshape(()) if loss.ndim else loss


def detached(name: str) -> ValueError:
    return ValueError(
        f"{name} is detached from the graph of the variables that it should move. Compute it from the function's "
        "arguments, without .detach(), .item() or torch.no_grad()."
    )


def wanted(variables: Sequence[Tensor]) -> list[Tensor]:
    """Those whose gradients are needed: they are not frozen, and it is their turn."""
    moving = current_call().moving
    return [variable for variable in variables if variable.requires_grad and (moving is None or variable in moving)]


def gradients(
    forward: Callable[[], list[Loss]], slots: Sequence[Slot], networks: Sequence[torch.nn.Module] | None = None
) -> tuple[list[Tensor], list[Tensor]]:
    """The values of ``forward``'s losses, and the gradient of each in its own variables. ``.grad`` is left as it was.

    With several losses, ``networks`` are the modules whose buffers ``forward`` may change. The gradient of a variable
    that is not ``wanted`` is zero, and a loss that depends on none of its trainable variables is an error.
    """
    if not torch.is_grad_enabled():
        with torch.enable_grad():
            return gradients(forward, slots, networks)
    call = current_call()
    if call.differentiable:
        losses = forward()
        return [loss.value.detach() for loss in losses], [g for loss in losses for g in _with_graph(loss)]
    if networks is None or call.plain:
        losses, field = _differentiated(forward, slots, call, None)
    else:
        with journal():
            moment = partial(Moment, networks, {variable.device for variable in variables_of(slots)})
            losses, field = _differentiated(forward, slots, call, moment)
    if call.scaler is not None and field:
        scale = scale_of(call.scaler, field[0])
        field = [g / scale.to(g.device) for g in field]
    if is_distributed():
        field = average_beside_wrappers(field, [variable for loss in losses for variable in loss.variables], slots)
    return [loss.value.detach() for loss in losses], field


def _differentiated(
    forward: Callable[[], list[Loss]], slots: Sequence[Slot], call: Call, moment: Callable[[], Moment] | None
) -> tuple[list[Loss], list[Tensor]]:
    """``forward`` runs once if its graph allows that, and else once for each loss, from the same ``moment``."""
    before = None if moment is None else moment()
    losses = forward()
    graph = _PLAIN if call.plain else walk([loss.value for loss in losses])
    call.foreign |= graph.foreign
    # Sharded weights are differentiated through gathered copies, and a static graph expects every gradient.
    whole = graph.hidden or (
        is_distributed() and (any(map(is_sharded, variables_of(slots))) or has_static_graph(networks_of(slots)))
    )
    call.foreign |= whole
    reached = [*variables_of(slots), *graph.leaves] if whole else None
    apart = before is not None and (whole or graph.foreign)
    owns = [wanted(loss.variables) for loss in losses]
    left = sum(map(bool, owns))
    spent = False  # the graph has served a backward pass
    after = None
    field = []
    for i, (loss, own) in enumerate(zip(losses, owns)):
        if moment is not None and before is not None and apart and own and spent:
            after = after or moment()
            before.restore()
            torch.clear_autocast_cache()  # its casts of the weights belong to the graph that is spent
            loss = forward()[i]
        left -= bool(own)
        spent = spent or bool(own)
        field += _backward(loss, own, reached, left > 0 and not apart, call.scaler)
    if after is not None:
        after.restore()
    return losses, field


def _with_graph(loss: Loss) -> list[Tensor]:
    own = [variable for variable in loss.variables if variable.requires_grad]
    return _completed(loss, own, own and torch.autograd.grad(loss.value, own, create_graph=True, allow_unused=True))


def _backward(
    loss: Loss, own: list[Tensor], reached: list[Tensor] | None, keep_graph: bool, scaler: Any
) -> list[Tensor]:
    """The gradients, through ``backward``, since ``torch.autograd.grad`` would skip the hooks that average them.

    With ``reached``, the leaves that it may write to, the pass is a whole one, and not for the loss's variables alone.
    """
    if not own:
        return _completed(loss, own, ())
    saved = [(leaf, leaf.grad) for leaf in reached or own]
    try:
        for leaf, _ in saved:
            leaf.grad = None
        value = loss.value if scaler is None else scaler.scale(loss.value)
        backward(value, keep_graph, None if reached else own)
        return _completed(loss, own, [variable.grad for variable in own])
    finally:
        for leaf, grad in saved:
            leaf.grad = grad


def _completed(loss: Loss, own: list[Tensor], found: Sequence[Tensor | None]) -> list[Tensor]:
    """A dense gradient for each of the loss's variables, from those ``found`` for its ``own``."""
    if all(g is None for g in found) and 0 < len(own) == sum(variable.requires_grad for variable in loss.variables):
        raise detached(loss.name)
    if len(own) < len(loss.variables):
        known = dict(zip(map(id, own), found))
        found = [known.get(id(variable)) for variable in loss.variables]
    return [
        torch.zeros_like(v) if g is None else g.to_dense() if g.is_sparse else g for g, v in zip(found, loss.variables)
    ]
