"""The base of all operators."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, cast

import torch
from torch import Tensor, nn

from .._common.inputs import wide
from .._common.tracing import is_transformed
from .._stacks import assign, note_wrapper, shard_like, training_scaler, unsynchronised, whole
from ..domains.block import Block
from ..domains.product import Product
from ._autograd.call import Call, Fields, current_call, mark_unscaled
from ._autograd.chunks import MicroBatches, micro_batches
from ._autograd.processes import finish_averaging
from ._autograd.roles import Slot, declare_roles
from ._autograd.substitution import NoDerivative, field_at
from .player import Player, as_player, grouped, trainable


class Operator(nn.Module):
    """The base of all problems: a module whose parameters are the unknowns, and whose call returns the field there.

    To write one, define ``forward(*batch)`` to return one tensor for each of ``self.variables()``. A plain call
    is detached. For derivatives of the field, use ``as_function`` or ``torch.func.functional_call``.

    Args:
        players: a list, or a dict by name, of tensors to start from, modules and ``Player`` objects. Without any,
            the module's own trainable parameters are the variables, unconstrained.
    """

    _linear = True  # whether the bifunction is <g(v), w - v>
    _players_are_multipliers = False
    _players_are_rivals = False

    def __init__(self, players: Sequence[Any] | Mapping[str, Any] = ()) -> None:
        super().__init__()
        if not isinstance(players, Sequence | Mapping | nn.ModuleList | nn.ModuleDict):
            raise TypeError(f"players is a {type(players).__name__}. Pass a list of players, or a dict by name.")
        if isinstance(players, Mapping | nn.ModuleDict):
            named = {str(name): grouped(player) for name, player in players.items()}
        else:
            named = {f"player_{i}": grouped(player) for i, player in enumerate(players)}
        _refuse_shared_parameters(named)
        self._names = list(named)
        self.players = nn.ModuleList(as_player(name, player) for name, player in named.items())
        self._losses: dict[str, Tensor] = {}
        if named:
            self._register()

    def variables(self) -> tuple[Tensor, ...]:
        """The parameters being solved for, in player order."""
        self._register()
        return self._variables()

    def closure(self, *batch: Any, chunks: int = 1, process_group: Any = None) -> Callable[[], Any]:
        """A closure for ``optimizer.step``, which overwrites each variable's ``.grad`` with the field.

        It returns the loss, a vector of losses for a ``Game``, or ``None`` for an operator that has no loss.

        Args:
            batch: passed to the operator's function, after the players.
            chunks: the number of micro-batches to average the field over, which saves memory. Every tensor in
                ``batch``, however nested, is split along its first axis. The losses have to be means over the batch.
            process_group: the processes to average the field over, if the players are not wrapped for that
                themselves. ``False`` says that each process has a problem of its own.
        """
        parts = micro_batches(batch, chunks)

        def closure() -> Tensor | None:
            call = current_call()
            if call.stepping:
                return self._fill_gradients(call, batch, parts, process_group)
            with Call(scaler=training_scaler(self._variables(), self._networks())) as own:
                return self._fill_gradients(own, batch, parts, process_group)

        return closure

    def __call__(self, *batch: Any, **keywords: Any) -> Any:
        Fields.given += 1
        variables = self._variables()
        if not variables or (all(isinstance(x, nn.Parameter) for x in variables) and not is_transformed()):
            return super().__call__(*batch, **keywords)
        if keywords:
            raise TypeError(f"Under torch.func, an operator takes no {list(keywords)} by name. Pass them by position.")
        return field_at(self, variables, batch)

    def _fill_gradients(self, call: Call, batch: tuple[Any, ...], parts: MicroBatches, group: Any) -> Tensor | None:
        Fields.given += 1
        call.slots = {}
        try:
            slots = self._slots()
            call.value, field = self._mean_field(parts, call.anchor)
        finally:
            call.slots = None
        finish_averaging(self, field, slots, group, partial=len(parts) > 1)
        entries = iter(field)
        for slot in slots:
            for parameter in slot.frozen:  # an earlier gradient would go on moving it
                parameter.grad = None
            for variable, g in zip(slot.variables, entries):
                if variable.requires_grad and (call.moving is None or id(variable) in call.moving):
                    variable.grad = _as_gradient(g, variable, call.scaler)
        call.operator = self
        call.batch = batch
        call.losses = self._losses
        losses = list(self._losses.values())
        if len(losses) > 1:
            return torch.stack([loss.to(losses[0].device) for loss in losses])
        return losses[0] if losses else None

    def named_modules(self, *args: Any, **kwargs: Any) -> Iterator[tuple[str, nn.Module]]:
        note_wrapper()
        return cast(Iterator[tuple[str, nn.Module]], super().named_modules(*args, **kwargs))

    def named_parameters(self, *args: Any, **kwargs: Any) -> Iterator[tuple[str, nn.Parameter]]:
        self._register()
        return super().named_parameters(*args, **kwargs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._register()

    def _slots(self) -> list[Slot]:
        if not self._names:
            own = trainable(self, dict(nn.Module.named_parameters(self)))
            return [Slot(name, p, (p,), _FREE) for name, p in own.items()]
        return self._player_slots()

    def _player_slots(self) -> list[Slot]:
        known = current_call().slots
        if known is not None and id(self) in known:
            return known[id(self)][1]
        players: Any = self._modules["players"]._modules.values()  # type: ignore[union-attr]
        kinds = self._players_are_multipliers, self._players_are_rivals
        slots = [player._slot(name, *kinds) for name, player in zip(self._names, players)]
        if known is not None:
            known[id(self)] = self, slots  # holding the operator keeps its id from being used again
        return slots

    def _variables(self) -> tuple[Tensor, ...]:
        return tuple(variable for slot in self._slots() for variable in slot.variables)

    def _register(self) -> None:
        declare_roles(self, self._slots())

    def _networks(self) -> list[nn.Module]:
        """The user's modules, whose buffers an evaluation may change."""
        networks = [slot.value for slot in self._slots()] + [getattr(self, "fn", None)]
        return [network for network in networks if isinstance(network, nn.Module)]

    def _keep(self, losses: dict[str, Tensor]) -> None:
        vars(self)["_losses"] = losses  # a module's own way to set an attribute is slow

    def _space(self) -> Product:
        slots = self._slots()
        return Product(self._variables(), [slot.block for slot in slots for _ in slot.variables])

    def _field(self, *batch: Any) -> tuple[Tensor, ...]:
        """The field, checked and safe to modify even if ``forward`` is a user's."""
        if not torch.is_grad_enabled():
            with torch.enable_grad():
                return self._field(*batch)
        try:
            field: tuple[Tensor, ...] = nn.Module.__call__(self, *batch)
        except RuntimeError as error:
            explain_dtypes(error, self._variables())
            raise
        if type(self).forward.__module__.startswith("torchvi."):
            return field
        return as_field("forward", field, self._variables())

    def _mean_field(self, parts: MicroBatches, anchor: list[Tensor] | None) -> tuple[Any, Sequence[Tensor]]:
        """What ``_from_anchor`` gives, or with no anchor ``None`` and the field, averaged over micro-batches."""
        if len(parts) == 1:
            return (None, self._field(*parts[0][1])) if anchor is None else self._from_anchor(anchor, *parts[0][1])
        total = list[Tensor]()
        value = 0.0
        losses = dict[str, Tensor]()
        with unsynchronised(self._networks()):
            for share, batch in parts:
                with current_call().covering(share):
                    own, field = self._mean_field([(1.0, batch)], anchor)
                total = total or [torch.zeros_like(g, dtype=wide(g.dtype)) for g in field]
                if current_call().differentiable:
                    total = [summed + share * g for summed, g in zip(total, field)]
                else:
                    torch._foreach_add_(total, [g.detach() for g in field], alpha=share)
                value += 0.0 if own is None else share * own
                losses = {name: losses.get(name, 0.0) + share * loss for name, loss in self._losses.items()}
                del field  # before the next one takes memory
        self._keep(losses)
        return None if anchor is None else value, [g.to(v.dtype) for g, v in zip(total, self._variables())]

    def _from_anchor(self, anchor: list[Tensor], *batch: Any) -> tuple[Tensor, tuple[Tensor, ...]]:
        """phi(v, w) and its gradient in w, for v the anchor and w the current point."""
        with visiting(self._variables(), anchor):
            field = self._field(*batch)
        products = [whole((g * w.detach()).sum()) for g, w in zip(field, self._variables())]
        return torch.stack(products).sum(), field


class Wrapper(Operator):
    """An operator built on another one, whose variables it shares."""

    def __init__(self, op: Operator) -> None:
        super().__init__()
        self.op = require_operator(op)
        self._linear = op._linear

    def _slots(self) -> list[Slot]:
        return self.op._slots() + self._player_slots()

    def _networks(self) -> list[nn.Module]:
        return self.op._networks()

    def _inner_field(self, *batch: Any) -> tuple[Tensor, ...]:
        field = self.op._field(*batch)
        self._keep(self.op._losses)
        return field


_FREE = Block()


def _as_gradient(g: Tensor, variable: Tensor, scaler: Any) -> Tensor:
    dtype = getattr(variable, "grad_dtype", None) or g.dtype
    if g.requires_grad or g.dtype is not dtype:
        g = g.detach().to(dtype)
    if scaler is not None:
        return cast(Tensor, scaler.scale(g))
    mark_unscaled(g)
    return g


def require_operator(op: Any) -> Operator:
    if not isinstance(op, Operator):
        raise TypeError(f"op is a {type(op).__name__}. Pass an Operator, such as torchvi.Field or torchvi.MatrixGame.")
    return op


def as_field(source: str, field: Any, variables: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """Copies of what ``source`` returned, checked against the variables."""
    parts = tuple(field) if isinstance(field, tuple | list) else (field,)
    if len(parts) != len(variables) or not all(map(torch.is_tensor, parts)):
        found = ", ".join(type(part).__name__ for part in parts)
        raise TypeError(f"{source} returned ({found}). Return one tensor for each of the {len(variables)} variable(s).")
    for part, variable in zip(parts, variables):
        if part.is_complex():
            raise TypeError(f"{source} returned a complex field. Return real tensors.")
        if part.shape != variable.shape:
            raise ValueError(
                f"{source} returned a field of shape {tuple(part.shape)} for a variable of shape "
                f"{tuple(variable.shape)}. Return one entry for each entry of the variable."
            )
    call = current_call()
    keep = call.differentiable
    if keep and call.redirect is not None and call.redirect.used and not any(part.requires_grad for part in parts):
        parts = tuple(map(NoDerivative.apply, parts, variables))
    return tuple([shard_like(_copy_like(g if keep else g.detach(), v), v) for g, v in zip(parts, variables)])


def _copy_like(x: Tensor, other: Tensor) -> Tensor:
    return x.clone() if x.dtype is other.dtype and x.device == other.device else x.to(other)


@contextmanager
def visiting(variables: Sequence[Tensor], point: Sequence[Tensor] = ()) -> Iterator[None]:
    """Move the variables to ``point`` for the length of the block. They come back whatever happens inside."""
    saved = [variable.detach().clone() for variable in variables]

    def move(values: Sequence[Tensor]) -> None:
        with torch.no_grad():
            for variable, value in zip(variables, values):
                assign(variable, value)
        torch.clear_autocast_cache()

    try:
        move(point)
        yield
    finally:
        move(saved)


def explain_dtypes(error: RuntimeError, variables: Sequence[Tensor]) -> None:
    """Raise a clearer error if ``error`` is torch's complaint about float32 beside float64."""
    text = str(error).lower()
    if "double" in text and "float" in text and "starting point" not in text and variables:
        raise RuntimeError(
            f"The function mixes float32 and float64 ({error}). The starting point x0 is {variables[0].dtype}; lists "
            "and numbers become float64. Pass the start as a tensor of the data's dtype, or convert the data."
        ) from error


def _refuse_shared_parameters(players: dict[str, Any]) -> None:
    owners: dict[int, str] = {}
    for name, player in players.items():
        value = player.value if isinstance(player, Player) and isinstance(player.value, nn.Module) else player
        if isinstance(value, nn.Module) and not isinstance(value, Player):
            parameters = [parameter for parameter in value.parameters() if parameter.requires_grad]
        else:
            parameters = [value] if isinstance(value, nn.Parameter) else []
        for parameter in parameters:
            if owners.setdefault(id(parameter), name) != name:
                raise ValueError(
                    f"One parameter is shared by two players, {owners[id(parameter)]} and {name}. "
                    "Give it to one of them, or give each its own copy."
                )
