"""A run's status as a sentence, with what to try."""

from __future__ import annotations

import torch

from .problem import Problem

_ADVICE = {
    "max_steps": "it reached max_steps. Raise max_steps or tol, or call solve again to go on from here.",
    "max_seconds": "it ran out of time. Raise max_seconds or tol, or call solve again to go on from here.",
    "diverged": (
        "the iterates diverged. The problem may be unbounded, have no solution or not be monotone, or an optimizer's "
        "lr is too large. Check the field's sign, bound the domain, or lower lr."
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
    "uncertified": (
        "the field jumps near the solution, where a residual cannot fall, and without bounds there is no other "
        "certificate. For one, give every player a bounded domain, such as a Box or a Ball that is surely large enough."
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
