"""The keywords that all optimizers share, and how they get into each one's ``help()``."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterable
from typing import Any, TypedDict

from torch import nn

from ...domains import Domain
from ...domains.regularizers import Regularizer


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


_MEANINGS = {
    "maximize": "whether to ascend. Like ``lr``, ``domain`` and ``regularizer``, it can be set for each group.",
    "domain": "the set that each tensor stays in, such as ``Box(-1, 1)``. An operator's players bring their own.",
    "regularizer": "an ``L1`` or ``Hinge`` term on each tensor, applied by an exact prox step.",
    "average": "``True`` to keep the average of the iterates for ``averaged()``, or a moving average's decay.",
    "resample": "whether each evaluation of a step gets new random draws. By default they all get the same.",
    "check_finite": "whether to raise ``NonFiniteError`` at a NaN or infinite field. Some methods always do.",
    "modules": "the networks whose BatchNorm statistics should advance once a step, if ``params`` does not show them.",
    "decoupled_weight_decay": "whether to shrink the weights as AdamW does, in place of adding to the gradient.",
    "foreach": "whether to use torch's list kernels in place of the fused one.",
    "fused": "whether to use torch's fused kernel. By default it is used wherever it can be.",
}


def spell_out(cls: Any) -> None:
    """Replace ``**options`` by the keywords that the class's docstring lists for it, there and in its signature."""
    if (line := re.search(r"^( *)\*\*options: ([\w,\s]+)\.$", cls.__doc__ or "", re.MULTILINE)) is None:
        return
    names = re.findall(r"\w+", line[2])
    cls.__doc__ = cls.__doc__.replace(line[0], "\n".join(f"{line[1]}{name}: {_MEANINGS[name]}" for name in names))
    own = inspect.signature(cls.__init__)
    parameters = {name: p for name, p in own.parameters.items() if p.kind is not p.VAR_KEYWORD}
    for base in cls.__mro__[1:]:
        inherited = inspect.signature(base.__init__).parameters
        parameters |= {name: inherited[name] for name in names if name in inherited and name not in parameters}
    cls.__init__.__signature__ = own.replace(parameters=list(parameters.values()))
