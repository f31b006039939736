import copy
import io
import math

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchvi as vi
from tests.helpers import Curves, tensor


class Model(nn.Module):
    """The point nearest to (2, 2) with x + y <= 2 is (1, 1), at a multiplier of 2."""

    def __init__(self):
        super().__init__()
        self.x, self.limit = nn.Parameter(torch.zeros(2)), vi.Constraint()

    def forward(self, rows=None):
        return self.limit((self.x - 2).square().sum(), self.x.sum() - 2)


def descend(params, loss, steps, kind=torch.optim.Adam, lr=0.01):
    optimizer = kind(params, lr=lr)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "offset", "size"), [(1, 0, 1), (1e-3, 0, 1e3), (1e3, 1e9, 1e-3), (1, -1e6, 1e6)])
def test_units_and_offsets_do_not_matter(unit, offset, size):
    x, limits = tensor([0, 0, 0]).requires_grad_(), vi.Constraint(3)
    sizes, bounds = tensor([size, 1, 1]), tensor([1, -1, 5])
    descend([x], lambda: limits(unit * (x - 2).square().sum() + offset, sizes * (x - bounds)), 1200)
    assert x.tolist() == pytest.approx([1, -1, 2], abs=0.01) and limits.multiplier[2] == 0
    assert (limits.multiplier * sizes / unit).tolist() == pytest.approx([2, 6, 0], rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [torch.optim.Adam, torch.optim.SGD])
@pytest.mark.parametrize("target", [1.0, -1.0])
def test_an_equality_on_a_loss_that_starts_at_its_minimum_of_zero(kind, target):
    x, limit = torch.zeros((), requires_grad=True), vi.Constraint(equality=True)
    descend([x], lambda: limit(x**2, x - target), 1500, kind)
    assert (x.item(), limit.multiplier.item()) == pytest.approx((target, -2 * target), rel=0.02)


def test_the_measurement_steers_and_the_value_pushes():
    x, limit = torch.zeros((), requires_grad=True), vi.Constraint()
    descend([x], lambda: limit((x - 2) ** 2, x, measured=(x + 0.1 * torch.randn(50) > 1).float().mean() - 0.5), 1500)
    assert x.item() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("budget", [0.7, 1.3])
def test_a_rare_cost_is_judged_by_its_mean(budget):
    limit, seen = vi.Constraint(), []
    for step in range(1000):
        limit(torch.randn(()), torch.tensor(50.0 * (step % 50 == 10) - budget))
        seen.append(limit.multiplier.item())
    assert (sum(seen[-100:]) > 1.5 * sum(seen[200:300])) == (budget < 1)


@pytest.mark.slow
def test_margins_by_index_against_scikit_learn():
    from sklearn.svm import SVC

    signs, model, limits = torch.tensor([1.0, -1.0]).repeat(50), nn.Linear(2, 1), vi.Constraint(100)
    points = 0.5 * torch.randn(100, 2) + signs[:, None] * 1.2

    def loss():
        index = torch.randint(100, (25,))
        return limits(model.weight.square().sum() / 2, 1 - signs[index] * model(points[index])[:, 0], index=index)

    descend(model.parameters(), loss, 1500, lr=0.003)
    exact = SVC(kernel="linear", C=1e6).fit(points, signs)
    assert model.weight[0].tolist() == pytest.approx(exact.coef_[0].tolist(), abs=0.08)


def test_repeated_indices_count_each_time_and_move_by_their_mean():
    repeated, value = vi.Constraint(3), torch.tensor([3.0, 5.0, -1.0], requires_grad=True)
    repeated(0.0, value, index=[2, 0, 2]).backward()
    assert repeated.violation.tolist() == [5, 0, 1] and repeated.multiplier[1] == 0 < repeated.multiplier[2]
    assert value.grad.tolist() == repeated.multiplier[[2, 0, 2]].tolist()


def test_a_million_constraints_cost_a_batch_even_in_a_step_that_evaluates_twice():
    class Sizes(TorchDispatchMode):
        largest = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            made = [] if func._schema.is_mutable else [t for t in tree_leaves(result) if isinstance(t, torch.Tensor)]
            self.largest = max([self.largest, *(t.numel() for t in made)])
            return result

    model = Model()
    model.limit = vi.Constraint(10**6)
    optimizer = vi.optim.ExtraAdam(model)
    for _ in range(2):
        with Sizes() as sizes:
            optimizer.step(lambda: model.limit(model.x.sum(), model.x + 1, index=torch.tensor([7, 999_999])).backward())
    assert sizes.largest < 10_000 and model.limit.multiplier.count_nonzero() == 2


@pytest.mark.slow
@pytest.mark.parametrize("form", ["parameters", "module", "game", "compiled", "split"])
def test_a_step_that_evaluates_twice_updates_once(form):
    model, once = Model(), Model()
    once()
    if form == "compiled":
        torch.compiler.reset()
        model.compile(backend="aot_eager", fullgraph=True)
    game = vi.Game(lambda model, other: (model(), other**2), [model, 1.0])
    optimizer = vi.optim.ExtraAdam({"parameters": [model.x], "module": model}.get(form, game), lr=0.1)
    if form == "split":
        game.closure()(), optimizer.extrapolation(), game.closure()(), optimizer.step()
    else:
        optimizer.step(game.closure() if form in ("game", "compiled") else lambda: model().backward())
    torch.testing.assert_close(model.limit.state_dict(), once.limit.state_dict())


@pytest.mark.slow
@pytest.mark.parametrize("form", ["chunks", "accumulated", "scaled", "half", "compiled", "muon"])
def test_it_converges_in_any_loop(form):
    model, scaler = Model(), torch.amp.GradScaler("cpu", enabled=form == "scaled")
    if form == "half":
        model.limit.half()
    if form == "compiled":
        torch.compiler.reset()
        model.compile(backend="aot_eager", fullgraph=True)
    game = vi.Game(lambda model, rows: model(rows), [model])
    optimizer = vi.optim.OptimisticMuon(model, lr=0.3) if form == "muon" else torch.optim.Adam([model.x], 0.02)
    for step in range(600):
        optimizer.zero_grad()
        if form == "chunks":
            game.closure(torch.ones(3), chunks=2)()
        elif form == "scaled" and step % 100 == 50:  # the forward pass overflows
            scaler.scale(model.limit(model.x.sum() * math.inf, model.x.sum() * math.inf)).backward()
        else:
            for _ in range(parts := 3 if form == "accumulated" else 1):
                with torch.autocast("cpu", torch.float16, enabled=form == "scaled"):
                    scaler.scale(model() / parts).backward()
        scaler.step(optimizer), scaler.update()
    assert [*model.x.tolist(), model.limit.multiplier.item() / 2] == pytest.approx([1, 1, 1], abs=0.05)
    assert model.limit.multiplier.dtype == torch.float32


def test_eval_changes_nothing_and_resuming_is_exact():
    descend((first := Model()).parameters(), first, 100, lr=0.05)
    torch.save(first.state_dict(), file := io.BytesIO())
    (second := Model()).load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    before = copy.deepcopy(second.eval().state_dict())
    assert second.limit(3.0, torch.tensor(2.0)) == 3 + 2 * second.limit.multiplier and not list(
        second.limit.parameters()
    )
    torch.testing.assert_close(second.train().state_dict(), before, rtol=0, atol=0)
    for model in (first, second):
        descend(model.parameters(), model, 20)
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


def test_a_reset_constraint_behaves_as_a_new_one():
    descend((used := Model()).parameters(), used, 100, lr=0.05)
    assert used.limit.multiplier > 0
    used.limit.reset_parameters()
    (new := Model()).x.data.copy_(used.x)
    for model in (used, new):
        descend(model.parameters(), model, 20)
    torch.testing.assert_close(used.state_dict(), new.state_dict(), rtol=0, atol=0)


def test_it_runs_on_a_device_that_cannot_be_read():
    limits, value = vi.Constraint(5).to("meta"), torch.ones(5, device="meta")
    assert limits(value[0], value).is_meta and limits(value[0], value, index=value.long()).is_meta


def test_a_group_that_the_batch_lacks():
    limits, x = vi.Constraint(2), torch.ones(3, requires_grad=True)
    limits(x.sum(), x[:2])
    before = limits.multiplier.clone()
    with pytest.warns(UserWarning, match="batch lacks.*index"):
        loss = limits(x.sum(), torch.stack([x.mean(), x[:0].mean()]))
    loss.backward()
    assert limits.multiplier[1] == before[1] > 0 and limits.multiplier[0] > before[0] and x.grad.isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_constraint_that_cannot_be_met(noise):
    x, limit = torch.zeros((), requires_grad=True), vi.Constraint()
    with pytest.warns(vi.ConvergenceWarning, match="infeasible"):
        descend([x], lambda: limit((x - 2) ** 2, x**2 + 1 + noise * torch.randn(())), 1500)
    assert abs(x) < 0.05 and all(buffer.isfinite().all() for buffer in limit.buffers())


def test_bad_input():
    one, loss = torch.ones(3), torch.ones(())
    for call, words in [
        (lambda: vi.Constraint(0), "size"),
        (lambda: vi.Constraint()(loss, one), r"value has shape \(3,\)"),
        (lambda: vi.Constraint(3)(loss, one, one[:2]), "measured has shape"),
        (lambda: vi.Constraint(3)(one, one), "loss is not a scalar"),
        (lambda: vi.Constraint(3)(loss, one > 0), "comparison"),
        (lambda: vi.Constraint(3)(loss, one, index=[0, 1, 3]), "index runs from 0 to 3"),
        (lambda: vi.Constraint(3)(loss, one, index=one > 0), "index has the dtype"),
        (lambda: vi.Constraint()(loss, one, index=[0, 0, 0]), "size"),
    ]:
        with pytest.raises((ValueError, TypeError, IndexError), match=words):
            call()


@pytest.mark.parametrize(("form", "name"), [("torch", "limit"), ("module", "limit"), ("game", "net.limit")])
def test_the_monitor_charts_it_by_name(form, name):
    model = Model()
    model.x.data += 2
    game = vi.Game(lambda net: net(), {"net": model})
    optimizer = (
        torch.optim.Adam([model.x]) if form == "torch" else vi.optim.ExtraAdam(game if form == "game" else model)
    )
    vi.Monitor(curves := Curves()).attach(optimizer, model=model if form == "torch" else None)
    optimizer.step(game.closure() if form == "game" else lambda: model().backward())
    assert curves[f"violation/{name}"] == 2 and curves[f"multiplier/{name}"] == model.limit.multiplier > 0
