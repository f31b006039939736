"""Extragradient with a vanishing stabilizer and a growing penalty."""

from __future__ import annotations

from typing import Any

from torch import Tensor
from typing_extensions import Unpack

from .._common.inputs import choice, number
from ..operators import Operator, Penalized
from ..operators._autograd.registry import role_of
from .core.base import Params
from .core.evaluator import Evaluator
from .core.extrapolating import Extrapolating
from .core.group import Group
from .core.options import Options, spelled_out


@spelled_out(Options)
class RegularizedExtragradient(Extrapolating):
    """Extragradient on g(v) + A_k grad Pen(v) + a_k v, which converges to the solution of least norm::

        u  = prox(v, b_k [g(v) + A_k grad Pen(v) + a_k v])
        v+ = prox(v, b_k [g(u) + A_k grad Pen(u) + a_k u])

    At step k = 0, 1, ... the schedules are ``a_k = alpha (k + 1)^-alpha_decay``, ``b_k = lr (k + 1)^-lr_decay`` and,
    for a ``Penalized`` operator, ``A_k = weight (k + 1)^penalty_growth``, which is written to its ``weight``. The
    defaults meet the theorem's conditions, and exponents that break them are refused. ``lr`` has to be below 1 / L for
    the whole field at k = 0.

    ``stabilizer="coupled"`` is the scheme as Xu Minchuan's thesis prints it, with G(v, w) the gradient of phi in w::

        u  = prox(v, b_k [G(v, v) + A_k grad Pen(v)])
        v+ = prox(v, b_k [G(v, u) + A_k grad Pen(u) - 2 a_k (v - u)])

    That one does **not** select the least-norm solution, and does not converge on a rotation.

    Args:
        params: an operator, a module, parameters, or groups of them.
        lr: the first step size.
        stabilizer: ``"tikhonov"`` or ``"coupled"``.
        alpha: the first a_k. By default it is 1, or 0.1 with a penalty.
        alpha_decay: its exponent. By default it is 0.55, or 0.15 with a penalty.
        lr_decay: the step's exponent. By default it is 0.05, or 0.3 with a penalty.
        penalty_growth: the penalty's exponent, by default 0.3.
        {options}
    """

    _STATS = ("alpha", "step_size", "penalty")

    def __init__(
        self,
        params: Params,
        lr: float,
        stabilizer: str = "tikhonov",
        *,
        alpha: float | None = None,
        alpha_decay: float | None = None,
        lr_decay: float | None = None,
        penalty_growth: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(params, {"lr": lr}, **options)
        roles = [role_of(p) for group in self.param_groups for p in group["params"]]
        operators = {op for role in roles if role and isinstance(op := role.operator(), Operator)}
        if choice("stabilizer", stabilizer, ("tikhonov", "coupled")) == "coupled" and not operators:
            raise _no_bifunction()
        self._penalties = [module for op in operators for module in op.modules() if isinstance(module, Penalized)]
        defaults = (0.1, 0.15, 0.3, 0.3) if self._penalties else (1.0, 0.55, 0.05, 0.0)
        given = {"alpha": alpha, "alpha_decay": alpha_decay, "lr_decay": lr_decay, "penalty_growth": penalty_growth}
        schedule = {
            name: default if value is None else value for (name, value), default in zip(given.items(), defaults)
        }
        self._settings |= _checked(schedule, bool(self._penalties)) | {"stabilizer": stabilizer}
        self._settings["weights"] = [penalty.weight for penalty in self._penalties]
        self._schedule()

    def _schedule(self) -> None:
        """Set the values for the coming step."""
        settings, k = self._settings, self._run["steps"] + 1
        for penalty, weight in zip(self._penalties, settings["weights"]):
            penalty.weight = weight * k ** settings["penalty_growth"]
        self._run.update(
            alpha=settings["alpha"] * k ** -settings["alpha_decay"],
            step_size=float(self.param_groups[0]["lr"]) * k ** -settings["lr_decay"],
            penalty=self._penalties[0].weight if self._penalties else 0.0,
        )

    def _move(self, group: Group, origin: list[Tensor] | None) -> None:
        grads, alpha = group.grads(), group.sign * self._run["alpha"]
        if self._settings["stabilizer"] == "tikhonov":
            grads = group.plus(grads, group.params, alpha)
        elif origin is not None:
            grads = group.plus(grads, group.plus(origin, group.params, -1), -2 * alpha)
        group.descend(grads, group.lr * (self._run["steps"] + 1) ** -self._settings["lr_decay"], origin)

    def _after_step(self) -> None:
        super()._after_step()
        self._schedule()

    def _resume(self, pending: dict[str, Any] | None) -> None:
        super()._resume(pending)
        self._schedule()

    def _look_ahead(self, evaluate: Evaluator) -> None:
        super()._look_ahead(evaluate)
        if self._settings["stabilizer"] == "coupled" and evaluate.call.operator is None:
            raise _no_bifunction()

    def _anchor(self, evaluate: Evaluator) -> list[Tensor] | None:
        if self._settings["stabilizer"] != "coupled":
            return None
        start = {p: x for group in self._moved for p, x in zip(group.params, self._start(group))}
        return [start.get(variable, variable.detach()) for variable in evaluate.call.operator.variables()]


def _checked(schedule: dict[str, float], penalized: bool) -> dict[str, float]:
    """The schedule, if a_k, b_k -> 0, A_k -> infinity, and they change slowly enough for the iterates to follow."""
    for name, value in schedule.items():
        if number(name, value) < 0 or (value == 0 and name in ("alpha", "alpha_decay")):
            raise ValueError(
                f"{name} is {value:g}, which gives the schedule the wrong sign: the stabilizer must be positive and "
                "shrink, the step must not grow, and the penalty must not shrink. Pass a positive number."
            )
    a, b, growth = schedule["alpha_decay"], schedule["lr_decay"], schedule["penalty_growth"]
    if growth and not penalized:
        raise ValueError("penalty_growth is given, but there is no penalty. Pass a Penalized operator as params.")
    conditions = {"alpha_decay + lr_decay < 1": a + b < 1}
    if penalized:
        conditions = {
            "penalty_growth > alpha_decay": growth > a,
            "lr_decay >= penalty_growth": b >= growth,
            "penalty_growth + 2 alpha_decay + lr_decay < 1": growth + 2 * a + b < 1,
        }
    for condition, met in conditions.items():
        if not met:
            raise ValueError(f"The schedule {schedule} need not converge. Choose exponents with {condition}.")
    return {name: float(value) for name, value in schedule.items()}


def _no_bifunction() -> ValueError:
    return ValueError(
        "stabilizer='coupled' needs an operator's bifunction, which a plain closure and the split form do not give. "
        "Pass an Operator as params and step with op.closure(), or use stabilizer='tikhonov'."
    )
