"""The value of a zero-sum matrix game, as a differentiable function."""

from __future__ import annotations

import math
import warnings
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize, one_hot

from .._common.errors import ConvergenceWarning
from .._common.inputs import as_input, precise
from ..operators import MatrixGame
from ..operators.finite.matrix import duality_gaps
from .driver.budget import Budget
from .driver.loop import drive
from .driver.problem import Problem
from .games.matrix import MatrixMethod
from .implicit.forward import name_rows
from .implicit.once import Once, solved

_ACCURACY = 1e-10  # the duality gap to reach, as a share of the gap between the players' safest pure strategies
_REACH = 1e3  # payoffs that lie this many such gaps from the value are seldom played, so a first solve clips them
_ENOUGH = 1e-7  # a game whose gap stays above this share is solved again unclipped, and then named in a warning


def game_value(payoff: Any) -> Tensor:
    """The value of a zero-sum game in which the row player maximises: the max over x of the min over y of x' A y.

    Its gradient in ``payoff`` is the outer product of the two equilibrium strategies. Where those are not unique, that
    is a generalised gradient. It can be differentiated once, in forward mode and under ``torch.func`` too.

    Args:
        payoff: an ``(m, n)`` matrix, or a batch ``(..., m, n)`` of them.

    Returns:
        A tensor shaped like the batch, in the dtype of ``payoff``. The games are solved in float64.

    Example:
        >>> payoff = torch.tensor([[3.0, 0.0], [0.0, 2.0]], requires_grad=True)
        >>> value = vi.game_value(payoff)
        >>> value.backward()
        >>> value.detach(), payoff.grad[0]
        (tensor(1.2000), tensor([0.1600, 0.2400]))
    """
    if torch.compiler.is_compiling():  # the solver decides by its numbers, so it runs between the compiled graphs
        return torch.compiler.disable(game_value)(payoff)
    if hasattr(payoff, "toarray") or (isinstance(payoff, Tensor) and payoff.layout != torch.strided):
        raise TypeError("payoff is sparse. Make it dense, or solve a MatrixGame and call its value().")
    payoff = as_input("payoff", payoff)
    if payoff.ndim < 2 or 0 in payoff.shape[-2:]:
        raise ValueError(
            f"payoff has shape {tuple(payoff.shape)}. Pass a non-empty matrix; write a single row as [[...]]."
        )
    if not payoff.numel():
        return payoff.sum((-2, -1))
    with torch.autocast(payoff.device.type, enabled=False):
        games = precise(payoff).reshape(-1, *payoff.shape[-2:])
        rows, columns = solved(_equilibria, games)
        values = (rows[:, None] @ Once.apply(games) @ columns[..., None])[:, 0, 0]
    return values.view(payoff.shape[:-2]).to(payoff.dtype)


def _equilibria(games: Tensor) -> tuple[Tensor, ...]:
    """Each game is scaled on its own, and not by its largest payoff, which may be a forbidden move's penalty."""
    with torch.inference_mode(False), torch.no_grad():
        (low, row), (high, column) = games.amin(2).max(1), games.amax(1).min(1)  # the value lies between the two
        rows, columns = (one_hot(best, size).to(games) for best, size in zip((row, column), games.shape[1:]))
        games = (games - low[:, None, None]) / torch.where(high > low, high - low, 1)[:, None, None]
        gaps = duality_gaps(games, rows, columns)
        for reach in (_REACH, math.inf):
            if not len(open_ := (gaps > _ENOUGH).nonzero()[:, 0]):
                break
            problem = Problem(MatrixGame((chosen := games[open_]).clamp(-reach, reach)))
            drive(method := MatrixMethod(problem, problem.view.core.payoff, _ACCURACY, _ENOUGH), Budget())
            for least in (0, _ACCURACY):  # the faintest trace of a clipped move would spoil the value
                x, y = (normalize(z * (z > least), p=1) for z in (method.rows, method.columns))
                better = (found := duality_gaps(chosen, x, y)) < gaps[open_]
                rows[open_[better]], columns[open_[better]], gaps[open_[better]] = x[better], y[better], found[better]
    if (unsolved := ~(gaps <= _ENOUGH)).any():
        warnings.warn(
            f"game_value did not converge in {name_rows(unsolved)} of the batch, so those values are inexact. Clip "
            "payoffs that are far larger than the rest.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return rows, columns
