"""A player: a tensor or a module, with its domain and regularizer."""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .._common.inputs import as_tensor
from .._stacks import assign, is_distributed, is_sharded, reshard, whole
from ..domains import Domain
from ..domains.block import Block
from ..domains.regularizers import Regularizer

_shards: weakref.WeakKeyDictionary[Player, dict[str, Tensor]] = weakref.WeakKeyDictionary()


class Player(nn.Module):
    """A player of a ``Saddle`` or ``Game``, together with the set that it stays in and the regularizer that it pays.

    Args:
        tensor_or_module: a tensor, array or list to start from, which is copied; or a module or its ``parameters()``,
            which are trained in place. A start outside the domain is projected onto it.
        domain: a set such as ``Box(-1, 1)``. For a module it applies to each trainable parameter.
        regularizer: an ``L1`` or ``Hinge`` term, which applies in the same way.
    """

    def __init__(
        self, tensor_or_module: Any, domain: Domain | None = None, regularizer: Regularizer | None = None
    ) -> None:
        super().__init__()
        self._block = Block(domain, regularizer)
        self.value: Any
        tensor_or_module = grouped(tensor_or_module)
        if isinstance(tensor_or_module, Player):
            raise TypeError("tensor_or_module is a Player already. Pass the tensor or the module itself.")
        with torch.inference_mode(False), torch.no_grad():
            if isinstance(tensor_or_module, nn.Module):
                reshard([tensor_or_module])
                self.value = tensor_or_module
            else:
                self.value = nn.Parameter(as_tensor("The starting point", tensor_or_module))
            self.domain = domain
            self.regularizer = regularizer
            variables = self._variables()
            if not variables:
                raise ValueError("A player's module has no trainable parameter. Set requires_grad on at least one.")
            for variable in variables:
                if variable.is_complex():
                    raise TypeError("A player's module has complex parameters. Store them as pairs of reals.")
                self._block.check(variable)
            for variable in variables if domain is not None else ():
                # A point that is off by rounding alone keeps its bits, so that resuming is exact.
                x = whole(variable.detach())
                if not self._block.contains(x):
                    assign(variable, self._block.project(x.clone()))

    def _variables(self) -> tuple[Tensor, ...]:
        value = self.value
        if isinstance(value, Tensor):
            return (value,)
        return tuple(parameter for parameter in self._parameters_in_training() if parameter.requires_grad)

    def _parameters_in_training(self) -> list[Tensor]:
        """The parameters that an optimizer holds. A gathered module shows copies in their place."""
        if isinstance(self.value, Tensor):
            return [self.value]
        if not is_distributed():
            return list(self.value.parameters())
        named = dict(self.value.named_parameters())
        shards = _shards.setdefault(self, {})
        shards.update({name: parameter for name, parameter in named.items() if is_sharded(parameter)})
        return [shards.get(name, parameter) for name, parameter in named.items()]

    def _geometry(self) -> Block:
        if self._block.domain is not self.domain or self._block.regularizer is not self.regularizer:
            self._block = Block(self.domain, self.regularizer)
        return self._block


def grouped(given: Any) -> Any:
    """Several parameters, as ``model.parameters()`` gives them, as one module. Anything else stays as it is."""
    given = list(given) if isinstance(given, Iterator) else given
    if isinstance(given, list | tuple) and given and all(isinstance(item, nn.Parameter) for item in given):
        return nn.ParameterList(given)
    return given


def as_player(name: str, given: Any, domain: Domain | None = None, regularizer: Regularizer | None = None) -> Player:
    """A new player from whatever the argument ``name`` holds."""
    if isinstance(given, Player):
        if (domain is not None and given.domain is not None) or (
            regularizer is not None and given.regularizer is not None
        ):
            raise ValueError(f"{name} is a Player with its own domain or regularizer. Give each in one place only.")
        domain = domain or given.domain
        regularizer = regularizer or given.regularizer
        given = given.value
    given = grouped(given)
    return Player(given if isinstance(given, nn.Module) else as_tensor(name, given), domain, regularizer)
