"""Whole objects that earlier releases pickled still load, and go on as they did there."""

import math
import pickle
from pathlib import Path

import pytest
import torch
from kuhn_poker import Kuhn

import torchvi as vi
from tests.helpers import point, tensor
from tests.optim.methods import ALL, batch, each, train

PICKLES, LATER = (
    torch.load(Path(__file__).parent / "fixtures" / f"pickles_v{i}.pt", weights_only=True) for i in (1, 2)
)
OPTIMIZERS = {
    f"{name} {i}": saved[name] for i, saved in enumerate((PICKLES, LATER), 1) for name in ALL if name in saved
}


@each(OPTIMIZERS)
def test_an_optimizer_with_its_operator(name):
    pickled, later = OPTIMIZERS[name]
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


def test_classes_that_have_moved():
    objects = pickle.loads(LATER["objects"])
    assert vi.solve(objects["matrix"]).x[0].tolist() == pytest.approx([0.4, 0.6])
    assert vi.solve(objects["table"]).x[0].tolist() == [0, 1]
    assert objects["layer"](tensor([0, 0]), tensor([0.5, 2])).tolist() == pytest.approx([0.5, 1])
    (loaded := vi.ExtensiveGame(Kuhn())).load_state_dict(LATER["tree_state"])
    for tree in (objects["tree"], loaded):
        assert vi.solve(tree).converged and tree.value().item() == pytest.approx(-1 / 18)
    lagrangian, linearization = objects["lagrangian"], objects["linearization"]
    assert lagrangian(batch(0))[-1].item() == pytest.approx(0.1 - lagrangian.variables()[-2][0].item())
    weights = linearization.param_groups[1]["params"][0]
    linearization.step(lambda: (-weights[0]).backward())
    assert weights[0].item() == pytest.approx(0.1, abs=1e-6)  # a cut is met to float32's rounding
