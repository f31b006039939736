"""An optimizer's parameters with their domains, whether those come from a group or from an operator."""

from __future__ import annotations

from collections.abc import Iterable
from operator import is_
from typing import Any

import torch
from torch import Tensor, nn

from ..._common.inputs import number
from ..._stacks import is_sharded, reshard, sharded_modules
from ...domains.block import Block
from ...operators import Operator
from ...operators._autograd.registry import MULTIPLIERS, role_of
from ...operators._views.members import networks_of, players_of
from .group import Group


class Roster:
    """Resolves parameter groups into ``Group``s, and collects the modules whose buffers a step has to manage."""

    left_behind: tuple[Any, int] = (None, 0)  # a weak reference to a gradient of the last step, and its version
    devices: set[torch.device] = set()
    bare: frozenset[Tensor] = frozenset()
    _dtypes: list[Any] | None = None
    _firsts: list[Any] = []

    def __init__(self, modules: nn.Module | Iterable[nn.Module] | None) -> None:
        self.modules: list[nn.Module] = []
        self.inherited: dict[Tensor, Block] = {}
        self.names: dict[Tensor, str] = {}
        self._cache: dict[int, tuple[tuple[Any, ...], Group]] = {}
        listed: Any = () if modules is None else [modules] if isinstance(modules, nn.Module) else modules
        for module in listed:
            if not isinstance(module, nn.Module):
                raise TypeError(f"modules holds a {type(module).__name__}. Pass a module, or a list of modules.")
            self.watch(module)

    def watch(self, module: nn.Module) -> None:
        for network in networks_of(module):
            if not any(network is known for known in self.modules):
                self.modules.append(network)

    def expand(self, params: Any) -> Any:
        """``params`` as ``torch.optim`` takes it: an operator becomes one group a player, a module its parameters."""
        if not isinstance(params, nn.Module) or isinstance(params, nn.ParameterList):
            return params
        self.watch(params)
        reshard([params])
        if not isinstance(params, Operator):
            return params.parameters()
        groups = []
        for slot in players_of(params):
            given = {"domain": slot.block.domain, "regularizer": slot.block.regularizer}
            groups.append({"params": slot.variables, "name": slot.name} | {k: v for k, v in given.items() if v})
        return groups

    def adopt(self, options: dict[str, Any]) -> None:
        """Take over what operators know about the parameters of a group."""
        for p in options["params"]:
            role = role_of(p)
            if role is not None and p not in self.inherited:
                self.inherited[p], self.names[p] = role.block, role.player
                self.bare |= {p} if role.bare else set()
                self._cache.clear()
                if (operator := role.operator()) is not None:
                    self.watch(operator)

    def forget(self, state: dict[Tensor, Any] | None = None) -> None:
        """Drop the groups' hold on gradients, and their shortcuts into ``state``, which users may replace."""
        for _, group in self._cache.values():
            group.collected = None
            group.entries.pop(id(state), None)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "left_behind"}

    def gradients(self, groups: list[dict[str, Any]]) -> list[Tensor]:
        return [grad for group in groups for p in group["params"] if (grad := p.grad) is not None]

    def first_gradient(self, groups: list[dict[str, Any]]) -> Tensor | None:
        return next((p.grad for group in groups for p in group["params"] if p.grad is not None), None)

    def clear_gradients(self, groups: list[dict[str, Any]]) -> None:
        self.forget()
        for group in groups:
            for p in group["params"]:
                p.grad = None

    def reshard(self) -> None:
        """Have sharded weights gathered afresh, as they must be after they have moved."""
        if any(group.sharded for _, group in self._cache.values()):
            reshard(sharded_modules() or self.modules)

    def cast_since_last_asked(self, groups: list[dict[str, Any]]) -> list[Tensor]:
        """The parameters whose dtype has changed, as it does in ``model.float()``. It updates ``devices`` too."""
        before, self._dtypes = self._dtypes, [p.dtype for group in groups for p in group["params"]]
        firsts = [p.device for group in groups for p in group["params"][:1]]
        if before != self._dtypes or firsts != self._firsts:  # a model moves as a whole, so its first tensor tells
            self.devices, self._firsts = {p.device for group in groups for p in group["params"]}, firsts
        if before is None or before == self._dtypes:
            return []
        return [p for p, dtype in zip((p for group in groups for p in group["params"]), before) if p.dtype != dtype]

    def groups(self, groups: list[dict[str, Any]]) -> list[Group]:
        return [self.group(index, options) for index, options in enumerate(groups)]

    def group(self, index: int, options: dict[str, Any]) -> Group:
        """The group with all its parameters. Users may edit ``options``, so a change is noticed here."""
        key = (options, options["domain"], options["regularizer"], *options["params"])
        known, group = self._cache.get(index, ((), None))
        if group is None or len(key) != len(known) or not all(map(is_, key, known)):
            group = self._resolve(index, options)
            self._cache[index] = (key, group)
        return group

    def name(self, index: int, options: dict[str, Any], p: Tensor) -> str:
        """The player that ``p`` belongs to: by its group's name, else by its operator's, else by the group's place."""
        return options.get("name") or self.names.get(p) or f"group_{index}"

    def places(self, group: Group) -> list[tuple[int, int]]:
        """The index of each parameter's group, and its own within that, which stand for it in a checkpoint."""
        numbers = self._cache[group.index][1].numbers
        return [(group.index, numbers[p]) for p in group.params]

    def is_multiplier(self, p: Tensor) -> bool:
        return self.names.get(p) in MULTIPLIERS

    def is_bare(self, p: Tensor) -> bool:
        """Whether an operator has ``p`` itself as a player, so that it is no part of a network."""
        return p in self.bare

    def players(self, groups: list[Group]) -> dict[str, list[Group]]:
        """``groups``, sorted by player. A group that holds several of an operator's players is split."""
        players: dict[str, list[Group]] = {}
        for group in groups:
            names = [self.name(group.index, group.options, p) for p in group.params]
            for name in dict.fromkeys(names):
                players.setdefault(name, []).append(group.where([other == name for other in names]))
        return players

    def _resolve(self, index: int, options: dict[str, Any]) -> Group:
        lr = number("lr", options["lr"], at_least=0)
        if not isinstance(options["lr"], Tensor):  # a NumPy number would not load with weights_only=True
            options["lr"] = lr
        own, params, blocks = Block(options["domain"], options["regularizer"]), list(options["params"]), []
        for p in params:
            if p.is_complex():
                raise TypeError("params holds a complex tensor. Store it as pairs of reals (torch.view_as_real).")
            block = own.joined(self.inherited[p]) if p in self.inherited else own
            block.check(p)
            blocks.append(block)
        return Group(index, options, params, blocks, any(map(is_sharded, params)), all(b.free for b in blocks))
