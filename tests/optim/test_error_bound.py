"""``error_bound()`` is true or infinite, and each method's average meets its theorem."""

import math
import warnings

import numpy as np
import pytest
import torch

import torchvi as vi
from tests.helpers import Curves, point, randn, run
from torchvi.optim import AdaptiveMirrorProx


def bound_of(optimizer):
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        return optimizer.error_bound(), told


def box_gap(matrix, x):
    """The weak gap in [-1, 1]^n of the field z -> matrix z + c with a skew matrix, where c is the last column."""
    matrix, x = matrix.double().numpy(), x.double().numpy()
    return np.abs(matrix[:, :-1] @ x + matrix[:, -1]).sum() + matrix[:, -1] @ x


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["exact", "model", "stated", "hidden batch", "batch", "drawn", "finite sum"])
@pytest.mark.parametrize("seed", range(3))
def test_the_bound_is_never_below_the_true_gap(kind, dtype, seed):
    torch.manual_seed(seed)
    unit = 10.0 ** (3 * seed - 3)
    tables = unit * randn(20, 4, 5)
    tables[..., :4] = tables[..., :4] - tables[..., :4].mT.clone()
    tables = tables.to(dtype)
    chosen = [tables.mean(0)]

    def field(x, table=None):
        table = tables[torch.randint(20, ())] if kind == "drawn" else chosen[0] if table is None else table
        table = tables[table].mean(0) if kind == "finite sum" else table
        return table[:, :4] @ x + table[:, 4]

    op = vi.Field(field, torch.zeros(4, dtype=dtype), vi.Box(-1, 1))
    delta = {"model": "auto", "stated": 2 * 0.01 * unit * 4}.get(kind, 0.0)
    if kind in ("model", "stated"):
        op = vi.InexactOracle(op, (vi.GaussianNoise if kind == "model" else vi.BoundedNoise)(0.01 * unit), seed)
    op = vi.FiniteSum(op, 20, 4) if kind == "finite sum" else op
    optimizer = AdaptiveMirrorProx(op, delta=delta)
    for step in range(80):
        table = tables[torch.randint(20, ())]
        chosen[0] = table if kind == "hidden batch" else chosen[0]
        optimizer.step(op.closure(*[table] * (kind == "batch")))
        if step % 10 == 9:
            bound, _ = bound_of(optimizer)
            with optimizer.averaged():
                assert bound >= box_gap(tables.mean(0), point(op)) * (1 - 1e-5)
            assert math.isfinite(bound) == (kind in ("exact", "model", "stated"))


def test_a_field_that_is_not_monotone_withdraws_it_once_and_for_good():
    op, curves = vi.problems.forsaken(), Curves()
    optimizer = AdaptiveMirrorProx(op)
    with vi.Monitor(curves).attach(optimizer):
        run(optimizer, op, 100)
    bound, (warning,) = bound_of(optimizer)
    assert bound == math.inf == curves.get("error/bound", math.inf) and "not monotone" in str(warning.message)
    resumed = AdaptiveMirrorProx(op)
    resumed.load_state_dict(optimizer.state_dict())
    run(resumed, op, 3)
    assert bound_of(resumed) == (math.inf, [])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["kinks", "far away", "entropy", "ill-conditioned", "the same batch", "restarts"])
def test_no_false_alarm(kind, dtype):
    a, b = torch.randn(30, 5, dtype=dtype), torch.randn(30, dtype=dtype)
    scales = torch.logspace(-3, 1, 5, dtype=dtype)
    start, box = torch.zeros(5, dtype=dtype), vi.Box(-3, 3)
    op = {
        "kinks": vi.Game(lambda x: [(a @ x - b).abs().mean()], [vi.Player(start, box)]),
        "far away": vi.Field(lambda x: a.T @ (a @ x - (a @ (start + 1e3) + b)), start + 1e3, vi.Box(990, 1010)),
        "entropy": vi.MatrixGame(a + 100, "entropy"),
        "ill-conditioned": vi.Field(lambda x: scales * (a.T @ (a @ (scales * x) - b)), start, box),
        "the same batch": vi.Field(lambda x, rows: rows.T @ (rows @ x - b), start, box),
        "restarts": vi.Field(lambda x: x - b[:5], start, box),
    }[kind]
    options = {"kinks": {"eps": 1e-2}, "restarts": {"strong_monotonicity": 1.0}}.get(kind, {})
    optimizer = AdaptiveMirrorProx(op, **options)
    for _ in range(300):
        optimizer.step(op.closure(*[a.clone()] * (kind == "the same batch")))
    assert math.isfinite(optimizer.error_bound())


def test_the_bound_holds_when_the_user_moves_the_point():
    op = vi.Field(lambda x: x, [0.01], vi.Box(-1, 1))
    optimizer = AdaptiveMirrorProx(op, lipschitz=4.0, decrease=1.0)
    for _ in range(200):
        optimizer.step(op.closure())
        op.variables()[0].data.fill_(1.0)
    with optimizer.averaged():
        assert point(op).item() ** 2 / 4 <= optimizer.error_bound() < math.inf


@pytest.mark.parametrize("name", ["Extragradient", "Linearization", "OptimisticGradient", "ProximalPoint"])
@pytest.mark.parametrize("steps", [10, 100])
def test_averages_meet_their_rate(name, steps):
    lr = 0.49 if name == "OptimisticGradient" else 0.99
    op = vi.Field(lambda x: x, [1.0], vi.Box(-1, 1))
    optimizer = getattr(vi.optim, name)(op, lr=lr, average=True)
    run(optimizer, op, steps)
    with optimizer.averaged():
        assert point(op).item() ** 2 / 4 <= 2 / (lr * steps)  # the weak gap of g(x) = x is x^2 / 4


@pytest.mark.parametrize("noise", [0.0, 0.5])
def test_universal_mirror_proxs_lr_slows_it_in_proportion(noise):
    def steps(lr):
        op = vi.InexactOracle(vi.Field(lambda x: x, [5.0]), vi.GaussianNoise(noise), seed=0)
        optimizer = vi.optim.UniversalMirrorProx(op, lr)
        while run(optimizer, op, 1) > 2.5:
            pass
        return optimizer.stats["steps"]

    assert 3 < steps(0.05) / steps(1.0) < 30
