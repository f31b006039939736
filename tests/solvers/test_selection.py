import numpy as np
import pytest
import torch

import torchvi as vi
from tests.helpers import game_value, line, randn, tensor

DUPLICATED = [[0, -1, 1, 1], [1, 0, -1, -1], [-1, 1, 0, 0], [-1, 1, 0, 0]]
both = pytest.mark.parametrize("select", ["min_norm", "max_entropy"])


@both
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_duplicated_strategy_is_split_evenly(select, dtype):
    game = vi.MatrixGame(torch.tensor([DUPLICATED] * 2, dtype=dtype))
    for strategies in vi.solve(game, select=select).x:
        assert strategies.flatten().tolist() == pytest.approx([1 / 3, 1 / 3, 1 / 6, 1 / 6] * 2, abs=1e-5)


@pytest.mark.slow
@both
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_degenerate_games_against_cvxpy(select, seed):
    cp = pytest.importorskip("cvxpy")
    payoff = np.random.RandomState(seed).randint(-1, 2, (7, 4))
    x = cp.Variable(7, nonneg=True)
    cost = cp.sum_squares(x) if select == "min_norm" else -cp.sum(cp.entr(x))
    cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1, payoff.T @ x >= game_value(payoff) - 1e-10]).solve(solver="CLARABEL")
    np.testing.assert_allclose(vi.solve(vi.MatrixGame(payoff), tol=1e-8, select=select).x[0], x.value, atol=1e-4)


@pytest.mark.parametrize(
    ("field", "domain", "expected"),
    [
        (lambda v: (v.sum() - 2).expand(2), None, [1, 1]),
        (lambda v: (v.sum() - 2).expand(2), vi.Box([1.5, -9], 9), [1.5, 0.5]),
        (lambda v: (v.sum().exp() - 7.38905609893065).expand(2), None, [1, 1]),
        (lambda v: torch.from_numpy(np.full(2, v.detach().numpy().sum() - 2)), None, [1, 1]),
    ],
)
def test_least_norm_of_a_field(field, domain, expected):
    assert vi.solve(vi.Field(field, [3.0, 0.0], domain), select="min_norm").x[0].tolist() == pytest.approx(
        expected, abs=1e-4
    )


@both
def test_a_problem_too_large_for_newton(select):
    start = torch.rand(2000).double()
    cost = (torch.arange(2000) >= 100).double()
    x = vi.solve(vi.Field(lambda x: cost, start, vi.Simplex()), select=select).x[0]
    torch.testing.assert_close(x, (1 - cost) / 100, atol=1e-5, rtol=0)


def test_entropy_with_totals_and_a_mask():
    domain = vi.Simplex(tensor([[2.0], [6.0]]), [[True, True, False], [True, True, True]])
    x = vi.solve(vi.Field(torch.zeros_like, randn(2, 3), domain), select="max_entropy").x[0]
    torch.testing.assert_close(x, tensor([[1, 1, 0], [2, 2, 2]]))


def test_an_unfinished_selection_is_not_called_converged():
    with pytest.warns(vi.ConvergenceWarning):
        assert not vi.solve(line(), select="min_norm", max_steps=3, tol=10).converged


def test_bad_input():
    with pytest.raises(ValueError, match="Simplex"):
        vi.solve(line(), select="max_entropy")
    with pytest.raises(ValueError, match="select='smallest'"):
        vi.solve(line(), select="smallest")
