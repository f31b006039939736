from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import torchvi as vi
from tests.helpers import PAIRS, HalfSpace, point, randn, rotation, run, tensor
from torchvi.optim import UniversalMirrorProx


def average(optimizer, op, steps):
    run(optimizer, op, steps)
    with optimizer.averaged():
        return point(op)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "options", "level"),
    [
        ("game", {"scale": 1e6}, 1),
        ("game", {"geometry": "entropy"}, 0.1),
        ("strongly_monotone", {"distance": 1e3, "scale": 1e-6}, 1),
        ("strongly_monotone", {"distance": 1e-3}, 0.1),
        ("robust_regression", {"size": 128}, 0),
    ],
)
def test_it_keeps_up_with_tuned_extragradient(problem, options, level, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "benchmarks")
    import noise

    ours, tuned = noise.compare(partial(getattr(noise, problem), **options), level, seeds=1, steps=600)
    assert ours <= 1.5 * tuned


@pytest.mark.slow
@pytest.mark.parametrize("name", [*PAIRS, "custom"])
def test_every_domain_under_noise(name):
    terms, target = (HalfSpace(randn(5)), None) if name == "custom" else PAIRS[name](), randn(5)
    op = vi.InexactOracle(vi.Field(lambda x: x - target, np.full(5, 0.4), *terms), vi.GaussianNoise(0.2), 0)
    found = average(UniversalMirrorProx(op), op, 300)
    with torch.no_grad():
        op.variables()[0].copy_(found)
    assert vi.criteria.residual(op) < 0.08  # five times the standard error of 300 samples' mean


@pytest.mark.slow
@pytest.mark.parametrize("start", [(1.0, 0.0), (1e3, 1e3), (1e-6, 1e-6)])
def test_a_rotation_with_no_noise_and_no_bounds(start):
    for op in (rotation(start), vi.Saddle(torch.mul, *start)):
        assert average(UniversalMirrorProx(op), op, 400).norm() < 0.01 * tensor(start).norm()


def test_an_offset_in_the_payoffs_does_not_shorten_the_step():
    game = vi.MatrixGame(1e4 + tensor([[3, 0], [0, 2]]))
    assert average(UniversalMirrorProx(game), game, 200).tolist() == pytest.approx([0.4, 0.6] * 2, abs=1e-3)


def test_it_backs_off_where_the_field_is_undefined():
    op = vi.Field(lambda x: x.log() + 3, [5.0])
    optimizer = UniversalMirrorProx(op)
    assert average(optimizer, op, 500).item() == pytest.approx(np.exp(-3), rel=0.01) and optimizer.stats["backtracks"]


def test_the_average_follows_a_solution_that_moves():
    x = torch.nn.Parameter(torch.ones(1).double())
    optimizer = vi.optim.UniversalMirrorProx([x])
    for step in range(700):
        optimizer.step(lambda step=step: ((x - float(step >= 300)) ** 2).sum().backward())
    with optimizer.averaged():
        assert x.item() == pytest.approx(1, abs=0.05)
