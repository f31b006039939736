"""What the caller of a closure asks of the operators and noise inside it, and what they report back.

A closure takes no arguments and may be wrapped many times, so this travels beside it in a context variable.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .roles import Slot


@dataclass(slots=True)
class Call:
    """One evaluation of a field. Use it as a context manager around the closure."""

    exact: bool = False  # leave out the noise of inexact oracles
    all_rows: bool = False  # take a finite sum over all its rows, as ``exact`` does too
    shared: dict[int, Any] | None = None  # the rows and errors that a step's evaluations share, by who drew them
    moving: Collection[int] | None = None  # in a turn, the ids of the variables whose field is wanted
    redirect: Any = None  # in a call at another point, what stands between the user's code and the variables
    differentiable: bool = False  # keep the field's graph
    stepping: bool = False  # one of torchvi's optimizers is calling, and decides on the scaler
    share: float = 1.0  # of the batch, if this is one micro-batch of several
    plain: bool = False  # the graph is known to hold only torch's own operations
    scaler: Any = None  # a gradient scaler, whose scale the gradients are to carry
    anchor: list[Tensor] | None = None  # v, to get the gradient of phi(v, w) in w in place of the field
    slots: dict[int, tuple[Any, list[Slot]]] | None = None  # the players by operator, for as long as they stay the same
    before_noise: Callable[[Any], None] | None = None

    operator: Any = None  # the operator whose closure ran
    batch: tuple[Any, ...] = ()  # what that closure was given
    samples: list[int] = field(default_factory=list)  # the number of rows that each finite sum was taken over
    sampled: bool = False  # one of them was a minibatch
    losses: dict[str, Tensor] | None = None  # that operator's, by name
    foreign: bool = False  # the graph held an operation written in Python
    value: Tensor | None = None  # phi(v, w) under an anchor, up to a term in v alone
    errors: list[Tensor] = field(default_factory=list)  # the norm of each error that noise added
    noise: dict[Tensor, Tensor] | None = None  # if the caller passes a dict: the error added to each variable's field

    _tokens: list[Any] = field(default_factory=list)

    def __enter__(self) -> Call:
        self._tokens.append(_current.set(self))
        return self

    def __exit__(self, *exception: object) -> None:
        _current.reset(self._tokens.pop())

    @contextmanager
    def covering(self, share: float) -> Iterator[None]:
        """Evaluate one micro-batch, which is that ``share`` of the whole."""
        whole = self.share
        self.share = whole * share
        try:
            with self:
                yield
        finally:
            self.share = whole


_current: ContextVar[Call | None] = ContextVar("torchvi_call", default=None)


def current_call() -> Call:
    """The evaluation under way, or a plain one."""
    return _current.get() or Call()


class Fields:
    """Counts the fields that operators have handed out, so that an optimizer can tell if its gradients may be one."""

    given = 0


def mark_unscaled(grad: Tensor) -> None:
    """Record that an operator, which knew of no gradient scaler, has left this gradient with no scale."""
    vars(grad)["_torchvi_unscaled"] = True


def is_unscaled(grad: Tensor | None) -> bool:
    """Whether ``mark_unscaled`` has seen ``grad``. One from the user's own ``backward`` may carry a scale."""
    return hasattr(grad, "_torchvi_unscaled")
