"""What an optimizer may ask of an operator. Its field comes through a closure, so this is all about its make-up."""

from __future__ import annotations

from torch import nn

from .._autograd.roles import Slot
from ..base import Operator


def players_of(op: Operator) -> list[Slot]:
    """The players, whose variables from now on bring their domains to any optimizer."""
    op._register()
    return op._slots()


def networks_of(module: nn.Module) -> list[nn.Module]:
    """The user's modules in an operator, whose buffers an evaluation may change. Any other module is its own."""
    return module._networks() if isinstance(module, Operator) else [module]


def is_linear(op: Operator) -> bool:
    """Whether the operator's bifunction is <g(v), w - v>."""
    return op._linear
