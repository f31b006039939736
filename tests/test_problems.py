import numpy as np
import pytest
import torch
from scipy.optimize import fsolve

import torchvi as vi
from torchvi import problems

CASES = [getattr(problems, name) for name in problems.__all__]
CASES += [lambda: problems.bilinear(3, size=5), lambda: problems.quadratic_game(size=5), lambda: problems.dirac_gan(1)]


@pytest.mark.parametrize("make", CASES)
def test_the_field_vanishes_at_the_solution_and_not_at_the_start(make):
    op = make()
    assert vi.criteria.residual(op) > 0.1
    torch.nn.utils.vector_to_parameters(op.solution, op.variables())
    assert vi.criteria.residual(op) < 1e-12 and vi.criteria.distance(op, op.solution) == 0


def test_forsaken_against_scipy_and_the_published_point():
    slope = np.polynomial.Polynomial([0, 0, 1 / 4, 0, -1 / 2, 0, 1 / 6]).deriv()
    root = fsolve(lambda z: [z[1] - 0.45 + slope(z[0]), slope(z[1]) - z[0]], [0.1, 0.4])
    assert root == pytest.approx([0.0780267, 0.411934], abs=1e-6)
    assert problems.forsaken().solution.tolist() == pytest.approx(root)


def test_a_finite_sum_is_the_plain_game_on_average_and_noisy_at_its_solution():
    plain, sampled = problems.quadratic_game(), problems.quadratic_game(size=30)
    field, z = vi.as_function(plain)
    solution = np.linalg.solve(torch.func.jacrev(field)(z), -field(z))
    assert sampled.solution.numpy() == pytest.approx(solution)
    assert vi.as_function(sampled)[0](sampled.solution).norm() > 0.1
