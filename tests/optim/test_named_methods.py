"""Anchoring, the hybrid method and linearization."""

import numpy as np
import problems
import pytest
import torch

import torchvi as vi
from tests.helpers import line, point, randn, rotation, run, skew, tensor
from torchvi.optim import AnchoredExtragradient, HybridExtragradient, Linearization


def test_anchored_iterates_and_bound():
    matrix, start = skew(8).numpy() * np.logspace(-3, 0, 8) * np.logspace(-3, 0, 8)[:, None], np.random.randn(8)
    op, slope, x = vi.Field(lambda x: tensor(matrix) @ x, start), np.linalg.norm(matrix, 2), start
    optimizer = AnchoredExtragradient(op, 1 / slope)
    for k in range(200):
        w = x + (start - x) / (k + 1)
        x = w - matrix @ (w - k / (k + 1) * matrix @ x / slope) / slope
        np.testing.assert_allclose(run(optimizer, op, 1), x, atol=1e-12)
        assert np.linalg.norm(matrix @ x) <= 2 * slope * np.linalg.norm(start) / (k + 1)


def test_anchored_on_a_domain():
    game = vi.MatrixGame([[3, 0], [0, 2]])
    assert run(AnchoredExtragradient(game, 1 / 3), game, 500).tolist() == pytest.approx([0.4, 0.6] * 2, abs=2e-3)


def test_hybrid_follows_haugazeaus_formula():
    matrix, op = np.array([[0, 1], [-1, 0]]), rotation((1.0, 2.0))
    optimizer, start = HybridExtragradient(op, 0.5), np.array([1.0, 2.0])
    for _ in range(12):
        x = point(op).numpy()
        middle = x - 0.25 * matrix @ (x - 0.5 * matrix @ x)  # halfway to the extragradient point
        a, b = start - x, x - middle
        both, determinant = a @ b, (a @ a) * (b @ b) - (a @ b) ** 2
        if both * (b @ b) >= determinant:
            expected = start - (1 + both / (b @ b)) * b
        else:
            expected = x + (b @ b) / determinant * (both * a - (a @ a) * b)
        np.testing.assert_allclose(run(optimizer, op, 1), expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("domain", "nearest"), [(None, [2.5, -0.5]), (vi.NonNegative(), [2, 0]), (vi.Ball(3.0), [2.5, -0.5])]
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_hybrid_reaches_the_nearest_solution(domain, nearest, dtype):
    op = vi.Field(line().fn, torch.tensor([3, 0], dtype=dtype), domain)
    assert run(HybridExtragradient(op, 0.25), op, 150).tolist() == pytest.approx(
        nearest, abs=5e-3 if dtype == torch.float32 else 1e-5
    )


def test_a_wrong_answer_from_scipys_nnls_is_noticed(monkeypatch):
    monkeypatch.setattr("scipy.optimize.nnls", lambda matrix, target, maxiter: (0 * target, 0.0))
    test_hybrid_follows_haugazeaus_formula()


@pytest.mark.slow
def test_hybrid_finds_the_nearest_solution_where_extragradient_does_not():
    def field(v):  # every point with v1 <= 0 and v1 + v2 <= 0 solves it
        return 2 * v[0].relu() * tensor([1, 0]) + 0.2 * v.sum().relu()

    ops = [vi.Field(field, [1.0, 2.0]) for _ in range(2)]
    assert run(HybridExtragradient(ops[0], 0.3), ops[0], 1000).tolist() == pytest.approx([-0.5, 0.5], abs=0.01)
    assert run(vi.optim.Extragradient(ops[1], 0.3), ops[1], 300)[1] > 0.55


@pytest.mark.slow
def test_linearization_on_the_river_basin():
    op = problems.river_basin().op
    optimizer = Linearization(op, 5.0, problems.river_basin_excess)
    for _ in range(150):
        optimizer.step()
        assert problems.river_basin_excess(*op.variables()).max() < 1e-9
    assert point(op).tolist() == pytest.approx(problems.RIVER_BASIN_EQUILIBRIUM, abs=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_linearization_with_a_curved_and_a_repeated_constraint(dtype):
    op = vi.Field(lambda x: x - torch.tensor([3, 4, 5]), torch.zeros(3, dtype=dtype))
    optimizer = Linearization(op, 0.1, lambda x: x @ x - 1, [lambda x: x[2], lambda x: 2 * x[2]])
    assert run(optimizer, op, 100).tolist() == pytest.approx([0.6, 0.8, 0], abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_a_linearized_step_against_cvxpy(seed):
    cp = pytest.importorskip("cvxpy")
    torch.manual_seed(seed)
    g, normals, limits, z = 3 * randn(6), randn(4, 6), torch.rand(4).double() / 4, cp.Variable(6)
    op = vi.Field(lambda x: g, randn(6), vi.Ball() if seed % 2 else vi.Box(-0.5, 0.5), vi.L1(0.3))
    cost = g.numpy() @ z + 0.3 * cp.norm1(z) + cp.sum_squares(z - point(op).numpy()) / 2
    inside = cp.norm(z, 2 if seed % 2 else "inf") <= (1 if seed % 2 else 0.5)
    cp.Problem(cp.Minimize(cost), [normals.numpy() @ z <= limits.numpy(), inside]).solve(solver="CLARABEL")
    np.testing.assert_allclose(run(Linearization(op, 1.0, lambda x: normals @ x - limits), op, 1), z.value, atol=1e-4)


@pytest.mark.parametrize("domain", [None, vi.Box(-1, 1)])
def test_infeasible_constraints_leave_the_point(domain):
    op = rotation(domain=domain)
    with pytest.raises(ValueError, match="infeasible"):
        Linearization(op, 0.1, lambda x: 3 - x[0] if domain else torch.stack([x[0] + 1, 1 - x[0]])).step()
    assert point(op).tolist() == [1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_linearization_with_redundant_equalities_in_float32(seed):
    cost, points = torch.rand(4, 5, generator=torch.Generator().manual_seed(seed)), []
    for dtype, kept in ((torch.float32, 5), (torch.float64, 4)):  # the fifth column's sum follows from the rest
        op = vi.Field(lambda x: cost + x, torch.full((4, 5), 1 / 20, dtype=dtype), vi.NonNegative())
        margins = [lambda x: x.sum(1) - 1 / 4, lambda x, kept=kept: x.sum(0)[:kept] - 1 / 5]
        optimizer = vi.optim.Linearization(op, 0.5, equalities=margins)
        for _ in range(10):
            optimizer.step()
        points.append(op.variables()[0].detach().float())
    torch.testing.assert_close(*points, atol=1e-5, rtol=0)


def test_hybrid_takes_short_steps_far_from_the_origin_in_float32():
    op = vi.Field(lambda x: x - torch.tensor([101.0, 100.0]), torch.tensor([100.5, 100.0]))
    optimizer = vi.optim.HybridExtragradient(op, lr=1e-3)
    for _ in range(100):
        optimizer.step(op.closure())
    # On a line, each step goes half of extragradient's way.
    assert op.variables()[0].tolist() == pytest.approx([101 - 0.5 * (1 - 5e-4) ** 100, 100], abs=1e-3)
