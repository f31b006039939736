"""The set-ups that tell torchvi nothing are right, or are refused."""

import sys
import threading
import types
from unittest import mock

import pytest
import torch
from torch import nn

import torchvi as vi
from tests.optim.test_frameworks import fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def test_the_scaler_is_found_behind_any_number_of_decorators():
    x, scaler = nn.Parameter(torch.ones(1)), torch.amp.GradScaler("cpu")
    optimizer = vi.optim.Extragradient([x], lr=0.1)
    scaler.scale(torch.zeros(()))
    for _ in range(50):
        optimizer.step = (lambda inner: lambda *arguments: inner(*arguments))(optimizer.step)
    scaler.step(optimizer, lambda: scaler.scale(x.square().sum()).backward())
    assert x.item() == pytest.approx(0.84)


def test_a_scaler_that_cannot_be_reached_is_refused():
    x, scaler, errors = nn.Parameter(torch.ones(1)), torch.amp.GradScaler("cpu"), []
    optimizer = vi.optim.Extragradient([x], lr=0.1)
    step = optimizer.step

    def elsewhere(closure):
        with pytest.raises(RuntimeError, match="scaler=scaler") as caught:
            step(closure)
        errors.append(caught)

    def in_a_thread(closure):
        (thread := threading.Thread(target=elsewhere, args=[closure])).start()
        thread.join()
        optimizer.grad_scale = optimizer.found_inf = None  # the scaler expects to find them

    optimizer.step = in_a_thread
    scaler.scale(torch.zeros(()))
    scaler.step(optimizer, lambda: scaler.scale(x.square().sum()).backward())
    assert errors and x.item() == 1


@pytest.mark.parametrize("how", ["hook", "trainer"])
@pytest.mark.parametrize("name", ["Extragradient", "ProjectedGradient"])
def test_lightnings_float16_clips_every_evaluation_in_true_units(name, how):
    lightning = pytest.importorskip("lightning")

    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.x = nn.Parameter(torch.zeros(1))

        def training_step(self, batch):
            return (100 * self.x).sum()

        def configure_optimizers(self):
            return getattr(vi.optim, name)(self.parameters(), lr=1.0)

        def on_before_optimizer_step(self, optimizer):
            if how == "hook":
                nn.utils.clip_grad_norm_(self.parameters(), 2.0)

    plugin = lightning.pytorch.plugins.MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", 4.0))
    fit(model := Model(), [torch.zeros(1)] * 3, plugins=[plugin], gradient_clip_val=2.0 if how == "trainer" else None)
    assert model.x.item() == pytest.approx(-6)


def test_fabric_beside_deepspeed():
    fabrics = pytest.importorskip("lightning.fabric")
    plugin = fabrics.plugins.MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", 8.0))
    network = fabrics.Fabric(accelerator="cpu", plugins=[plugin]).setup(nn.Linear(1, 1))
    with mock.patch.dict(sys.modules, deepspeed=types.ModuleType("deepspeed")):
        vi.Game(lambda network: network(torch.ones(1, 1)).sum(), [network]).closure()()
    assert network.bias.grad == 8  # it carries the scale that Fabric's step will remove
    if hasattr(network, "_register_backward_hook"):  # Fabric's own guard, which older versions lack, is back in place
        with pytest.raises(RuntimeError, match="fabric.backward"):
            network(torch.ones(1, 1)).sum().backward()


def test_a_subclass_keeps_its_docstring():
    class Mine(vi.optim.ExtraAdam):
        """**options: passed on. {options}"""

    assert Mine.__doc__ == "**options: passed on. {options}" and "maximize: " in vi.optim.ExtraAdam.__doc__
