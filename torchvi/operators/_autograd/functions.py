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


def takes_more(fn: Callable[..., Any], count: int) -> bool:
    """Whether ``fn`` names ``count`` arguments and then asks for others. One with a default is not asked for."""
    try:
        parameters = list(inspect.signature(getattr(fn, "forward", fn)).parameters.values())
    except (TypeError, ValueError):
        return False
    if len(parameters) <= count:
        return False
    following = parameters[count]
    if following.default is not following.empty:
        return False
    return following.kind in (following.POSITIONAL_ONLY, following.POSITIONAL_OR_KEYWORD, following.VAR_POSITIONAL)


def call_with(label: str, fn: Callable[..., Any], players: Sequence[Any], batch: Sequence[Any]) -> Any:
    """``fn(*players, *batch)``, with a clear error if it takes another number of arguments."""
    try:
        return fn(*players, *batch)
    except TypeError:
        try:
            inspect.signature(getattr(fn, "forward", fn)).bind(*players, *batch)
        except TypeError as mismatch:
            raise TypeError(
                f"{label} cannot take {len(players)} player(s) and a batch of {len(batch)} ({mismatch}). Give it the "
                "players alone, or the players and all that op.closure(...) is given."
            ) from None
        raise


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
