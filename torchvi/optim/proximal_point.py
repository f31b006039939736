"""The proximal point method."""

from __future__ import annotations

import warnings

from typing_extensions import Unpack

from .._common.errors import ConvergenceWarning
from .._common.inputs import count, number
from .core.base import Optimizer, Params
from .core.evaluator import Evaluator
from .core.flat import norm
from .core.options import Options, spelled_out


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

    _backs_off = True
    _STATS = ("inner_steps",)

    def __init__(
        self,
        params: Params,
        lr: float,
        inner_tol: float = 1e-6,
        max_inner_steps: int = 1000,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(params, {"lr": lr}, **options)
        self._settings["inner_tol"] = number("inner_tol", inner_tol, above=0, below=1)
        self._settings["max_inner_steps"] = count("max_inner_steps", max_inner_steps)
        self._run.update(inner_steps=0, inner_step_size=0.5)

    def _step(self, evaluate: Evaluator) -> None:
        evaluate()
        if (space := self._flat()) is None:
            return
        step, target = self._run["inner_step_size"], None
        z = x = space.read()
        lr, g = space.lr, space.finite_field()
        for _ in range(self._settings["max_inner_steps"]):
            centre = z.lerp(x, step)  # the term z - x is taken implicitly
            y = space.prox(centre, g, step * lr, euclidean=True)
            motion = norm(y - z)
            if target is not None and motion <= step * target or motion <= 4 * space.eps * norm(z * (y != z)):
                break
            self._run["inner_steps"] += 1
            gy = space.field_at(y, evaluate)
            if not step * norm(lr * (gy - g)) <= 0.9 * (1 - step) * motion:
                step /= 2
                continue
            target = target or max(self._settings["inner_tol"], 16 * space.eps) * motion / step
            new = space.prox(centre, gy, step * lr, euclidean=True)
            g_new = space.field_at(new, evaluate)
            if g_new.isfinite().all():
                z, g, step = new, g_new, min(1.05 * step, 0.9)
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
        self._run["inner_step_size"] = max(step, 1e-12)
