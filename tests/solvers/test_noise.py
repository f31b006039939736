import numpy as np
import pytest
import torch

import torchvi as vi
from tests.helpers import game_gap, randn, rotation, tensor


@pytest.mark.slow
def test_noise_with_zero_mean_is_averaged_away():
    game = vi.MatrixGame(randn(20, 20))
    solution = vi.solve(vi.InexactOracle(game, vi.GaussianNoise(0.1), 0), tol=1e-2)
    assert solution.converged and game_gap(game.payoff, *solution.x) <= 1e-2


def test_faint_noise_costs_little():
    assert vi.solve(vi.InexactOracle(rotation(), vi.GaussianNoise(1e-12), 0)).steps < 100


@pytest.mark.slow
def test_only_a_bias_is_called_a_floor():
    def noisy(op):
        return vi.InexactOracle(op, vi.GaussianNoise(0.1), 0)

    with pytest.warns(vi.ConvergenceWarning, match="averaged away"):
        assert vi.solve(noisy(rotation()), max_steps=2500).status == "max_steps"
    with pytest.warns(vi.ConvergenceWarning, match="bias"):
        assert vi.solve(noisy(vi.InexactOracle(rotation(), vi.BiasNoise(0.1), 1))).status == "noise"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("source", ["dropout", "own generator"])
def test_a_random_field_is_averaged_and_never_certified(source, seed):
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)

    def field(x):
        return torch.nn.functional.dropout(x - 1) if source == "dropout" else x - tensor(rng.normal(1, 0.5, 2))

    with pytest.warns(vi.ConvergenceWarning, match="random"):
        solution = vi.solve(vi.Field(field, [0.0, 0.0]), max_steps=500)
    assert solution.status == "random" and solution.x[0].tolist() == pytest.approx([1, 1], abs=0.1)
