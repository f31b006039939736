"""The keywords that all optimizers share, and how they get into each one's ``help()``."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Iterable
from inspect import Parameter
from textwrap import wrap
from typing import Any, TypedDict, TypeVar

from torch import nn

from ...domains import Domain
from ...domains.regularizers import Regularizer

_Class = TypeVar("_Class", bound=type)


class Options(TypedDict, total=False):
    """The type of ``**options``, which editors expand."""

    maximize: bool
    domain: Domain | None
    regularizer: Regularizer | None
    average: bool | float
    resample: bool
    check_finite: bool
    modules: nn.Module | Iterable[nn.Module] | None


class AdamOptions(Options, total=False):
    """Those of the Adam variants."""

    decoupled_weight_decay: bool
    foreach: bool | None
    fused: bool | None
    capturable: bool
    differentiable: bool


_MEANINGS = {
    "maximize": "whether to ascend. Like ``lr``, ``domain`` and ``regularizer``, it can be set for each group.",
    "domain": "the set that each tensor stays in, such as ``Box(-1, 1)``. An operator's players bring their own.",
    "regularizer": "an ``L1`` or ``Hinge`` term on each tensor, applied by an exact prox step.",
    "average": (
        "``True`` to keep for ``averaged()`` the average that the method's theorem is about, or the decay of a moving "
        "average of the iterates."
    ),
    "resample": (
        "whether each evaluation of a step gets new draws from torch's, NumPy's and Python's global generators, new "
        "rows of a ``FiniteSum`` and a new ``per_step`` error. By default they share these. A batch that was drawn "
        "outside the closure is never drawn again, and other noise models and generators always draw anew."
    ),
    "check_finite": "whether to raise ``NonFiniteError`` at a NaN or infinite field. Some methods always do.",
    "modules": "the networks whose BatchNorm statistics should advance once a step, if ``params`` does not show them.",
    "decoupled_weight_decay": "whether to shrink the weights as AdamW does, in place of adding to the gradient.",
    "foreach": "whether to use torch's list kernels in place of the fused one.",
    "fused": "whether to use torch's fused kernel. By default it is used wherever it can be.",
    "capturable": "has to be ``False``; accepted so that Adam's arguments carry over.",
    "differentiable": "the same.",
}
_DEFAULT_IS_NONE = ("domain", "regularizer", "modules", "foreach", "fused")  # the others are False by default


def spelled_out(options: type, without: str = "") -> Callable[[_Class], _Class]:
    """Show the keywords of ``options`` in a class's signature, and in place of ``{options}`` in its docstring."""
    names = [name for name in _MEANINGS if name in options.__annotations__ and name != without]

    def decorate(cls: Any) -> Any:
        lines = [line for name in names for line in wrap(f"{name}: {_MEANINGS[name]}", 112, subsequent_indent="    ")]
        indent = "\n" + " " * (4 if sys.version_info >= (3, 13) else 8)  # newer compilers strip the common indentation
        cls.__doc__ = cls.__doc__ and cls.__doc__.replace("{options}", indent.join(lines))
        own = inspect.signature(cls.__init__)
        parameters = {name: p for name, p in own.parameters.items() if p.kind is not p.VAR_KEYWORD}
        for name in names:
            default = None if name in _DEFAULT_IS_NONE else False
            annotation = options.__annotations__[name].__forward_arg__
            parameters[name] = Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
        cls.__init__.__signature__ = own.replace(parameters=list(parameters.values()))
        return cls

    return decorate
