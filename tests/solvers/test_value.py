import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torchvi as vi
from tests.helpers import randn


def by_linprog(payoff):
    payoff = payoff.detach().double().numpy()
    m, n = payoff.shape
    bounds = [(0, None)] * m + [(None, None)]
    program = np.r_[np.zeros(m), -1], np.c_[-payoff.T, np.ones(n)], np.zeros(n), [np.r_[np.ones(m), 0]], [1]
    return -linprog(*program, bounds).fun


def degenerate(count, m, n):
    return torch.randint(-1, 2, (count, m, n), generator=torch.Generator().manual_seed(0)).double()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (5, 1), (3, 3), (4, 9), (25, 20)])
def test_values_against_linprog(dtype, shape):
    games = torch.stack([randn(10, *shape), degenerate(10, *shape)]).to(dtype)
    values = vi.game_value(games)
    assert values.shape == (2, 10) and values.dtype == dtype
    expected = [by_linprog(game) for game in games.flatten(0, 1)]
    assert values.flatten().tolist() == pytest.approx(expected, abs=1e-6 if dtype == torch.float32 else 1e-8)


def test_each_game_of_a_batch_is_right_in_its_own_units():
    game, scales = randn(5, 6), torch.tensor([1e-12, 1e-4, 1, 1e12], dtype=torch.float64)
    values = vi.game_value((game + 100) * scales[:, None, None])
    assert (values / scales - 100).tolist() == pytest.approx([by_linprog(game)] * 4, abs=1e-8)


@pytest.mark.parametrize("penalty", [1e3, 1e6, 1e9, 1e30])
@pytest.mark.parametrize("corner", [-1, 0, 1])
def test_forbidden_moves_with_a_huge_penalty_change_nothing(penalty, corner):
    games = torch.cat([randn(10, 3, 4), degenerate(10, 3, 4)])
    masked = torch.full((20, 8, 8), corner * penalty, dtype=torch.float64)
    masked[:, :3, :4], masked[:, 3:, :4], masked[:, :3, 4:] = games, -penalty, penalty
    assert vi.game_value(masked).tolist() == pytest.approx([by_linprog(game) for game in games], abs=1e-7)


@pytest.mark.parametrize("large", [1e2, 1e5, 1e8])
def test_a_huge_payoff_that_is_played_counts_in_full(large):
    assert 1 - vi.game_value([[large, 0], [0, 1]]).item() == pytest.approx(1 / (1 + large), rel=1e-3)


def test_the_gradient_on_a_degenerate_game_is_a_pair_of_optimal_strategies():
    games = degenerate(60, 4, 5).requires_grad_()
    (values := vi.game_value(games)).sum().backward()
    rows, columns = games.grad.sum(2), games.grad.sum(1)
    assert torch.allclose(games.grad, rows[..., None] * columns[:, None]) and games.grad.min() >= 0
    assert torch.allclose((rows[:, None] @ games).amin((1, 2)), values, atol=1e-8)
    assert torch.allclose((games @ columns[..., None]).amax((1, 2)), values, atol=1e-8)


def test_derivatives_in_every_mode_match_finite_differences():
    games, direction = randn(2, 3, 4, 4).unbind()
    slopes = [(by_linprog(a + 1e-5 * d) - by_linprog(a - 1e-5 * d)) / 2e-5 for a, d in zip(games, direction)]
    for found in (
        torch.func.jvp(vi.game_value, (games,), (direction,))[1],
        (torch.func.vmap(torch.func.grad(vi.game_value))(games) * direction).sum((1, 2)),
        (torch.func.jacrev(vi.game_value)(games) * direction).sum((1, 2, 3)),
        (torch.func.jacfwd(vi.game_value)(games) * direction).sum((1, 2, 3)),
        (torch.autograd.functional.jacobian(vi.game_value, games, vectorize=True) * direction).sum((1, 2, 3)),
    ):
        assert found.tolist() == pytest.approx(slopes, abs=1e-6)


def test_a_second_derivative_is_refused():
    with pytest.raises(RuntimeError, match="once"):
        torch.func.hessian(vi.game_value)(randn(3, 3))


def test_lists_inference_mode_autocast_and_an_empty_batch():
    assert vi.game_value([[3, 0], [0, 2]]).item() == pytest.approx(1.2)
    with torch.inference_mode(), torch.autocast("cpu"):
        assert vi.game_value(torch.tensor([[3.0, 0.0], [0.0, 2.0]])).item() == pytest.approx(1.2)
    assert vi.game_value(torch.zeros(0, 2, 3)).shape == (0,)


@pytest.mark.parametrize("payoff", [[1.0, 2.0], torch.zeros(2, 0), [[1.0, float("nan")]], torch.eye(2).to_sparse()])
def test_bad_payoffs_are_named(payoff):
    with pytest.raises((ValueError, TypeError), match="payoff"):
        vi.game_value(payoff)


def test_games_that_rounding_has_made_nearly_degenerate():
    left, right = randn(2, 300, 8, 2).float()
    games = left @ right.mT
    assert vi.game_value(games)[:20].tolist() == pytest.approx([by_linprog(game) for game in games[:20]], abs=1e-6)


def test_inside_a_compiled_function():
    payoff = torch.tensor([[3.0, 0.0], [0.0, 2.0]], requires_grad=True)
    value = torch.compile(lambda table: vi.game_value(2 * table), backend="aot_eager")(payoff)
    value.backward()
    mix = torch.tensor([0.4, 0.6])  # both players' only optimal strategy
    assert value.item() == pytest.approx(2.4)
    torch.testing.assert_close(payoff.grad, 2 * torch.outer(mix, mix))
