"""Whole objects that the first release pickled still load, and go on as they did there."""

import math
import pickle
from pathlib import Path

import pytest
import torch

import torchvi as vi
from tests.helpers import point, tensor
from tests.optim.methods import each, train

PICKLES = torch.load(Path(__file__).parent / "fixtures" / "pickles_v1.pt", weights_only=True)


@each(sorted(set(PICKLES) - {"objects"}))
def test_an_optimizer_with_its_operator(name):
    pickled, later = PICKLES[name]
    op, optimizer = pickle.loads(pickled)
    train(optimizer, op, range(2, 4))
    torch.testing.assert_close(point(op), later, atol=1e-4, rtol=0)
    optimizer.load_state_dict(optimizer.state_dict())


def test_operators_a_layer_and_a_solution():
    objects = pickle.loads(PICKLES["objects"])
    assert objects["solution"].x[0].tolist() == pytest.approx([0.4, 0.6]) and "converged=True" in repr(
        objects["solution"]
    )
    assert vi.solve(objects["game"]).x[0].tolist() == pytest.approx([0.4, 0.6])
    assert objects["layer"](tensor([0, 0]), tensor([0.5, 2])).tolist() == pytest.approx([0.4, 1])
    assert objects["lagrangian"]()[1].tolist() == pytest.approx([-math.cos(k * 0.4**0.5) for k in (3, 1)])
