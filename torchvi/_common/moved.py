"""Keeps old pickles loading. A pickle names a class by the module that it was in when it was saved."""

import sys
from importlib import import_module

_MODULES = {  # the old path, and today's
    "_errors": "_common.errors",
    "_progress": "_common.progress",
    "_replay": "_common.replay",
    "operators.extensive": "operators.finite.extensive",
    "operators.matrix": "operators.finite.matrix",
    "operators.normal_form": "operators.finite.normal_form",
    "operators.tangents": "operators._views.tangents",
    "optim.core.orthogonal": "optim.relative.orthogonal",
    "optim.core.rate_warning": "optim.relative.rate_warning",
    "optim.core.scales": "optim.relative.scales",
    "optim.core.roster": "optim.core.old_pickles",
}
_RECORDS = ("anchored_extragradient", "golden_ratio", "proximal_point")  # these kept their numbers in a ``_Progress``


class Record:
    """Stands for a dataclass that is gone, and takes the attributes that were pickled."""


def restore_old_paths() -> None:
    for name in _RECORDS:
        vars(import_module(f"torchvi.optim.{name}"))["_Progress"] = Record
    for old, new in _MODULES.items():
        module = import_module(f"torchvi.{new}")
        sys.modules[f"torchvi.{old}"] = module
        parent, _, name = f"torchvi.{old}".rpartition(".")
        setattr(sys.modules[parent], name, module)
