"""Malitsky's adaptive golden ratio algorithm."""

from __future__ import annotations

import math
from dataclasses import dataclass

from typing_extensions import Unpack

from .._common.inputs import number
from .core.checkpoint import InitialState
from .core.evaluator import Evaluator
from .core.flat import Flat, norm
from .core.group import Group, precise_zeros
from .core.optimizer import Optimizer, Params
from .core.options import Options, spelled_out

_MAX_STEP = 1e30  # finite in float32
_FIRST_MOVE = 1e-3  # as a share of x: short enough to measure a slope, and far above rounding


@dataclass(frozen=True)
class _Settings:
    phi: float


@dataclass
class _Progress:
    step_size: float = 0.0  # 0 before the first step
    theta: float = 0.0  # 0 before the second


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
    _handles_non_finite = True
    _STATS = ("step_size",)
    _settings: _Settings
    _progress: _Progress

    def __init__(self, params: Params, lr: float = 1.0, phi: float = 1.5, **options: Unpack[Options]) -> None:
        super().__init__(params, {"lr": lr}, **options)
        self._settings = _Settings(number("phi", phi, above=1, below=1.6180340))
        self._progress = _Progress()

    def _step(self, evaluate: Evaluator) -> None:
        evaluate()
        groups = [group for group in self._groups() if group.lr]
        if not groups:
            return
        space = Flat(groups)
        phi = self._settings.phi
        last = self._progress.step_size
        theta = self._progress.theta
        x = space.read()
        g = space.finite_field()
        metric = space.lr.sqrt()
        motion = norm((x - space.recall(self.state, "previous", x)) / metric)
        change = norm((g - space.recall(self.state, "previous_field", g)) * metric)
        ratio = motion / change if motion and change else math.inf
        reach = max(norm(x), 1.0) / (norm(space.lr * g) or 1.0)  # the step that would move x by its own size
        if last == 0:
            step = max(_FIRST_MOVE, math.sqrt(space.eps)) * reach
            bar = x
        else:
            if theta == 0:  # the second step: start the recursion from the measured slope
                last = min(phi / 2 * ratio, reach)
                theta = 1.0
            growth = (1 / phi + 1 / phi**2) * last
            step = min(growth, phi * theta / (4 * last) * ratio * ratio, reach / space.eps, _MAX_STEP)
            step = max(step, 1 / _MAX_STEP)
            bar = x.lerp(space.recall(self.state, "bar", x), 1 / phi)
            theta = phi * step / last
            space.store(self.state, bar=bar)
        space.write(space.prox(bar, g, step * space.lr, euclidean=True))
        space.store(self.state, previous=x, previous_field=g)
        self._progress = _Progress(step, theta)

    def _initial_state(self, group: Group) -> InitialState:
        return dict.fromkeys(("bar", "previous", "previous_field"), precise_zeros)
