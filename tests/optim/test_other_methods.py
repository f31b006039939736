import pytest
import torch

import torchvi as vi
from tests.helpers import line, point, randn, rotation, run, skew, tensor
from torchvi.optim import GapDescent, GoldenRatio, ProximalPoint


@pytest.mark.parametrize("lr", [0.1, 1.0, 5.0])
def test_proximal_point_is_the_resolvent(lr):
    matrix, x = skew(4) + 0.1 * torch.eye(4), randn(4)
    op = vi.Field(lambda x: matrix @ x, x)
    torch.testing.assert_close(
        run(ProximalPoint(op, lr), op, 1), torch.linalg.solve(torch.eye(4) + lr * matrix, x), atol=1e-4, rtol=0
    )


def test_proximal_point_says_when_its_inner_solve_stops_short():
    op = rotation()
    with pytest.warns(vi.ConvergenceWarning, match="max_inner_steps"):
        run(ProximalPoint(op, 100.0, max_inner_steps=3), op, 1)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_golden_ratio_needs_no_step_size(scale):
    matrix, solution = scale * (skew(4) + 0.2 * torch.eye(4)), randn(4)
    op = vi.Field(lambda x: matrix @ (x - solution), randn(4))
    torch.testing.assert_close(run(GoldenRatio(op), op, 1000), solution)


def test_golden_ratio_follows_its_recursion():
    op = vi.Field(lambda v: torch.stack([v[1], -v[0]]) + v**3, [1.0, 2.0])
    optimizer, xs, steps = GoldenRatio(op), [point(op)], []
    for _ in range(12):
        xs.append(run(optimizer, op, 1)), steps.append(optimizer.stats["step_size"])
    bar = xs[1]
    for k in range(1, 12):
        bar = (0.5 * xs[k] + bar) / 1.5
        torch.testing.assert_close(xs[k + 1], bar - steps[k] * op.fn(xs[k]))
        if k > 2:
            ratio = float((xs[k] - xs[k - 1]).norm() / (op.fn(xs[k]) - op.fn(xs[k - 1])).norm())
            assert steps[k] == pytest.approx(min(10 / 9 * steps[k - 1], 1.5**2 / (4 * steps[k - 2]) * ratio**2))


@pytest.mark.parametrize("kind", ["field", "bifunction"])
def test_method_1_descends_to_the_regularized_solution(kind):
    matrix, b = skew(3), randn(3)
    if kind == "field":
        op, curvature = vi.Field(lambda x: matrix @ x + b, randn(3)), 0
    else:
        op, curvature = vi.Equilibrium(lambda v, w: w @ (matrix @ v + b) + w @ w / 2, randn(3)), 1
    optimizer, gaps = GapDescent(op, eps=1.0), []
    for _ in range(85):  # the last few are at the limit of precision
        optimizer.step()
        gaps.append(optimizer.stats["gap"])
    assert (tensor(gaps).diff() <= 1e-14).all() and optimizer.stats["eps"] == 1
    torch.testing.assert_close(
        point(op), torch.linalg.solve(matrix + (2 + curvature) * torch.eye(3), -b), atol=1e-5, rtol=0
    )


@pytest.mark.slow
@pytest.mark.parametrize("power", [2, 3])
def test_method_2_reaches_the_least_norm_solution(power):
    op = line()
    assert run(GapDescent(op, 1.0, power, shrink=0.5), op, 600).tolist() == pytest.approx([1, 1], abs=0.02)


def test_gap_descent_says_what_it_needs():
    with pytest.raises(TypeError, match="bifunction"):
        GapDescent(line().parameters(), 1.0)
    with pytest.raises(ValueError, match="power is 1.5"):
        GapDescent(line(), 1.0, power=1.5)
