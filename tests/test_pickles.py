"""Whole objects that earlier releases pickled still load, and go on as they did there."""

import copy
import math
import pickle
from pathlib import Path

import pytest
import torch
from kuhn_poker import Kuhn

import torchvi as vi
from tests.helpers import point, tensor
from tests.optim.methods import ALL, batch, each, fit_sines, train

RELEASES = {
    release: torch.load(Path(__file__).parent / "fixtures" / f"pickles_{release}.pt", weights_only=True)
    for release in ("v1", "v2", "d655da1", "9e40231")
}
PICKLES, LATER, THIRD, _ = RELEASES.values()
OPTIMIZERS = {f"{name} {release}": saved[name] for release, saved in RELEASES.items() for name in ALL if name in saved}


@each(OPTIMIZERS)
def test_an_optimizer_with_its_operator(name):
    pickled, later = OPTIMIZERS[name]
    op, optimizer = pickle.loads(pickled)
    forgetful = copy.deepcopy(op)
    train(optimizer, op, range(2, 4))
    if name.startswith("OptimisticMuon"):  # its rule tunes itself, and differs between releases
        train(vi.optim.OptimisticMuon(forgetful), forgetful, range(2, 4))
        assert (point(op) - later).norm() < 0.2 * (point(forgetful) - later).norm()
    else:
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


def test_an_optimizer_between_the_halves_of_a_step():
    pickled, later = THIRD["half"]
    op, optimizer = pickle.loads(pickled)
    op.closure(batch(2))()
    optimizer.step()
    torch.testing.assert_close(point(op), later)


def test_multipliers_are_still_spared_weight_decay():
    pickled, later = THIRD["lagrangian"]
    op, optimizer = pickle.loads(pickled)
    train(optimizer, op, range(2, 6))
    torch.testing.assert_close(point(op), later, atol=1e-6, rtol=0)


def test_optimistic_muon_goes_on_training_its_network():
    network, optimizer = pickle.loads(THIRD["network"])
    assert optimizer.stats["pretrained/group_0"] == pytest.approx(272 / 419)  # the middle layer
    assert max(fit_sines(network, optimizer)) < 0.2  # an untrained network has 0.5


def test_a_monitor_a_layer_and_a_solution():
    objects = pickle.loads(THIRD["objects"])
    assert objects["monitor"].every == 1
    assert objects["layer"](tensor([0, 0]), tensor([0.5, 2])).tolist() == pytest.approx([0.5, 1])
    assert "converged=True" in repr(objects["solution"])
