import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import torchvi as vi
from tests.helpers import game_gap, point, randn, rotation, skew, tensor
from torchvi import criteria


def test_closed_forms():
    op = vi.Field(lambda x: x, [0.6, 0.8], vi.Ball(2.0))
    assert criteria.residual(op) == pytest.approx(1)
    assert criteria.strong_gap(op) == pytest.approx(3)
    assert criteria.weak_gap(op) == pytest.approx(0.25)
    assert criteria.distance(op, [0.6, 0.0]) == criteria.distance(op, (tensor([0.6, 0.0]),)) == pytest.approx(0.8)
    assert point(op).tolist() == [0.6, 0.8] and op.variables()[0].grad is None


@pytest.mark.parametrize("seed", range(8))
def test_weak_then_duality_then_strong(seed):
    torch.manual_seed(seed)
    matrix, box = randn(3, 3), vi.Box(-1, 1)
    op = vi.Saddle(
        lambda x, y: x @ x / 2 + x @ matrix @ y - y @ y / 2, vi.Player(randn(3), box), vi.Player(randn(3), box)
    )
    x, y = point(op).split(3)
    best_y, best_x = (matrix.T @ x).clamp(-1, 1), (-matrix @ y).clamp(-1, 1)
    assert criteria.duality_gap(op) == pytest.approx(float(op.fn(x, best_y) - op.fn(best_x, y)))
    assert 0 < criteria.weak_gap(op) <= criteria.duality_gap(op) <= criteria.strong_gap(op)


def test_all_gaps_of_a_matrix_game_agree():
    game = vi.MatrixGame(randn(4, 6))
    expected = game_gap(game.payoff, *game.variables())
    assert [f(game) for f in (criteria.weak_gap, criteria.duality_gap, criteria.strong_gap)] == pytest.approx(
        [expected] * 3
    )


def test_gaps_are_infinite_on_an_unbounded_domain():
    saddle = vi.Saddle(lambda u, v: (u - 1) * (v + 1), 0.0, 0.0)
    assert criteria.strong_gap(saddle) == criteria.duality_gap(saddle) == criteria.weak_gap(rotation()) == math.inf
    assert saddle.closure()() < 0 < criteria.residual(saddle)  # so f - f* is no criterion


@pytest.mark.parametrize("terms", [{}, {"domain": vi.NonNegative()}, {"regularizer": vi.L1(0.1)}])
def test_a_huge_point_does_not_round_the_residual_to_zero(terms):
    assert criteria.residual(vi.Field(lambda x: -torch.ones_like(x), [1e20], **terms)) >= 0.9


@pytest.mark.parametrize("power", [2, 2.5, 4])
def test_regularized_gap_against_scipy(power):
    matrix, u, eps = skew(4), randn(4).clamp(-2, 2), 0.7
    g = (matrix @ u).numpy()

    def cost(v):  # v = a + b, with a below the knee and b above it
        return g @ (v[:4] + v[4:]) + 0.3 * v[4:].sum() + eps * np.linalg.norm(v[:4] + v[4:]) ** power

    least = minimize(cost, np.full(8, 0.1), bounds=[(-2, 0.5)] * 4 + [(0, 1.5)] * 4, tol=1e-14).fun
    expected = cost(np.r_[u.clamp(max=0.5), (u - 0.5).relu()]) - least
    terms = (u, vi.Box(-2, 2), vi.Hinge(0.3, 0.5))
    for op in (vi.Field(lambda x: matrix @ x, *terms), vi.Equilibrium(lambda v, w: w @ matrix @ v, *terms)):
        assert criteria.regularized_gap(op, eps, power) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("power", [2, 3])
def test_regularized_gap_bounds_the_distance_to_the_regularized_solution(power):
    from scipy.optimize import fsolve

    matrix, b, eps = skew(4), randn(4), 0.5
    exact = fsolve(
        lambda u: matrix.numpy() @ u + b.numpy() + eps * power * np.linalg.norm(u) ** (power - 2) * u, np.ones(4)
    )
    assert 0 <= criteria.regularized_gap(vi.Field(lambda x: matrix @ x + b, exact), eps, power) < 1e-10
    for _ in range(20):
        op = vi.Field(lambda x: matrix @ x + b, randn(4))
        assert (
            criteria.regularized_gap(op, eps, power) >= eps * 2 ** (2 - power) * criteria.distance(op, exact) ** power
        )


def test_bad_input():
    with pytest.raises(TypeError, match="no duality gap"):
        criteria.duality_gap(rotation())
    with pytest.raises(ValueError, match="power"):
        criteria.regularized_gap(rotation(), 1.0, power=1.5)
    with pytest.raises(ValueError, match="x_star"):
        criteria.distance(rotation(), [1.0, 2.0, 3.0])
