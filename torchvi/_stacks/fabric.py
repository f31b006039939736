"""Lightning Fabric. Its wrappers carry all that is needed, so there is no look at the call stack.

In float16 its wrapper takes no closure. The split form works through it, and a closure goes to the optimizer itself,
with ``scaler=``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

from torch import Tensor

from .engine import run_backward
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


def backward(loss: Tensor, retain_graph: bool, inputs: Sequence[Tensor] | None) -> None:
    """``loss.backward(...)``, in a way that Fabric's modules accept.

    In mixed precision they refuse a backward pass outside ``Fabric.backward``, lest the loss go unscaled. An operator
    scales its own losses, so that method is run here with a strategy that only differentiates.
    """
    kinds = imported("Fabric", "lightning.fabric.fabric", "lightning_fabric.fabric")
    if not kinds:
        return run_backward(loss, retain_graph, inputs)
    run = partial(run_backward, loss, retain_graph, inputs)
    for kind in kinds:
        run = partial(_through, kind, run, loss)
    run()


def _through(fabric: Any, run: Callable[..., None], loss: Tensor) -> None:
    fabric.backward(SimpleNamespace(_strategy=SimpleNamespace(backward=lambda *_: run())), loss)
