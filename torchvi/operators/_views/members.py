"""What an optimizer may ask of an operator. Its field comes through a closure, so this is all about its make-up."""

from __future__ import annotations

from torch import nn

from ..._common.draws import derived_seed
from .._autograd.roles import Slot
from ..base import Operator
from ..finite_sum import FiniteSum
from ..games import Saddle
from ..inexact import InexactOracle
from ..noise import Noise


def players_of(op: Operator) -> list[Slot]:
    """The players, whose variables from now on bring their domains to any optimizer."""
    op._register()
    return op._slots()


def networks_of(module: nn.Module) -> list[nn.Module]:
    """The user's modules in an operator, whose buffers an evaluation may change. Any other module is its own."""
    return module._networks() if isinstance(module, Operator) else [module]


def finite_sum_in(op: object) -> FiniteSum | None:
    modules = op.modules() if isinstance(op, Operator) else ()
    return next((module for module in modules if isinstance(module, FiniteSum)), None)


def is_saddle(op: Operator) -> bool:
    """Whether ``op`` is a ``Saddle``, perhaps seen through noise or minibatches."""
    return is_saddle(op.op) if isinstance(op, InexactOracle | FiniteSum) else isinstance(op, Saddle)


def reseed(op: Operator, seed: int) -> None:
    """Start the streams of ``op``'s noise and minibatches anew, each from its own seed and this one."""
    for index, module in enumerate(op.modules()):
        if isinstance(module, Noise | FiniteSum):
            module._start(derived_seed(module._seed, index, seed) % 2**53)


def is_linear(op: Operator) -> bool:
    """Whether the operator's bifunction is <g(v), w - v>."""
    return op._linear
