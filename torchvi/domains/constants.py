"""The module under sets and regularizers, which carries their tensors through ``.to()`` and checkpoints."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn


class Constants(nn.Module):
    """A module whose tensor attributes are all buffers. Subclasses need not call ``super().__init__()``."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        self = super().__new__(cls)
        nn.Module.__init__(self)
        return self

    def __init__(self) -> None:
        pass

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, Tensor):
            self.__dict__.pop(name, None)
            self.register_buffer(name, value)
        else:
            if value is not None:
                self._buffers.pop(name, None)
            super().__setattr__(name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        """Lists became float64 without the user's asking, so they narrow to float32 on a device that has none."""

        def converted(buffer: Tensor) -> Tensor:
            try:
                return fn(buffer)
            except TypeError:
                if buffer.dtype != torch.float64:
                    raise
                return fn(buffer.float())

        return super()._apply(converted, *args, **kwargs)

    def _constants(self) -> dict[str, Any]:
        """The public numbers, strings and tensors that define this object."""
        plain = {k: v for k, v in vars(self).items() if type(v) in (int, float, str) and not k.startswith("_")}
        return {**plain, **{k: v.detach() for k, v in self._buffers.items() if v is not None}}

    def _describe(self, fully: bool = False) -> dict[str, Any]:
        """A record for checkpoints: the class and the constants. A user's class may change, so only its name."""
        built_in = type(self).__module__.startswith("torchvi.")
        return {"type": type(self).__name__, "constants": self._constants() if built_in or fully else {}}

    def _matches(self, description: dict[str, Any], fully: bool = False) -> bool:
        """Whether ``description`` is of an equal object, up to a conversion to float32."""
        mine = self._describe(fully)
        return description["type"] == mine["type"] and _all_equal(mine["constants"], description["constants"])

    def _same_as(self, other: Constants) -> bool:
        """Like ``_matches``, for a live object, which shows a user's constants too."""
        return self is other or (type(self) is type(other) and _all_equal(self._constants(), other._constants()))

    def _fingerprint(self) -> list[Any]:
        tensors = [(id(v), v.is_inference() or v._version) for v in self._buffers.values() if v is not None]
        return [id(self), *tensors, *(v for v in vars(self).values() if type(v) in (int, float))]

    def _check(self, x: Tensor) -> None:
        """Raise unless the tensors fit a variable like ``x``."""
        for name, value in self._buffers.items():
            if value is None:
                continue
            try:
                torch.broadcast_to(value, x.shape)
            except RuntimeError:
                raise ValueError(
                    f"{type(self).__name__}'s {name} has shape {tuple(value.shape)}, which does not broadcast to "
                    f"the variable's shape {tuple(x.shape)}. Reshape {name}."
                ) from None

    def extra_repr(self) -> str:
        return ", ".join(
            f"{name}=<tensor {tuple(value.shape)}>" if isinstance(value, Tensor) else f"{name}={value!r}"
            for name, value in self._constants().items()
        )


def _all_equal(mine: dict[str, Any], theirs: dict[str, Any]) -> bool:
    return mine.keys() == theirs.keys() and all(_equal(mine[name], theirs[name]) for name in mine)


def _equal(a: Any, b: Any) -> bool:
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return torch.equal(a.float().cpu(), b.float().cpu())
    return type(a) is type(b) and a == b
