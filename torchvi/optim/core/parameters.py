"""Turns torch's ``param_groups`` into ``Group``s, where each parameter has its domain and its role in an operator."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from operator import is_
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from ..._common.errors import NonFiniteError
from ..._common.inputs import number, wide
from ..._stacks import is_sharded, local, reshard, sharded_modules
from ...domains.block import Block
from ...operators import Operator
from ...operators._autograd.roles import Role, find_roles
from ...operators._views.members import networks_of, players_of
from .group import Group, State
from .rivals import RivalWarning

ParamGroups = list[dict[str, Any]]


class Parameters:
    """What an optimizer knows about its parameters, and the ``modules`` whose buffers a step has to manage."""

    def __init__(self, modules: nn.Module | Iterable[nn.Module] | None) -> None:
        self.modules: list[nn.Module] = []
        self.norms: list[nn.Module] = []  # the normalisation layers behind a bare ``module.parameters()``
        self.roles: dict[Tensor, Role] = {}
        self.devices: set[torch.device] = set()
        self._cache: dict[int, tuple[tuple[Any, ...], Group]] = {}
        self._started = False
        self.rivals = RivalWarning()
        self._dtypes: list[torch.dtype] = []
        self._first_devices: list[torch.device] = []
        if isinstance(modules, nn.Module):
            modules = [modules]
        for module in () if modules is None else modules:
            if not isinstance(module, nn.Module):
                raise TypeError(f"modules holds a {type(module).__name__}. Pass a module, or a list of modules.")
            self.watch(module)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cache": {}, "_started": False}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"rivals": RivalWarning()} | state)

    def watch(self, module: nn.Module) -> None:
        for network in networks_of(module):
            if not any(network is known for known in self.modules):
                self.modules.append(network)

    @contextmanager
    def unpacking(self, params: Any) -> Iterator[None]:
        """If ``params`` is a module's ``parameters()``, keep that module alive while torch makes a list of them.

        It may be an operator that nothing else holds, and that has yet to be asked for its domains. Its BatchNorm
        layers are noted too, since an average of the weights needs statistics of its own.
        """
        source = inspect.getgeneratorlocals(params).get("self") if inspect.isgenerator(params) else None
        yield
        if isinstance(source, nn.Module):
            self.norms += norms_in([source])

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
            terms = {"domain": slot.block.domain, "regularizer": slot.block.regularizer}
            given = {name: term for name, term in terms.items() if term}
            groups.append({"params": slot.variables, "name": slot.name} | given)
        return groups

    def add(self, index: int, options: dict[str, Any]) -> None:
        """Take in a new group, or raise if it is not valid."""
        self._ask_operators(options)
        self._group(index, options)

    def begin_step(self, param_groups: ParamGroups) -> None:
        """Before the first step, ask the operators again, since one may be younger than the optimizer."""
        if not self._started:
            for options in param_groups:
                self._ask_operators(options)
            self._started = True

    def groups(self, param_groups: ParamGroups) -> list[Group]:
        return [self._group(index, options) for index, options in enumerate(param_groups)]

    def names(self, param_groups: ParamGroups) -> dict[Tensor, str]:
        """Each parameter's name: the one that it was given with, or has in its module, or else its place."""
        names = {p: f"{i}.{j}" for i, options in enumerate(param_groups) for j, p in enumerate(options["params"])}
        names |= {p: name for module in self.modules for name, p in module.named_parameters()}
        for options in param_groups:
            names |= dict(zip(options["params"], options.get("param_names", ())))
        return names

    def label(self, param_groups: ParamGroups, p: Tensor) -> str:
        """A parameter and its player, for a message."""
        players = {q: player for group in self.groups(param_groups) for q, player in zip(group.params, group.players())}
        return f"The tensor {self.names(param_groups)[p]} (shape {tuple(p.shape)}) of the player {players[p]}"

    def name_culprit(self, error: BaseException, param_groups: ParamGroups) -> None:
        """If ``error`` is about a non-finite field, add to it the first tensor whose gradient is so."""
        if not isinstance(error, NonFiniteError):
            return
        for p in (p for options in param_groups for p in options["params"] if p.grad is not None):
            if not torch.linalg.vector_norm(local(p.grad), dtype=wide(p.grad.dtype)).isfinite():
                error.args = (f"{error} {self.label(param_groups, p)} has such a gradient, or one that overflows.",)
                return

    def forget(self, state: State) -> None:
        """Drop the groups' hold on gradients, and their shortcuts into ``state``, which users may replace."""
        for _, group in self._cache.values():
            group.collected = None
            group.entries.pop(id(state), None)

    def reset(self, param_groups: ParamGroups) -> None:
        """Start again from a state that was loaded, and so has the right dtypes."""
        self._cache.clear()
        self._dtypes = []
        self.follow_casts(param_groups)

    def clear_gradients(self, param_groups: ParamGroups) -> None:
        for _, group in self._cache.values():
            group.collected = None
        for options in param_groups:
            for p in options["params"]:
                p.grad = None

    def reshard(self) -> None:
        """Have sharded weights gathered afresh, as they must be after they have moved."""
        for _, group in self._cache.values():
            if group.sharded:
                reshard(sharded_modules() or self.modules)
                return

    def follow_casts(self, param_groups: ParamGroups, *states: State) -> None:
        """Convert what ``states`` keep for parameters that have changed their dtype, as in ``model.float()``."""
        params = [p for options in param_groups for p in options["params"]]
        dtypes = [p.dtype for p in params]
        # A model moves as a whole, so its first tensor tells.
        first_devices = [p.device for options in param_groups for p in options["params"][:1]]
        if dtypes == self._dtypes and first_devices == self._first_devices:
            return
        for p, before in zip(params, self._dtypes):
            if p.dtype != before:
                for state in states:
                    _convert(state[p], p)
        self.devices = {p.device for p in params}
        self._dtypes = dtypes
        self._first_devices = first_devices

    def _ask_operators(self, options: dict[str, Any]) -> None:
        operators = {}
        for p, role, operator in find_roles(p for p in options["params"] if p not in self.roles):
            self.roles[p] = role
            operators[id(operator)] = operator
        for operator in operators.values():
            self.watch(operator)
            self._cache.clear()

    def _group(self, index: int, options: dict[str, Any]) -> Group:
        """The group with all its parameters. Users may edit ``options``, so a change is noticed here."""
        key = (options, options["domain"], options["regularizer"], *options["params"])
        known, group = self._cache.get(index, ((), None))
        if group is None or len(key) != len(known) or not all(map(is_, key, known)):
            group = self._resolve(index, options)
            self._cache[index] = (key, group)
        return group

    def _resolve(self, index: int, options: dict[str, Any]) -> Group:
        lr = number("lr", options["lr"], at_least=0)
        if not isinstance(options["lr"], Tensor):  # a NumPy number would not load with weights_only=True
            options["lr"] = lr
        params = list(options["params"])
        roles = [self.roles.get(p, Role()) for p in params]
        own = Block(options["domain"], options["regularizer"])
        joined = {role.block: own.joined(role.block) for role in dict.fromkeys(roles) if role.block is not None}
        blocks = [own if role.block is None else joined[role.block] for role in roles]
        for p, block in zip(params, blocks):
            if p.is_complex():
                raise TypeError("params holds a complex tensor. Store it as pairs of reals (torch.view_as_real).")
            if not is_lazy(p):
                block.check(p)
        positions = list(range(len(params)))
        sharded = any(map(is_sharded, params))
        return Group(index, options, params, blocks, roles, positions, sharded, all(block.free for block in blocks))


def norms_in(modules: Iterable[nn.Module]) -> list[nn.Module]:
    """The layers that keep running statistics."""
    return [layer for root in modules for layer in root.modules() if getattr(layer, "track_running_stats", False)]


def gradients(param_groups: ParamGroups) -> list[Tensor]:
    return [p.grad for options in param_groups for p in options["params"] if p.grad is not None]


def first_gradient(param_groups: ParamGroups) -> Tensor | None:
    for options in param_groups:
        for p in options["params"]:
            grad: Tensor | None = p.grad
            if grad is not None:
                return grad
    return None


def _convert(entries: dict[str, Any], p: Tensor) -> None:
    for name, value in entries.items():
        if name != "step" and isinstance(value, Tensor) and value.is_floating_point():
            entries[name] = value.to(p.device, wide(p.dtype) if name == "average" else p.dtype)
