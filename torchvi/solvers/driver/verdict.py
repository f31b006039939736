"""The one judge of an answer: is the point feasible, what is its error, and could rounding or luck explain that?"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.tracing import Converting
from ..linalg.probe import probe
from .problem import Problem
from .randomness import is_random

NEAR_FLOOR = 100.0  # the rounding floor is a rough estimate, so an error within this factor of it is put down to it
_FLOAT64_DOUBT = 10.0  # with no finer dtype to ask, an error is trusted while rounding moves it by less than this * tol
_AGREEING_CALLS = 3  # a field with a generator of its own may repeat itself once by chance


class Verdict(NamedTuple):
    """``status`` is ``"converged"``, ``"precision"``, ``"random"``, or ``"unfinished"`` if the error is above tol."""

    status: str
    error: float


def judge(problem: Problem, claimed: float, tol: float, *, thorough: bool = True) -> Verdict:
    """Judge the operator's point, whose error a method gave as ``claimed``. An infeasible point is projected first.

    A point that is not claimed to be a solution gets no ``thorough`` check, since time may have run out.
    """
    space = problem.space
    x = problem.space.read()
    error = claimed
    if not space.contains(x):
        x = space.project(x)
        error = problem.error(x)
        thorough = True
        space.write(x)
    if problem.game is not None:  # a method may have measured a rescaled copy of the game
        error = problem.error(x)
    if not (thorough or error <= tol):
        return Verdict("unfinished", error)
    with problem.view.left_as_it_is():
        if is_random(problem, x, _AGREEING_CALLS):
            return Verdict("random", error)
        if not error <= tol:
            return Verdict("unfinished", error)
        if not problem.has_exact_error:
            return Verdict("converged", error)
        if problem.game is not None:  # its gap is computed in float64 whatever the dtype
            return Verdict("converged" if error > 0 or problem.game.resolves(tol) else "precision", error)
        doubt = neighbours_error(problem, x, error)
        if space.coarsest == torch.float64:
            return Verdict("converged" if doubt <= _FLOAT64_DOUBT * tol else "precision", error)
        if doubt <= tol:
            return Verdict("converged", error)
    true = _error_in_float64(problem)
    if true is None:
        return Verdict("converged" if doubt <= 2 * tol else "precision", error)
    return Verdict("converged", error) if true <= tol else Verdict("unfinished", true if error > 0 else error)


def neighbours_error(problem: Problem, x: Tensor, error: float, roundings: float = 1.0) -> float:
    """About the most that the error could be, had the point and the field been rounded in another way."""
    space = problem.space
    nudge = roundings * space.eps * probe(x).sign()
    neighbour = space.project(x * (1 + nudge))
    g = problem.field(neighbour, exact=True)
    if not g.isfinite().all():  # the neighbour has left the region where the field is defined
        neighbour = x
        g = problem.field(x, exact=True)
    errors = [problem.measure(neighbour, g * (1 + sign * nudge)) for sign in (1, -1)]
    return error + max(abs(other - error) for other in errors)


def _error_in_float64(problem: Problem) -> float | None:
    """The error of a copy of the problem with more digits, or ``None`` if there can be no such copy."""
    try:
        copy = problem.in_float64()
        x = copy.space.read()
        with Converting(lambda x: x.double() if x.is_floating_point() else x, attributes=False):
            g = copy.field(x, exact=True)
        problem.evaluations += 1
        error = copy.measure(x, g)
    except Exception:  # the user's function may do anything with its own dtype
        return None
    return None if math.isnan(error) else error


def rounding_floor(problem: Problem, x: Tensor) -> float:
    """About how far the criterion moves when the point and the field move by their rounding errors."""
    space = problem.space
    signs = probe(x).sign()
    nudge = space.eps**0.5  # large enough to show the field's slope, which then says what a nudge of eps does
    with problem.view.left_as_it_is():
        g = problem.field(x, exact=True)
        change = float((problem.field(x * (1 + nudge * signs), exact=True) - g).nan_to_num(0, 0, 0).norm())
    field_error = space.eps * float(g.norm()) + nudge * change
    if problem.criterion == "residual" or not space.bounded():
        return float(
            field_error + (0.0 if all(block.clamps for block in space.blocks) else space.eps * float(x.norm()))
        )
    return float(field_error * space.width(signs) + space.eps * float(g.norm() * x.norm()))
