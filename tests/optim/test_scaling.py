"""The ways of driving a step with a GradScaler. On p^2 from 1, extragradient at a rate of 0.1 gives 0.84."""

import pytest
import torch

import torchvi as vi
from tests.optim.test_frameworks import BATCHES, by_hand, fit, regression


class Loop:
    def __init__(self, method=vi.optim.Extragradient):
        self.p, self.scaler = torch.ones(1, requires_grad=True), torch.amp.GradScaler("cpu")
        self.opt = method([self.p], lr=0.1)

    def backward(self, factor=1.0):
        self.opt.zero_grad()
        self.scaler.scale(factor * self.p.square().sum()).backward()


def told(loop):
    loop.backward(), loop.opt.extrapolation(scaler=loop.scaler), loop.backward(), loop.scaler.step(loop.opt)


def unscaled_by_hand(loop):
    for half in (loop.opt.extrapolation, lambda: loop.scaler.step(loop.opt)):
        loop.backward(), loop.scaler.unscale_(loop.opt), half()


def updated_between_the_halves(loop):
    loop.backward(), loop.scaler.unscale_(loop.opt), loop.opt.extrapolation(), loop.scaler.update()
    loop.backward(), loop.scaler.step(loop.opt)


def as_accelerate_does(loop):
    loop.backward(float("inf"))  # stale gradients do not count
    loop.scaler.step(loop.opt, loop.backward)


def clipping_in_the_closure(loop):
    loop.backward()
    loop.scaler.step(loop.opt, lambda: (loop.backward(), loop.scaler.unscale_(loop.opt)))


@pytest.mark.parametrize(
    "step", [told, unscaled_by_hand, updated_between_the_halves, as_accelerate_does, clipping_in_the_closure]
)
def test_the_scale_never_reaches_the_step(step):
    loop = Loop()
    for _ in range(2):
        step(loop), loop.scaler.update()
    assert loop.p.item() == pytest.approx(0.84**2) and loop.scaler.get_scale() == 2**16


def test_one_evaluation_through_the_scaler():
    loop = Loop(vi.optim.ProjectedGradient)
    as_accelerate_does(loop), loop.scaler.update()
    loop.backward(), loop.scaler.step(loop.opt)
    assert loop.p.item() == pytest.approx(0.64)


def test_an_overflow_at_the_second_point_reaches_the_scaler():
    loop, factors = Loop(), iter([1.0, float("inf")])
    loop.backward(), loop.scaler.step(loop.opt, lambda: loop.backward(next(factors))), loop.scaler.update()
    assert loop.p.item() == 1 and loop.scaler.get_scale() == 2**15


def test_a_scaled_look_ahead_is_refused_and_the_cure_works():
    loop, fresh = Loop(vi.optim.ExtraAdam), Loop(vi.optim.ExtraAdam)
    loop.backward(), loop.opt.extrapolation(), loop.backward()
    with pytest.raises(RuntimeError, match=r"extrapolation\(scaler=scaler\)"):
        loop.scaler.step(loop.opt)
    told(loop), told(fresh)
    assert loop.p.item() == fresh.p.item() < 1


def test_an_operators_unscaled_field_is_not_divided():
    op, scaler = vi.Field(torch.clone, torch.ones(1)), torch.amp.GradScaler("cpu")
    scaler.scale(torch.ones(())), op.closure()()
    with pytest.raises(RuntimeError, match="never scaled"):
        scaler.step(vi.optim.ProjectedGradient(op, 0.1))


def test_many_steps_before_one_update():
    loop = Loop()
    for factor in [1.0] * 20 + [float("inf")] + [1.0] * 20:
        loop.opt.step(lambda factor=factor: loop.backward(factor), scaler=loop.scaler)
    loop.scaler.update()
    assert loop.p.item() == pytest.approx(0.84**40, rel=1e-4) and loop.scaler.get_scale() == 2**15


@pytest.mark.parametrize("fused", [False, True])
def test_the_monitor_sees_the_unscaled_field_at_the_start(fused):
    class Curves(dict):
        def add_scalar(self, tag, value, step):
            self[tag] = value

    loop = Loop(lambda params, lr: torch.optim.Adam(params, lr, fused=True)) if fused else Loop()
    vi.Monitor(curves := Curves()).attach(loop.opt)
    (loop.backward(), loop.scaler.step(loop.opt)) if fused else told(loop)
    assert curves["error/residual"] == 2


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "clip"), [("Extragradient", None), ("ProjectedGradient", 100.0)])
def test_lightnings_automatic_float16(name, clip):
    module = regression(name)
    from lightning.pytorch.plugins import MixedPrecision

    plugin = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", 256.0))
    fit(module, BATCHES, plugins=[plugin], gradient_clip_val=clip)
    torch.testing.assert_close(module.model.state_dict(), by_hand(name, BATCHES), atol=1e-3, rtol=0)
