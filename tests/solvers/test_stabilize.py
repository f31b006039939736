import pytest
import torch

import torchvi as vi
from tests.helpers import line, tensor

RULES = {"a_priori": {}, "residual": {}, "quasi_solution": {"norm_bound": 1.0}}


def perturbed(delta):
    """The exact field (x1 - 1, 0) has the least-norm solution (1, 0). This one's solution is (1, 10)."""
    return vi.Field(lambda x: torch.stack([x[0] - 1, delta * (0.1 * x[1] - 1)]), [0.0, 0.0])


@pytest.mark.parametrize("rule", RULES)
def test_the_result_approaches_the_least_norm_solution(rule):
    distances = []
    for delta in (1e-2, 1e-4, 1e-6):
        solution = vi.stabilize(op := perturbed(delta), delta, rule, **RULES[rule])
        a = solution.regularization
        torch.testing.assert_close(solution.x[0], tensor([1 / (1 + a), delta / (0.1 * delta + a)]), atol=1e-5, rtol=0)
        distances.append(vi.criteria.distance(op, [1, 0]))
        assert vi.solve(perturbed(delta), tol=1e-12).x[0][1] == pytest.approx(10, abs=1e-3)
    assert distances == sorted(distances, reverse=True) and distances[-1] < 0.02


def test_the_rules_meet_their_definitions():
    solution = vi.stabilize(op := line(), 0.01, "residual")
    level = vi.criteria.residual(op) / (1 + float(solution.x[0].norm()))
    assert 0.01 < level <= 0.01**0.75 * 2**0.25  # the field's slope is at most 2
    assert vi.stabilize(line(), 0.01, "quasi_solution", norm_bound=1.2).x[0].norm() == pytest.approx(1.2, rel=1e-4)


@pytest.mark.parametrize("noise", [vi.BiasNoise, vi.BoundedNoise])
def test_an_inexact_oracle(noise):
    solution = vi.stabilize(vi.InexactOracle(line(), noise(1e-4), seed=0), 1e-4)
    assert solution.converged and solution.x[0].tolist() == pytest.approx([1, 1], abs=0.03)


def test_bad_input():
    for arguments, words in [((0,), "delta"), ((0.1, "other"), "rule"), ((0.1, "quasi_solution"), "norm_bound")]:
        with pytest.raises(ValueError, match=words):
            vi.stabilize(line(), *arguments)


def test_the_weight_follows_the_slope_however_far_the_solution_lies():
    solution = vi.stabilize(vi.Field(lambda x: 4 * (x - 1e7), [0.0]), 1e-4, tol=1e-5)
    assert solution.regularization == pytest.approx((4 * 1e-4) ** 0.5, rel=1e-4)
