"""Calls of the user's functions, however they are written."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


def warn_of_order(label: str, fn: Callable[..., Any], names: Sequence[str]) -> None:
    """Warn if ``fn`` has an argument with a player's name in another player's place."""
    try:
        arguments = list(inspect.signature(getattr(fn, "forward", fn)).parameters)[: len(names)]
    except (TypeError, ValueError):  # a built-in function may have no signature
        return
    if any(argument in names and argument != name for argument, name in zip(arguments, names)):
        warnings.warn(
            f"{label} takes {arguments}, but the players are in the order {list(names)}, and are passed by position. "
            "Put the dict of players and the function's arguments in the same order.",
            UserWarning,
            stacklevel=3,
        )


def call_field(fn: Callable[..., Any], x: Tensor, batch: Sequence[Any], in_numpy: bool) -> tuple[Any, bool]:
    """``fn(x, *batch)`` as tensors, and whether ``fn`` turned out to need ``x`` as a NumPy array."""
    if not in_numpy:
        try:
            return _as_tensor(fn(x, *batch)), False
        except (RuntimeError, TypeError, AttributeError, ValueError) as error:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    result = fn(x.detach().cpu().numpy().copy(), *batch)
            except Exception:
                result = None
            if not _is_numpy(result):
                raise error from None
            return _as_tensor(result), True
    return _as_tensor(fn(x.detach().cpu().numpy().copy(), *batch)), True


def _is_numpy(result: Any) -> bool:
    if isinstance(result, list | tuple):
        return bool(result) and all(isinstance(item, float | np.floating) for item in result)
    return isinstance(result, np.ndarray | np.floating)


def _as_tensor(result: Any) -> Any:
    return result if isinstance(result, Tensor) or not _is_numpy(result) else torch.from_numpy(np.array(result))
