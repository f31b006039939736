"""Why a run stopped short, and what to try."""

from __future__ import annotations

import copy

import torch
from torch import Tensor

from ...domains.convex import minimize
from ...domains.product import precise
from ...operators.base import visiting
from ...operators.matrix import payoffs
from ...operators.view import Violation
from ..linalg.probe import probe
from .problem import Problem
from .randomness import is_biased

_BIAS_DRAWS = 200  # enough to show a bias of a fifth of the noise's size

_ADVICE = {
    "max_steps": "it reached max_steps. Raise max_steps or tol, or call solve again to go on from here.",
    "max_seconds": "it ran out of time. Raise max_seconds or tol, or call solve again to go on from here.",
    "diverged": (
        "the iterates diverged. The problem may have no solution or not be monotone, or an optimizer's lr is too "
        "large. Check the field's sign, bound the domain, or lower lr."
    ),
    "precision": "tol is below the precision that {dtype} gives this problem. Raise tol, {remedy}.",
    "noise": "the oracle's noise has a bias, which sets a floor that averaging cannot lower. Raise tol, or remove it.",
    "random": (
        "the field is random: it differs between calls at one point, as with dropout or sampling. The point is an "
        "average, and its error only an estimate. For a certified answer, call .eval() on modules and draw samples "
        "outside the function."
    ),
    "infeasible": (
        "the constraints appear infeasible: no point of the domain was found that meets them all. Check their signs "
        "(met when <= 0 or = 0), or relax them."
    ),
    "stalled": (
        "it stalled. The iterates may be cycling because the field is not monotone, the problem may have no "
        "solution, or the field may be discontinuous, random or badly scaled. Rescale the variables, or add a "
        "regularizing term; with your own optimizer, change lr."
    ),
    "selection": (
        "the regularization path did not settle, so the point may not be the one selected. Use float64, and check that "
        "the field is monotone."
    ),
}


def explain(status: str, problem: Problem, error: float, tol: float, steps: int) -> str:
    head = f"{problem.criterion} = {error:.3g} (tol = {tol:.3g}) after {steps} steps"
    if status == "converged":
        return f"Converged with {head}."
    dtype = problem.space.coarsest
    remedy = "or rescale the problem" if dtype == torch.float64 else "or build the problem in float64"
    advice = _ADVICE[status].format(dtype=dtype, remedy=remedy)
    if problem.noisy and status in ("max_steps", "max_seconds", "stalled"):
        advice += " Noise with zero mean is averaged away, by solve(op) or UniversalMirrorProx, as 1 / sqrt(steps)."
    return f"Did not converge, with {head}: {advice}"


def diagnose(problem: Problem, status: str, error: float, tol: float, travelled: bool) -> str:
    """A more telling status for a run that stopped at the operator's point. ``travelled``: its iterates went far."""
    if status == "max_seconds":
        return status
    if any(_is_infeasible(violation, tol) for violation in problem.view.constraints()):
        return "infeasible"
    if status != "stalled":
        return status
    if problem.noisy and is_biased(problem, problem.space.read(), _BIAS_DRAWS):
        return "noise"
    if error <= 100 * rounding_floor(problem, problem.space.read()):
        return "precision"
    return "diverged" if travelled and not problem.space.bounded() else status


def is_trustworthy(problem: Problem, error: float, tol: float) -> bool:
    """Whether ``error``, measured at the operator's point, is within ``tol`` by more than an accident of rounding."""
    space = problem.space
    if problem.is_custom or (error > 0 and (problem.measures_game or tol > space.eps**0.5 / 100)):
        return True
    if problem.game is not None and problem.measures_game:  # pure strategies are the only ones measured exactly
        row, column = (precise(variable.detach()) for variable in space.variables)
        size = (row * payoffs(precise(problem.game.payoff).abs(), row, column)[0]).sum(-1)
        pure = (row.amax(-1) == 1) & (column.amax(-1) == 1)
        return bool((pure | (torch.finfo(size.dtype).eps * size <= 2 * tol)).all())
    x = space.read()
    with visiting(space.variables):
        if not problem.error(space.project(x * (1 + space.eps * probe(x).sign()))) > 10 * tol:
            return True
    if space.coarsest == torch.float64:
        return False
    try:  # the point may be exact, which more digits can show
        again = Problem(copy.deepcopy(problem.op).double(), problem.criterion)
        return again.error(again.space.read()) <= tol
    except (RuntimeError, TypeError):  # the field holds tensors of its own dtype, or cannot be copied
        return False


def rounding_floor(problem: Problem, x: Tensor) -> float:
    """How far the criterion moves when the point and the field move by their rounding errors."""
    space = problem.space
    nudge = space.eps**0.5
    with visiting(space.variables):
        g = problem.field(x, exact=True)
        change = float((problem.field(x * (1 + nudge * probe(x).sign()), exact=True) - g).nan_to_num(0, 0, 0).norm())
    field_error = space.eps * float(g.norm()) + min(nudge * change, 1e-3 * change)
    if problem.criterion == "residual" or not space.bounded():
        return field_error + (0.0 if all(block.clamps for block in space.blocks) else space.eps * float(x.norm()))
    return field_error * space.diameter() + space.eps * float(g.norm() * x.norm())


def _is_infeasible(violation: Violation, tol: float) -> bool:
    """Whether the least violation of the constraints is above ``tol``. That is a proof for convex constraints only."""
    space = violation.space
    with visiting(space.variables):
        least, x = minimize(space, violation, space.read())
        again, _ = minimize(space, violation, x)
    return again > 0.99 * least and again**0.5 > max(tol, 1000 * space.eps * max(float(x.norm()), 1.0))
