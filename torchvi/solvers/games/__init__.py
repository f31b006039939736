"""Methods that use a game's structure."""

from __future__ import annotations

from ..driver.budget import Budget
from ..driver.method import Method
from ..driver.problem import Problem
from .matrix import MatrixMethod


def game_method(problem: Problem, tol: float, budget: Budget) -> Method:
    """The method for a problem whose operator is one of the finite games."""
    return MatrixMethod(problem, problem.view.core.payoff, tol)
