"""Lightning Fabric. Its wrappers carry all that is needed, so there is no look at the call stack.

In float16 its wrapper takes no closure. The split form works through it, and a closure goes to the optimizer itself,
with ``scaler=``.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from .wrappers import imported


def wrapper_scaler(wrapper: Any) -> Any:
    """The scaler of Fabric's wrapper around an optimizer or a module."""
    strategy = vars(wrapper).get("_strategy")
    if "DeepSpeed" in type(strategy).__name__:
        raise RuntimeError(
            "DeepSpeed keeps the gradients to itself, so an operator cannot take its field. Use the ddp strategy, or "
            "shard the model with fully_shard."
        )
    precision = getattr(strategy, "precision", vars(wrapper).get("_precision"))  # an older module has only the second
    return getattr(precision, "scaler", None)


def backward(loss: Tensor, **options: Any) -> None:
    """``loss.backward(**options)``, in a way that Fabric's modules accept.

    In mixed precision they refuse a backward pass outside ``Fabric.backward``, lest the loss go unscaled. An operator
    scales its own losses, so that method is run here with a strategy that only differentiates.
    """
    run: Callable[..., None] = lambda *_: torch.autograd.backward(loss, **options)  # noqa: E731
    for kind in imported("Fabric", "lightning.fabric.fabric", "lightning_fabric.fabric"):
        run = partial(_through, kind, run, loss)
    run()


def _through(fabric: Any, run: Callable[..., None], loss: Tensor, *_: Any) -> None:
    fabric.backward(SimpleNamespace(_strategy=SimpleNamespace(backward=run)), loss)
