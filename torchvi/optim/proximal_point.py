"""The proximal point method."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

from typing_extensions import Unpack

from .._common.errors import ConvergenceWarning
from .._common.inputs import count, number
from .core.evaluator import Evaluator
from .core.flat import flatten, norm
from .core.optimizer import Optimizer, Params
from .core.options import Options, spelled_out

_MARGIN = 0.9  # the share of the longest safe inner step that the line search accepts
_GROWTH = 1.05  # of the inner step after a success: slow, so that few trials fail
_LONGEST = 0.9  # an inner step of 1 would forget the current point
_SHORTEST = 1e-12  # the next step starts from at least this


@dataclass(frozen=True)
class _Settings:
    inner_tol: float
    max_inner_steps: int


@dataclass
class _Progress:
    inner_steps: int = 0
    inner_step_size: float = 0.5


@spelled_out(Options)
class ProximalPoint(Optimizer):
    """The implicit step (Rockafellar, 1976), which converges on a monotone field for any ``lr``::

        x+ = prox(x, lr g(x+))

    Each step is itself a small problem, with the field lr g(z) + z - x, and is solved by extragradient with a line
    search. That work grows with ``lr`` times the Lipschitz constant. The geometry is always Euclidean.

    Args:
        params: an operator, a module, parameters, or groups of them.
        lr: the step size.
        inner_tol: the factor by which the inner problem's residual has to shrink.
        max_inner_steps: the most trials for one step. Reaching it gives a warning.
        {options}
    """

    _handles_non_finite = True
    _STATS = ("inner_steps",)
    _settings: _Settings
    _progress: _Progress

    def __init__(
        self,
        params: Params,
        lr: float,
        inner_tol: float = 1e-6,
        max_inner_steps: int = 1000,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(params, {"lr": lr}, **options)
        self._settings = _Settings(
            inner_tol=number("inner_tol", inner_tol, above=0, below=1),
            max_inner_steps=count("max_inner_steps", max_inner_steps),
        )
        self._progress = _Progress()

    def _step(self, evaluate: Evaluator) -> None:
        evaluate()
        space = flatten(self._groups(unused=True), self._snapshot)
        if space is None:
            return
        step = self._progress.inner_step_size
        target = None
        z = x = space.read()
        lr = space.lr
        g = space.finite_field()
        for _ in range(self._settings.max_inner_steps):
            centre = z.lerp(x, step)  # the term z - x is taken implicitly
            y = space.prox(centre, g, step * lr, euclidean=True)
            motion = norm(y - z)
            solved = target is not None and motion <= step * target
            if solved or motion <= 4 * space.eps * norm(z * (y != z)):  # or only rounding is left
                break
            self._progress.inner_steps += 1
            gy = space.field_at(y, evaluate)
            if not step * norm(lr * (gy - g)) <= _MARGIN * (1 - step) * motion:
                step /= 2
                continue
            target = target or max(self._settings.inner_tol, 16 * space.eps) * motion / step
            new = space.prox(centre, gy, step * lr, euclidean=True)
            g_new = space.field_at(new, evaluate)
            if g_new.isfinite().all():
                z = new
                g = g_new
                step = min(_GROWTH * step, _LONGEST)
            else:
                step /= 2
        else:
            warnings.warn(
                "ProximalPoint's inner solve stopped at max_inner_steps, so the step is less exact than inner_tol. "
                "Lower lr, or raise max_inner_steps or inner_tol.",
                ConvergenceWarning,
                stacklevel=2,
            )
        space.write(z)
        self._progress.inner_step_size = max(step, _SHORTEST)
