import pytest
import torch
from torch import nn

import torchvi as vi
from tests.helpers import point, run
from torchvi.optim import AdaptiveExtraAdam

X = torch.randn(64, 4, generator=torch.Generator().manual_seed(0))
Y = (X[:, :1] * X[:, 1:2]).tanh()


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 1))


def fit(model, optimizer, steps, scheduler=None):
    """The loss at each step, as a share of the targets' variance."""
    losses = []
    for _ in range(steps):
        optimizer.step(lambda: losses.append((model(X) - Y).square().mean() / Y.var()) or losses[-1].backward())
        if scheduler:
            scheduler.step()
    return torch.stack(losses[::2]).detach()


def test_the_first_step_is_a_thousandth_of_each_tensors_scale():
    small, large, zero = torch.full((2, 2), 0.1), torch.full((2, 2), 0.5), torch.zeros(2, 2)
    params = [p.requires_grad_() for p in (small, large, zero, torch.ones(3))]
    start = [p.detach().clone() for p in params]
    AdaptiveExtraAdam(params).step(lambda: sum(p.sum() for p in params).backward())
    moves = [float((x - p.detach()).mean()) for x, p in zip(start, params)]
    assert moves == pytest.approx([1e-4, 5e-4, 3e-4, 3e-4], rel=1e-3)


def test_rescaled_weights_give_the_same_function():
    def losses(factor):
        model = network().double()
        params = {name: (factor * p).detach().requires_grad_() for name, p in model.named_parameters()}

        def call(x):
            return torch.func.functional_call(model, {name: p / factor for name, p in params.items()}, x.double())

        return fit(call, AdaptiveExtraAdam(params.values(), eps=1e-14), 60)

    torch.testing.assert_close(losses(30), losses(1), rtol=1e-4, atol=0)


@pytest.mark.parametrize("case", ["one group", "a group a tensor", "zero layer", "warm-up", "cosine", "box", "idle"])
def test_it_learns(case):
    model, schedules = network(), torch.optim.lr_scheduler
    groups = [{"params": [p]} for p in model.parameters()] if case == "a group a tensor" else [{"params": model}]
    if case == "zero layer":
        nn.init.zeros_(model[2].weight), nn.init.zeros_(model[2].bias)
    if case == "idle":
        groups.append({"params": nn.Linear(2, 2)})
    optimizer = AdaptiveExtraAdam(groups, domain=vi.Box(-1, 1) if case == "box" else None)
    scheduler = schedules.LambdaLR(optimizer, lambda k: min(k / 50, 1)) if case == "warm-up" else None
    scheduler = schedules.CosineAnnealingLR(optimizer, 300) if case == "cosine" else scheduler
    assert fit(model, optimizer, 300, scheduler)[-50:].min() < 0.03  # at its first step size it stays above 0.5


def test_pretrained_weights_are_not_thrown_away():
    model = network()
    fit(model, AdaptiveExtraAdam(model), 300)
    assert fit(model, AdaptiveExtraAdam(model), 200).max() < 0.3


@pytest.mark.parametrize("shape", [(100, 100), (400, 400), (900, 100)])
def test_a_step_changes_a_trained_layer_by_the_same_share_at_any_width(shape):
    """A constant field of rank 1 is the worst case. The weights' singular values are all 1."""
    weight = torch.nn.init.orthogonal_(torch.empty(shape)).requires_grad_()
    field = torch.randn(shape[0], 1) * torch.randn(shape[1])
    optimizer = AdaptiveExtraAdam([weight], pretrained=True)
    for _ in range(40):
        before = weight.detach().clone()
        optimizer.step(lambda: (field * weight).sum().backward())
    assert torch.linalg.matrix_norm(weight.detach() - before, 2) == pytest.approx(0.15, rel=0.02)


def test_a_vanished_field_does_not_grow_the_step():
    p = torch.ones(2, 2, requires_grad=True)
    optimizer = AdaptiveExtraAdam([p])
    for _ in range(100):
        optimizer.step(lambda: (1e-14 * p).sum().backward())
    assert optimizer.stats["step_size"] == 1e-3


def test_a_bilinear_game_and_its_charts():
    class Curves(dict):
        def add_scalar(self, tag, value, step):
            self[tag] = value

    op = vi.Saddle(lambda u, v: (u - 2) * (v + 1), 1.0, 1.0)
    vi.Monitor(curves := Curves()).attach(optimizer := AdaptiveExtraAdam(op, betas=(0, 0.99)))
    assert run(optimizer, op, 1000).tolist() == pytest.approx([2, -1], abs=0.15)  # it starts 2.2 away
    assert curves["step/size"] == optimizer.stats["step_size"] and {"step/ratio/x", "step/ratio/y"} <= set(curves)


def test_a_non_finite_field_spoils_nothing():
    op = vi.Field(lambda x, factor=1.0: factor * x, [1.0])
    optimizer = AdaptiveExtraAdam(op)
    with pytest.raises(vi.NonFiniteError):
        optimizer.step(op.closure(float("nan")))
    assert point(op) == 1 and 0 < run(optimizer, op, 3) < 1
