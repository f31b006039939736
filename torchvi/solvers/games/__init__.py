"""Methods that use a game's structure."""

from __future__ import annotations

from ..._common.inputs import precise
from ...operators import ExtensiveGame, NormalFormGame
from ..driver.budget import Budget
from ..driver.method import Method
from ..driver.problem import Problem
from .extensive import GeneralTreeMethod, ZeroSumMethod
from .matrix import MatrixMethod
from .normal_form import NormalFormMethod

_CONSTANT_SUM = 1e-15  # two payoffs whose sum varies by less than this share of their size differ by rounding alone


def game_method(problem: Problem, tol: float, budget: Budget) -> Method:
    """The method for a problem whose operator is one of the finite games."""
    game = problem.view.core
    if isinstance(game, ExtensiveGame):
        return (ZeroSumMethod if problem.game and problem.game.zero_sum else GeneralTreeMethod)(problem, tol, budget)
    if not isinstance(game, NormalFormGame):
        return MatrixMethod(problem, game.payoff, tol)
    if len(game.payoffs) == 2:
        tables = precise(game.payoffs).flatten(-2)
        spread = tables.sum(0).amax(-1) - tables.sum(0).amin(-1)
        if (spread <= (_CONSTANT_SUM * tables.abs().amax((0, -1))).clamp(max=tol / 4)).all():
            return MatrixMethod(problem, game.payoffs[0], tol)
    return NormalFormMethod(problem, game.payoffs, tol)
