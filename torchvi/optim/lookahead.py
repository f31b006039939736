"""Slow weights, to which a fast optimizer returns."""

from __future__ import annotations

from typing import Any

import torch
from torch.nn.parameter import is_lazy

from .._common.inputs import count, number
from .core.adapter import adapted
from .core.evaluator import Closure
from .core.wrapping import Wrapping


class Lookahead(Wrapping):
    """Lookahead for games (Chavdarova et al., 2021), which cuts across the cycles of any optimizer::

        after every k steps:  slow = slow + alpha (fast - slow);  fast = slow

    All the players have to go back at the same moment, so wrap one optimizer that holds them all, or an
    ``Alternating``. torch's optimizers are projected onto an operator's domains after each step.

    Args:
        optimizer: the fast one, ours or torch's. ``step`` needs a closure only if that does.
        k: the steps between returns.
        alpha: the share of the way to the fast weights, above 0 and at most 1.

    Example:
        >>> op = vi.Saddle(lambda u, v: u * v, 1.0, 1.0)
        >>> opt = vi.optim.Lookahead(vi.optim.ProjectedGradient(op, lr=0.2), k=10)
        >>> for _ in range(200):
        ...     _ = opt.step(op.closure())
        >>> vi.criteria.residual(op) < 1e-3
        True
    """

    _BUFFERS = ("slow",)

    def __init__(self, optimizer: torch.optim.Optimizer, k: int = 5, alpha: float = 0.5) -> None:
        self._period = count("k", k)
        self._alpha = number("alpha", alpha, above=0)
        if self._alpha > 1:
            raise ValueError(f"alpha is {alpha:g}, which would leave the domain. Pass a number that is at most 1.")
        super().__init__([adapted("optimizer", optimizer)])

    def extrapolation(self, *, scaler: Any = None) -> None:
        """The first half of a step, if the fast optimizer can take one in two halves."""
        self._remember()
        self._split().extrapolation(scaler=scaler)

    def cancel_extrapolation(self) -> None:
        """Undo ``extrapolation()``."""
        self._split().cancel_extrapolation()

    def _split(self) -> Any:
        if not hasattr(self._inner[0], "extrapolation"):
            raise TypeError("The fast optimizer has no extrapolation(). Call step(), or wrap one like ExtraAdam.")
        return self._inner[0]

    def _arguments(self) -> dict[str, Any]:
        return {"_period": self._period, "_alpha": self._alpha}

    def _drive(self, closure: Closure | None, scaler: Any) -> tuple[Any, bool]:
        (fast,) = self._inner
        self._remember()
        before = fast._counts.steps
        result = fast.step(closure, scaler=scaler)
        moved = fast._counts.steps > before
        if moved and (self._counts.steps + 1) % self._period == 0:
            self._go_back()
        return result, moved

    def _remember(self) -> None:
        """The slow weights are where a period begins, so that they follow weights that the user has loaded."""
        if self._counts.steps % self._period or any(getattr(leaf, "_half", None) for leaf in self._leaves()):
            return
        for p in self._params():
            if p.requires_grad and not is_lazy(p):
                self.state[p]["slow"] = p.detach().clone()

    @torch.no_grad()
    def _go_back(self) -> None:
        for p in self._params():
            if "slow" in self.state.get(p, ()):
                p.copy_(self.state[p]["slow"].to(p).lerp(p, self._alpha))
        for leaf in self._leaves():
            leaf._parameters.reshard()
        torch.clear_autocast_cache()
