"""Splits a batch, however it is nested, into micro-batches."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Mapping, MutableMapping
from operator import itemgetter
from typing import Any

import numpy as np
from torch import Tensor

from ..._common.inputs import count

MicroBatches = list[tuple[float, tuple[Any, ...]]]
"""Each one's share of the rows, and its arguments."""


def micro_batches(batch: tuple[Any, ...], chunks: int) -> MicroBatches:
    """At most ``chunks`` parts of nearly equal sizes. Anything that has no axis goes to each part as it is."""
    if type(chunks) is not int or chunks < 1:
        chunks = count("chunks", chunks)
    if chunks == 1:
        return [(1.0, batch)]
    arrays: list[Any] = []
    _mapped(arrays.append, batch)
    lengths = {len(array) for array in arrays}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            f"chunks={chunks} splits the batch's tensors along their first axis, but their lengths are "
            f"{sorted(lengths)}. Pass tensors with one row for each sample, and let the function hold any others."
        )
    rows = lengths.pop()
    chunks = min(chunks, len(arrays[0]))
    parts = [slice(rows * i // chunks, rows * (i + 1) // chunks) for i in range(chunks)]
    return [((part.stop - part.start) / rows, _mapped(itemgetter(part), batch)) for part in parts]


def _mapped(fn: Callable[[Any], Any], given: Any) -> Any:
    """``given`` with ``fn`` applied to each tensor and array that has an axis."""
    if isinstance(given, Tensor | np.ndarray):
        return fn(given) if given.ndim else given
    if isinstance(given, list | tuple):
        items = [_mapped(fn, item) for item in given]
        return type(given)(*items) if hasattr(given, "_fields") else type(given)(items)
    if isinstance(given, Mapping):
        result = copy.copy(given) if isinstance(given, MutableMapping) else {}
        result.update({key: _mapped(fn, item) for key, item in given.items()})
        return result
    if dataclasses.is_dataclass(given) and not isinstance(given, type):
        record = copy.copy(given)
        for field in dataclasses.fields(given):
            object.__setattr__(record, field.name, _mapped(fn, getattr(given, field.name)))  # it may be frozen
        return record
    return given
