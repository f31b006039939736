import problems
import pytest
import torch

import torchvi as vi
from tests.helpers import tensor


def towards(*target):
    return vi.Field(lambda x: x - tensor(target), [0.0] * len(target))


def test_river_basin():
    op = problems.river_basin()
    solution = vi.solve(op)
    assert torch.stack(solution.x[:3]).tolist() == pytest.approx(problems.RIVER_BASIN_EQUILIBRIUM, abs=1e-4)
    assert (
        solution.x[-1].tolist() == op.multipliers.tolist() == pytest.approx(problems.RIVER_BASIN_MULTIPLIERS, abs=1e-4)
    )


def test_nonlinear_inequality_with_an_equality():
    op = vi.Lagrangian(towards(3.0, 4.0, 5.0), lambda x: x @ x - 1, lambda x: x[2])
    x, inequality, equality = vi.solve(op, tol=1e-10).x
    torch.testing.assert_close((x, inequality, equality), (tensor([0.6, 0.8, 0]), tensor([2.0]), tensor([5.0])))


@pytest.mark.parametrize(("kind", "sign"), [("inequalities", 1), ("equalities", -1)])
def test_penalty_has_the_closed_form_solution(kind, sign):
    op = vi.Penalized(towards(2.0), **{kind: lambda x: sign * (x - 1)}, weight=10)
    assert vi.solve(op).x[0].item() == pytest.approx(22 / 21)


def test_an_inactive_penalty_changes_nothing():
    assert vi.Penalized(towards(2.0), lambda x: x - 1, power=3)()[0].item() == -2


@pytest.mark.parametrize("constraints", [[lambda x: x.sum() + 1, lambda x: 1 - x.sum()], lambda x: x @ x + 1])
def test_infeasible(constraints):
    with pytest.warns(vi.ConvergenceWarning, match="infeasible"):
        solution = vi.solve(vi.Lagrangian(towards(1.0, 2.0), constraints))
    assert not solution.converged and solution.status == "infeasible"


def test_a_short_run_is_not_called_infeasible():
    with pytest.warns(vi.ConvergenceWarning, match="max_steps"):
        vi.solve(vi.Lagrangian(towards(9.0, 9.0), lambda x: (x - 5) @ (x - 5) - 1), max_steps=2)


def test_bad_input():
    with pytest.raises(ValueError, match="both empty"):
        vi.Penalized(towards(1.0))
    with pytest.raises(TypeError, match="not a comparison"):
        vi.Lagrangian(towards(1.0), lambda x: x <= 1)
    with pytest.raises(ValueError, match=r"equalities\[0\] is detached"):
        vi.Lagrangian(towards(1.0), equalities=lambda x: x.detach())


@pytest.mark.parametrize("start", [0.0, 0.3, 1.0, 2.0])
def test_constraints_of_single_players(start):
    """Facchinei and Kanzow's game A.8, whose equilibria are (t, 1 - t, 1.5 t) for t from 1/2 to 2/3."""
    players = {name: vi.Player(start, vi.Box(0, 2)) for name in "abc"}
    game = vi.Game(lambda a, b, c: (-a, (b - 0.5) ** 2, (c - 1.5 * a) ** 2), players)
    limits = [lambda a, b, c: a + b - 1, lambda a, b, c: c - a - b]
    op = vi.Lagrangian(game, {"a": limits, 1: limits})
    a, b, c = (x.item() for x in vi.solve(op).x[:3])
    assert 0.5 - 1e-6 <= a <= 2 / 3 + 1e-6 and (b, c) == pytest.approx((1 - a, 1.5 * a), abs=1e-6)
    assert op.multipliers.shape == (4,)


@pytest.mark.parametrize(("wrapper", "options"), [(vi.Lagrangian, {}), (vi.Penalized, {"weight": 1e5})])
def test_a_players_constraint_moves_that_player_alone(wrapper, options):
    game = vi.Game(lambda a, b: ((a - 1) ** 2, (b - 3) ** 2), [0.0, 0.0])
    op = wrapper(game, lambda a, b: b - 2, {0: lambda a, b: a + b}, **options)
    assert [x.item() for x in vi.solve(op).x[:2]] == pytest.approx([-2, 2], abs=1e-4)
    with pytest.raises(ValueError, match="no player"):
        wrapper(game, {"c": lambda a, b: a})
