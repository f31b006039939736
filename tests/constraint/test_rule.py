"""The untuned rule on small loops, which its constants were chosen on.

Each entry of x is the least (x - target)^2 with x <= bound, whose multiplier is 2 (target - bound).
"""

import collections
import math

import numpy as np
import pytest
import torch

import torchvi as vi

TARGET, BOUND = torch.tensor([3.0, 0.7, -1.0]), torch.tensor([1.3, 0.1, 0.4])
ANSWER = TARGET.minimum(BOUND)


def path(steps, start=0.0, *, lr=0.04, momentum=0.0, adam=False, loss_unit=1.0, unit=1.0, noise=0.0, **loop):
    """x after each step. The loop may have a ``window``, a ``stale`` measurement, ``parts``, or a ``frozen`` start."""
    x = torch.full((3,), start, requires_grad=True)
    limit = loop.get("limit") or vi.Constraint(3)
    optimizer = torch.optim.Adam([x], lr) if adam else torch.optim.SGD([x], lr / loss_unit, momentum)
    rate = optimizer.param_groups[0]["lr"]
    window, seen = collections.deque(maxlen=loop.get("window", 1)), []
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.0 if step < loop.get("frozen", 0) else rate
        optimizer.zero_grad()
        for _ in range(loop.get("parts", 1)):
            output = x + noise * torch.randn(3)
            value = unit * (output - BOUND)
            if step % loop.get("stale", 1) == 0:
                window.append(value.detach())
            loss = loss_unit * (output - TARGET).square().sum()
            if loop.get("constant_loss"):
                loss = loss - loss.detach()
            (limit(loss, value, torch.stack(list(window)).mean(0)) / loop.get("parts", 1)).backward()
        optimizer.step()
        seen.append(x.detach().clone())
    return torch.stack(seen)


LOOPS = {
    "short": (150, {"lr": 0.08}, 0.1),
    "small loss, large constraint": (600, {"loss_unit": 1e-4, "unit": 1e4}, 0.02),
    "large loss, small constraint": (600, {"loss_unit": 1e4, "unit": 1e-4}, 0.02),
    "wild start above": (1200, {"start": 5000.0}, 0.05),
    "wild start below": (1200, {"start": -5000.0}, 0.05),
    "window": (1500, {"window": 30}, 0.05),
    "stale": (3000, {"stale": 100, "lr": 0.02}, 0.2),
    "accumulated": (500, {"parts": 3, "noise": 0.05}, 0.1),
    "frozen": (1500, {"frozen": 400, "start": 2.0, "adam": True, "lr": 0.02}, 0.1),
    "frozen on minibatches": (1800, {"frozen": 700, "start": 2.0, "adam": True, "lr": 0.02, "noise": 0.03}, 0.2),
    "frozen beyond the loss's minimum": (1500, {"frozen": 300, "start": 4.0, "adam": True, "lr": 0.03}, 0.1),
    "constant loss": (800, {"constant_loss": True, "adam": True, "lr": 0.02}, 0.1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LOOPS)
def test_it_ends_at_the_answer(name):
    steps, loop, tolerance = LOOPS[name]
    assert (path(steps, **loop)[-10:] - ANSWER).abs().max() < tolerance


@pytest.mark.slow
def test_a_run_that_has_converged_stays_there():
    assert (path(12_000, lr=0.005, momentum=0.9)[3000:] - ANSWER).abs().max() < 1e-3


def test_one_update_for_each_rollout():
    x, limit = torch.zeros(3), vi.Constraint(3)
    for _ in range(60):
        limit.update(x - BOUND)
        x = x.lerp(TARGET - limit.multiplier / 2, 0.7)
    torch.testing.assert_close(x, ANSWER, atol=0.03, rtol=0)


def test_a_multiplier_comes_back_after_a_long_slack_spell():
    x, limit, errors = 0.0, vi.Constraint(), []
    for target in [2.0] * 40 + [0.0] * 150 + [2.0] * 130:
        limit.update(x - 1)
        x += 0.5 * (target - limit.multiplier.item() / 2 - x)
        errors.append(abs(x - 1))
    assert max(errors[-10:]) < 0.15


def test_one_wild_batch_at_most_doubles_the_multiplier():
    limit = vi.Constraint(3)
    path(600, limit=limit)
    price = limit.multiplier.clone()
    limit(torch.tensor(1e20), torch.full((3,), 1e6))
    limit(torch.tensor(3.0), torch.zeros(3))
    assert (limit.multiplier <= 2 * price + 1e-3).all()


def test_swings_that_do_not_die_out_are_named():
    limit, delayed = vi.Constraint(rate=0.05), collections.deque([0.0], maxlen=150)
    with pytest.warns(vi.ConvergenceWarning, match="swings.*rate="):
        for _ in range(5000):
            delayed.append(1 - limit.multiplier.item() / 2)
            limit.update(delayed[0])


def test_a_multiplier_held_at_its_limit_is_named():
    limit = vi.Constraint(limit=0.5)
    with pytest.warns(vi.ConvergenceWarning, match="at its limit"):
        for step in range(1500):
            limit.update(1 + 0.01 * math.sin(step))


@pytest.mark.parametrize("wild", [-1e9, 1e9])
def test_one_wild_measurement_is_forgotten_within_a_hundred_steps(wild):
    x, limit = 0.0, vi.Constraint()
    for step in range(400):
        limit(torch.tensor((x - 2) ** 2), torch.tensor(x - 1), measured=wild if step == 200 else None)
        x -= 0.05 * (2 * (x - 2) + limit.multiplier.item())
        assert step < 300 or abs(x - 1) < 0.01


@pytest.mark.parametrize("offset", [-1e-6, 0.0, 1e-6])
def test_a_run_that_starts_at_its_answer_keeps_its_initial_multiplier(offset):
    x, limit = 1 + offset, vi.Constraint(initial=2.0)
    for _ in range(300):
        limit(torch.tensor((x - 2) ** 2), torch.tensor(x - 1))
        x -= 0.05 * (2 * (x - 2) + limit.multiplier.item())
        assert abs(x - 1) < 0.3  # with the multiplier lost, x goes to 2


@pytest.mark.parametrize("unit", [1e-12, 1e-7])
def test_a_loss_in_tiny_units_settles_as_soon_as_any(unit):
    assert (path(400, loss_unit=unit)[-50:] - ANSWER).abs().max() < 0.02


def test_a_violation_that_closes_too_slowly_is_named_with_a_cure():
    limit = vi.Constraint(rate=0.001)
    with pytest.warns(vi.ConvergenceWarning, match=r"has not halved.*initial=\d.*rate=\d"):
        for _ in range(1500):
            limit.update(1 - limit.multiplier / 3)


def test_an_infinite_value_is_named_and_a_reversed_index_is_taken():
    limit = vi.Constraint(3, rate=1.0)
    limit.update(np.arange(3.0)[::-1], index=np.arange(3)[::-1])
    assert limit.multiplier.tolist() == [0, 1, 2]
    with pytest.warns(UserWarning, match="infinity"):
        limit(torch.zeros(()), torch.tensor([0, 0, math.inf]))
