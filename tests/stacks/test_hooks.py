"""A step skips torch's wrapper while nothing watches it. Whatever does watch has to see the step."""

import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook

import torchvi as vi


@pytest.mark.parametrize(
    "register",
    [
        lambda opt, hook: opt.register_step_pre_hook(hook),
        lambda opt, hook: opt.register_step_post_hook(hook),
        lambda opt, hook: register_optimizer_step_pre_hook(hook),
        lambda opt, hook: register_optimizer_step_post_hook(hook),
    ],
)
def test_each_kind_of_hook_runs_for_as_long_as_it_is_registered(register):
    op = vi.problems.bilinear()
    opt = vi.optim.Extragradient(op, lr=0.1)
    calls = []
    opt.step(op.closure())
    with register(opt, lambda optimizer, args, kwargs: calls.append(optimizer)):
        opt.step(op.closure())
    opt.step(op.closure())
    assert calls == [opt]


def test_the_profiler_sees_the_step():
    op = vi.problems.bilinear()
    opt = vi.optim.Extragradient(op, lr=0.1)
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        opt.step(op.closure())
    assert "Optimizer.step#Extragradient.step" in {event.key for event in profile.key_averages()}
