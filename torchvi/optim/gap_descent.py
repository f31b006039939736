"""Descent on the regularized gap function."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor
from typing_extensions import Unpack

from .._common.inputs import number
from ..operators import Operator
from ..operators._views.bifunction import Bifunction
from ..operators._views.members import is_linear
from .core.evaluator import Closure, Evaluator
from .core.flat import Flat, norm
from .core.optimizer import Optimizer
from .core.options import Options, spelled_out

_MAX_TRIALS = 60  # at the default gamma, the step is then below float64's precision


@dataclass(frozen=True)
class _Settings:
    power: float
    delta: float
    beta: float
    gamma: float
    shrink: float | None


@dataclass
class _Progress:
    eps: float
    gap: float = math.inf
    backtracks: int = 0
    step_size: float = 0.0


@spelled_out(Options, without="maximize")
class GapDescent(Optimizer):
    """Pinyagina's descent (2012) on mu, the gap function of the problem regularized by ``eps |u|^power``::

        d  = v(u) - u, where v(u) attains mu(u)
        t  = the largest of 1, gamma, gamma^2, ... with mu(u + t d) - mu(u) <= -t beta eps 2^(2 - power) |d|^power
        u+ = u + t d

    By default ``eps`` is fixed (Method 1), and the iterates converge to the regularized problem's solution. With
    ``shrink`` in (0, 1), ``eps`` is multiplied by it whenever ``mu <= eps^(1 + delta)`` (Method 2), and they converge
    to the least-norm solution. See ``torchvi.criteria.regularized_gap`` for mu.

    ``step()`` uses ``op.closure()`` by default. If no t passes, as at the limit of precision, the point stays put.

    Args:
        op: an operator with a monotone bifunction, such as a ``Field`` or an ``Equilibrium``.
        eps: the weight of the regularizing term.
        power: its exponent, at least 2.
        shrink: the factor for ``eps``, or ``None`` to keep it fixed.
        delta: sets how small the gap has to be before ``eps`` shrinks.
        beta: the share of the promised descent that a step has to achieve.
        gamma: the factor by which a failed step is shortened.
        lr: the first t tried, at most 1.
        {options}
    """

    _handles_non_finite = True
    _STATS = ("gap", "eps", "backtracks", "step_size")
    _settings: _Settings
    _progress: _Progress

    def __init__(
        self,
        op: Operator,
        eps: float,
        power: float = 2.0,
        *,
        shrink: float | None = None,
        delta: float = 1.0,
        beta: float = 0.5,
        gamma: float = 0.5,
        lr: float = 1.0,
        **options: Unpack[Options],
    ) -> None:
        if not isinstance(op, Operator):
            raise TypeError(
                "op is not an Operator, and GapDescent needs an operator's bifunction. Write the problem as a "
                "torchvi.Field or torchvi.Equilibrium and pass that, not its parameters."
            )
        if options.get("maximize"):
            raise ValueError("maximize has no meaning for a bifunction. Negate the operator's function instead.")
        super().__init__(op, {"lr": lr}, **options)
        self._op = op
        self._settings = _Settings(
            power=number("power", power, at_least=2),
            delta=number("delta", delta, above=0),
            beta=number("beta", beta, above=0, below=1),
            gamma=number("gamma", gamma, above=0, below=1),
            shrink=None if shrink is None else number("shrink", shrink, above=0, below=1),
        )
        self._progress = _Progress(number("eps", eps, above=0))

    def _checked_closure(self, closure: Closure | None) -> Closure | None:
        return super()._checked_closure(closure or self._op.closure())

    def _step(self, evaluate: Evaluator) -> None:
        settings = self._settings
        progress = self._progress
        eps = progress.eps
        power = settings.power
        evaluate()
        groups = self._groups(unused=True)
        self._snapshot.save(groups)
        space = Flat(groups)
        bifunction = self._bifunction(space, evaluate)
        u = space.read()
        gap, v = bifunction.regularized_gap(u, space.finite_field(), eps, power)
        d = v - u
        slope = settings.beta * eps * 2 ** (2 - power) * norm(d) ** power
        t = min(1.0, float(space.lr.max()))
        for _ in range(_MAX_TRIALS):
            if not gap > 0 or t * norm(d) <= space.eps * norm(u * (d != 0)):
                break
            new = u + t * d
            g = space.field_at(new, evaluate)
            new_gap = bifunction.regularized_gap(new, g, eps, power)[0] if g.isfinite().all() else math.inf
            if new_gap - gap <= -t * slope:
                u = new
                gap = new_gap
                progress.step_size = t
                break
            t *= settings.gamma
            progress.backtracks += 1
        space.write(u)
        progress.gap = gap
        if settings.shrink and gap <= eps ** (1 + settings.delta):
            progress.eps = max(eps * settings.shrink, min(eps, space.eps))

    def _bifunction(self, space: Flat, evaluate: Evaluator) -> Bifunction:
        def anchored(anchor: list[Tensor]) -> tuple[float, Tensor]:
            value = evaluate(anchor).value
            if value is None:
                raise ValueError("closure does not reach the operator's bifunction. Build it from op.closure().")
            return float(value), space.field()

        return Bifunction(space, None if is_linear(self._op) else anchored)
