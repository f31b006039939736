import itertools
import json
from fractions import Fraction

import numpy as np
import pytest
import torch

import torchvi as vi
from tests.helpers import game_value, point, randn, run, tensor


def earnings(tables, strategies, player):
    table = np.moveaxis(np.asarray(tables[player], dtype=float), player, 0)
    for other in reversed([i for i in range(len(tables)) if i != player]):
        table = table @ np.asarray(strategies[other])
    return table


def regret(tables, strategies):
    assert all(x.min() >= 0 and abs(x.sum() - 1) < 1e-6 for x in strategies)
    earned = [earnings(tables, strategies, player) for player in range(len(tables))]
    return sum(u.max() - u @ np.asarray(x) for u, x in zip(earned, strategies))


def random_game(seed):
    rng = np.random.default_rng(seed)
    players, kind = 2 + seed % 5, ("normal", "tied", "symmetric", "coordination", "cyclic")[seed // 5 % 5]
    counts = rng.integers(1, {2: 25, 3: 8, 4: 6}.get(players, 4), players)
    if kind == "symmetric":
        first = rng.integers(-2, 3, [max(counts)] * players)
        first = sum(first.transpose(0, *order) for order in itertools.permutations(range(1, players)))
        tables = np.stack([first.swapaxes(0, player) for player in range(players)])
    else:
        tables = (
            rng.normal(size=(players, *counts))
            if kind in ("normal", "coordination")
            else rng.integers(3, size=(players, *counts))
        )
    if kind == "coordination":
        tables = tables[:1] + 0.1 * rng.integers(2) * tables
    if kind == "cyclic":  # ties, and seldom a pure equilibrium
        tables = tables - np.roll(tables, 1, 0)
    return tables * 10.0 ** rng.integers(-6, 7)


def check(tables):
    tol = 1e-8 * np.ptp(tables)
    assert (
        regret(tables, vi.solve(vi.NormalFormGame(tables), tol=tol).x) <= tol * (1 + 1e-4) + 1e-15 * abs(tables).max()
    )


def test_the_public_games(data):
    games = json.loads((data / "normal_form_games.json").read_text())
    assert len(games) == 52
    for tables in games.values():
        check(np.array(tables))


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 1000, 250))
def test_random_games(first):
    for seed in range(first, first + 250):
        check(random_game(seed))


def test_a_batch_is_its_games_solved_apart():
    tables = randn(3, 4, 5, 3, 4, 2) * torch.logspace(-2, 2, 5)[:, None, None, None]
    solution = vi.solve(game := vi.NormalFormGame(tables))
    assert solution.errors.shape == (4, 5) and game.values().shape == (3, 4, 5)
    for index in np.ndindex(4, 5):
        own, found = [table[index] for table in tables], [x[index] for x in solution.x]
        assert regret(own, found) == pytest.approx(float(solution.errors[index]), abs=1e-12)
        torch.testing.assert_close(found, list(vi.solve(vi.NormalFormGame(own)).x))


def test_which_equilibrium():
    stag_hunt = np.array([[4, 0], [3, 2]])
    assert [x.tolist() for x in vi.solve(vi.NormalFormGame((stag_hunt, stag_hunt.T))).x] == [[1, 0], [1, 0]]
    inspection = [[Fraction(1, 3), 0], [0, 1]], [[0, 2], [1, 0]]
    assert torch.cat(vi.solve(vi.NormalFormGame(inspection)).x).tolist() == pytest.approx([1 / 3, 2 / 3, 3 / 4, 1 / 4])


def test_a_constant_sum_pair_goes_to_the_matrix_method():
    payoff = np.random.randn(30, 40)
    game = vi.NormalFormGame((payoff, 1 - payoff))
    assert vi.solve(game).method == "interior-point"
    assert game.values().tolist() == pytest.approx([game_value(payoff), 1 - game_value(payoff)], abs=1e-7)


def test_it_is_an_ordinary_operator():
    payoff = torch.randn(3, 4)
    ops = vi.NormalFormGame((payoff, -payoff), "entropy"), vi.MatrixGame(payoff, "entropy")
    torch.testing.assert_close(*(run(vi.optim.AdaptiveMirrorProx(op), op, 5) for op in ops))
    tables = torch.randn(3, 3, 3, 3)
    solution = vi.solve(game := vi.NormalFormGame(tables))
    assert point(game).dtype == torch.float32 and regret(tables, [x.double() for x in solution.x]) < 1e-4


@pytest.mark.parametrize(
    ("payoffs", "words"),
    [
        ([np.eye(2), np.eye(3)], "same shape"),
        ([np.eye(2)] * 3, "one axis for each player"),
        ([[1, 2], [3, 4]], "MatrixGame"),
        ([np.eye(2)], "one for each player"),
        ([np.eye(2), np.full((2, 2), np.nan)], r"payoffs\[1\] has NaN"),
        (3.0, "one table for each player"),
    ],
)
def test_bad_tables(payoffs, words):
    with pytest.raises((ValueError, TypeError), match=words):
        vi.NormalFormGame(payoffs)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("temperature", [1, 0.02])
def test_a_quantal_response_meets_its_definition(seed, temperature):
    tables = random_game(seed)
    temperature = temperature * (np.ptp(tables) or 1) / 4
    found = vi.quantal_response(tables, temperature)
    for player, x in enumerate(found):
        torch.testing.assert_close(
            x, tensor(earnings(tables, found, player) / temperature).softmax(0), atol=1e-9, rtol=0
        )


def test_a_quantal_responses_gradients_in_a_batch():
    tables, temperature = randn(3, 4, 2, 3, 2).requires_grad_(), tensor([0.3, 0.5, 1, 2]).requires_grad_()
    assert torch.autograd.gradcheck(vi.quantal_response, (tables, temperature), fast_mode=True)
    with pytest.raises(ValueError, match="temperature is 0"):
        vi.quantal_response(tables, 0)


def test_a_symmetric_game_stays_on_its_symmetric_branch():
    chicken = tensor([[0, 7], [2, 6]])
    first, second = vi.quantal_response((chicken, chicken.T), 0.01)
    assert first.tolist() == pytest.approx([1 / 3, 2 / 3], abs=0.01) and torch.allclose(first, second)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3, 5])
@pytest.mark.parametrize("edge", [1e-2, 1e-5, 1e-8, 1e-10, 0])
def test_the_least_advantage_decides_the_branch_of_a_coordination_game(count, edge):
    table = torch.eye(count).double()
    table[1, 1] += edge
    chance = vi.quantal_response((table, table), 0.05)[0][1].item()
    assert chance == pytest.approx(1 if edge else 1 / count, abs=1e-3)
