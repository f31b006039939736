import numpy as np
import pytest
import scipy.sparse
import torch

import torchvi as vi
from tests.helpers import game_gap, game_value, randn

FAMILIES = {
    "uniform": lambda: np.random.uniform(-1, 1, (80, 60)),
    "low rank": lambda: np.random.randn(70, 3) @ np.random.randn(3, 90),
    "badly scaled": lambda: np.random.randn(50, 50) * np.logspace(-3, 0, 50) * np.logspace(-3, 0, 50)[:, None],
    "zero-one": lambda: np.random.randint(0, 2, (60, 60)),
    "duplicates": lambda: np.kron(np.random.randint(-1, 2, (10, 10)), np.ones((4, 3))),
    "offset": lambda: 1000 + np.random.randn(30, 30),
    "wide": lambda: np.random.randn(5, 2000),
    "one row": lambda: np.random.randn(1, 6),
    "one column": lambda: np.random.randn(6, 1),
    "one entry": lambda: np.array([[7.0]]),
    "large": lambda: np.random.uniform(-1, 1, (420, 420)),
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-10])
def test_families(family, tol):
    payoff = FAMILIES[family]()
    game = vi.MatrixGame(payoff)
    solution = vi.solve(game, tol=tol)
    assert game_gap(payoff, *solution.x) == pytest.approx(solution.error, abs=2e-12) and solution.error <= tol
    assert game.value().item() == pytest.approx(game_value(payoff), abs=tol + 1e-7)


@pytest.mark.parametrize(("size", "offset", "tol"), [(40, 0, 1e-6), (3, 1e4, 1e-4), (30, -1e3, 1e-5)])
def test_a_float32_game_is_certified_for_strategies_that_sum_to_one(size, offset, tol):
    for _ in range(4):
        payoff = torch.randn(size, size) + offset
        solution = vi.solve(vi.MatrixGame(payoff), tol=tol)
        centred, (row, column) = payoff.double().numpy() - offset, (z.double().numpy() for z in solution.x)
        value = game_value(centred)  # each strategy guarantees the linear program's value, to within the error
        assert (row @ centred).min() / row.sum() >= value - solution.error - 1e-9
        assert (centred @ column).max() / column.sum() <= value + solution.error + 1e-9
        assert solution.x[0].dtype == torch.float32 and solution.error <= tol


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_sparse_games_stay_sparse(tol):
    payoff = scipy.sparse.random(1000, 1100, 0.02, "csr", data_rvs=np.random.standard_normal)
    game = vi.MatrixGame(payoff)
    assert game_gap(payoff, *vi.solve(game, tol=tol).x) <= tol and game.payoff.is_sparse


def test_a_batch_is_its_games_solved_apart():
    payoff = randn(3, 4, 6, 5) * torch.logspace(-2, 2, 4)[:, None, None]
    payoff[0, 0] = 0
    game = vi.MatrixGame(payoff)
    solution = vi.solve(game, tol=1e-7)
    assert solution.errors.shape == game.value().shape == (3, 4) and solution.error == solution.errors.max() <= 1e-7
    for index in np.ndindex(3, 4):
        assert game_gap(payoff[index], *(x[index] for x in solution.x)) == pytest.approx(
            float(solution.errors[index]), abs=1e-12
        )
        torch.testing.assert_close(
            solution.x[0][index], vi.solve(vi.MatrixGame(payoff[index]), tol=1e-7).x[0], atol=1e-5, rtol=0
        )


def test_a_solved_game_takes_no_steps():
    game = vi.MatrixGame(randn(5, 5))
    vi.solve(game)
    assert vi.solve(game).steps == 0


def test_a_batch_moves_together_at_any_tolerance():
    payoff = randn(200, 6, 6)
    assert vi.solve(vi.MatrixGame(payoff), tol=0.1).steps < 10
    with pytest.warns(vi.ConvergenceWarning, match="precision"):
        solution = vi.solve(vi.MatrixGame(payoff), tol=1e-30)
    assert solution.steps < 200 and solution.error < 1e-13


def test_a_gap_that_only_rounds_to_zero_is_not_convergence():
    with pytest.warns(vi.ConvergenceWarning, match="precision"):
        assert not vi.solve(vi.MatrixGame(1e12 + np.array([[3.0, 0.0], [0.0, 2.0]]))).converged
    assert vi.solve(vi.MatrixGame([[9, 0], [10, 1]]), tol=0).converged
