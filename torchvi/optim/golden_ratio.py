"""Malitsky's adaptive golden ratio algorithm."""

from __future__ import annotations

import math

from typing_extensions import Unpack

from .._common.inputs import number
from .core.base import Optimizer, Params
from .core.evaluator import Evaluator
from .core.flat import Flat, norm
from .core.options import Options, spelled_out

_MAX_STEP = 1e30


@spelled_out(Options)
class GoldenRatio(Optimizer):
    """The adaptive golden ratio algorithm (Malitsky, 2020): one evaluation a step, and no line search::

        s   = min((1 / phi + 1 / phi^2) s-,  phi theta / (4 s-) |x - x-|^2 / |g(x) - g(x-)|^2)
        bar = ((phi - 1) x + bar) / phi
        x+  = prox(bar, s g(x));  theta = phi s / s-

    It converges if g is monotone and locally Lipschitz. The first step is a short one that measures the field's slope.
    The geometry is always Euclidean.

    Args:
        params: an operator, a module, parameters, or groups of them.
        lr: a multiplier: a group's step is ``lr * s``.
        phi: a number between 1 and the golden ratio. A smaller one lets the step grow faster.
        {options}
    """

    _reevaluates = False
    _backs_off = True
    _PRECISE_STATE = ("bar", "previous", "previous_field")
    _STATS = ("step_size",)

    def __init__(self, params: Params, lr: float = 1.0, phi: float = 1.5, **options: Unpack[Options]) -> None:
        super().__init__(params, {"lr": lr}, **options)
        self._settings["phi"] = number("phi", phi, above=1, below=1.6180340)
        self._run.update(step_size=0.0, theta=0.0)

    def _step(self, evaluate: Evaluator) -> None:
        evaluate()
        groups = [group for group in self._groups() if group.lr]
        if not groups:
            return
        space, phi, last, theta = Flat(groups), self._settings["phi"], self._run["step_size"], self._run["theta"]
        x, g, metric = space.read(), space.finite_field(), space.lr.sqrt()
        motion = norm((x - space.recall(self.state, "previous", x)) / metric)
        change = norm((g - space.recall(self.state, "previous_field", g)) * metric)
        ratio = motion / change if motion and change else math.inf
        reach = max(norm(x), 1.0) / (norm(space.lr * g) or 1.0)  # the step that would move x by its own size
        if last == 0:
            step, bar = max(1e-3, math.sqrt(space.eps)) * reach, x
        else:
            if theta == 0:  # the second step: start the recursion from the measured slope
                last, theta = min(phi / 2 * ratio, reach), 1.0
            growth = (1 / phi + 1 / phi**2) * last
            step = min(growth, phi * theta / (4 * last) * ratio * ratio, reach / space.eps, _MAX_STEP)
            step = max(step, 1 / _MAX_STEP)
            bar, theta = x.lerp(space.recall(self.state, "bar", x), 1 / phi), phi * step / last
            space.store(self.state, bar=bar)
        space.write(space.prox(bar, g, step * space.lr, euclidean=True))
        space.store(self.state, previous=x, previous_field=g)
        self._run.update(step_size=step, theta=theta)
