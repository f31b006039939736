"""``solve`` and ``error_bound`` on fields that jump."""

from collections import Counter

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torchvi as vi
from tests.helpers import randn, run
from tests.solvers import kinked


def regression(n, d, domain, regularizer=None, dtype=torch.float64):
    """The least absolute errors, with the cost of a point and the least cost in the box from -1 to 1."""
    features, targets = randn(n, d), randn(n)
    weight = 0.0 if regularizer is None else regularizer.weight
    costs = np.r_[np.full(2 * d, weight), np.ones(2 * n)]
    matrix = np.c_[features, -features, np.eye(n), -np.eye(n)]
    least = linprog(costs, A_eq=matrix, b_eq=targets.numpy(), bounds=[(0, 1)] * 2 * d + [(0, None)] * 2 * n).fun
    player = vi.Player(torch.zeros(d, dtype=dtype), domain, regularizer)
    op = vi.Game(lambda w: [(features.to(w) @ w - targets.to(w)).abs().sum()], [player])
    return op, lambda w: float((features @ w.double() - targets).abs().sum() + weight * w.abs().sum()), least


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("regularizer", [None, vi.L1(2.0)])
def test_the_level_method_proves_what_it_reaches(regularizer, dtype):
    op, cost, least = regression(40, 6, vi.Box(-1, 1), regularizer, dtype)
    solution = vi.solve(op, tol=1e-4 * least)
    assert (solution.method, solution.criterion) == ("level", "weak_gap_bound") and "monotone" in solution.message
    assert -1e-5 <= cost(solution.x[0]) - least <= solution.error <= 1e-4 * least


def test_the_default_tolerance_is_reached_on_a_small_problem():
    op, cost, least = regression(20, 3, vi.Box(-1, 1))
    assert cost(vi.solve(op).x[0]) == pytest.approx(least, abs=1e-7)


def test_a_large_problem_is_proven_by_mirror_prox():
    target = 0.4 * randn(2000)
    op = vi.Field(lambda x: (x - target).sign() + x, torch.zeros_like(target), vi.Box(-1, 1))
    solution = vi.solve(op, tol=2.0)
    cost, least = ((x - target).abs().sum() + x @ x / 2 for x in (solution.x[0], target.clamp(-1, 1)))
    assert solution.method == "mirror-prox with slack" and cost - least <= solution.error <= 2


def test_without_bounds_it_ends_near_the_solution_and_says_that_nothing_is_proven():
    op, cost, least = regression(40, 4, None)
    with pytest.warns(vi.ConvergenceWarning, match="without bounds.*Box"):
        solution = vi.solve(op, tol=1e-4)
    assert solution.status == "uncertified" and cost(solution.x[0]) == pytest.approx(least, abs=1e-3)


def test_a_named_criterion_is_kept():
    with pytest.warns(vi.ConvergenceWarning):
        solution = vi.solve(regression(20, 3, vi.Box(-1, 1))[0], criterion="strong_gap", max_steps=90)
    assert solution.criterion == "strong_gap"


def test_a_field_that_is_not_monotone_gets_no_certificate():
    op = vi.Field(lambda x: (x - 0.1).sign() - x / 2, [0.2], vi.Box(-1, 1))
    with pytest.warns(vi.ConvergenceWarning, match="not monotone"):
        assert vi.solve(op, max_steps=120).criterion == "strong_gap"


@pytest.mark.slow
def test_no_planted_kink_is_certified_falsely():
    counts = Counter(kinked.outcome(seed) for seed in range(32))
    assert counts["wrong"] == counts["unsolved"] == 0 and counts["solved"] > 15


@pytest.mark.parametrize("regularizer", [None, vi.L1(0.5)])
def test_error_bound_is_the_accuracy_certificate_and_lies_between_the_gap_and_the_papers_bound(regularizer):
    op, cost, least = regression(30, 4, vi.Box(-1, 1), regularizer)
    optimizer, seen = vi.optim.AdaptiveMirrorProx(op, eps=0.5), []
    for _ in range(100):
        optimizer.step(lambda: (op.closure()(), seen.append((x := op.variables()[0]).detach().clone()) or x)[0])
        seen[-1] = (seen[-1], op.variables()[0].grad.clone(), 1 / optimizer.stats["lipschitz"])
    points, fields, weights = zip(*(entry for entry in seen if isinstance(entry, tuple)))
    points, fields, total = torch.stack(points), torch.stack(fields), sum(weights)
    weights, price = torch.tensor(weights, dtype=torch.float64) / total, 0.5 if regularizer else 0.0
    certificate = weights @ (points * fields + price * points.abs()).sum(1)
    certificate += ((weights @ fields).abs() - price).relu().sum()
    assert optimizer.error_bound() == pytest.approx(certificate.item(), rel=1e-6)
    assert cost(weights @ points) - least <= optimizer.error_bound() <= 2 / total + 0.25


def test_a_large_custom_set_is_not_measured_entry_by_entry():
    calls = []

    class Cube(vi.Domain):
        def project(self, x):
            return x.clamp(-1, 1)

        def support(self, g):
            calls.append(None)
            return g.abs().sum()

    target, found = randn(500), []
    for domain in (Cube(), vi.Box(-1, 1)):
        ops = [vi.Field(lambda x: x - target, torch.zeros_like(target), domain) for _ in range(2)]
        run(optimizer := vi.optim.AdaptiveMirrorProx(ops[0]), ops[0], 5)
        found.append([optimizer.error_bound(), *run(vi.optim.UniversalMirrorProx(ops[1]), ops[1], 5).tolist()])
    assert len(calls) < 60 and found[0] == pytest.approx(found[1])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_kinks_that_people_type_are_solved(seed):
    pytest.importorskip("cvxpy")
    from tests.solvers import convex

    assert convex.outcome(seed)[1] == "solved"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchvi.ConvergenceWarning")
@pytest.mark.parametrize(("n", "domain"), [(60, vi.Box(-10, 10)), (12, None)])
def test_a_rotated_soft_threshold_costs_evaluations_in_proportion_to_its_size(n, domain):
    turn, target, curvatures = torch.linalg.qr(randn(n, n)).Q, 2 * randn(n), torch.linspace(1, 4, n).double()

    def loss(x):
        return [(curvatures * (turn @ x - target).square() / 2 + (turn @ x).abs()).sum()]

    solution = vi.solve(vi.Game(loss, [vi.Player(torch.zeros(n).double(), domain)]), tol=1e-6)
    answer = target.sign() * (target.abs() - 1 / curvatures).relu()
    assert (turn @ solution.x[0] - answer).norm() < 2e-3 and solution.evaluations < 120 * n


@pytest.mark.parametrize("domain", [vi.Simplex(), vi.Ball(1.0)])
def test_the_level_method_keeps_to_a_flat_or_a_curved_domain(domain):
    target = torch.tensor([0.5, 0.5, -2.0]).double()
    op = vi.Field(lambda x: (x - target).sign(), torch.ones(3).double() / 3, domain)
    answer = [0.5, 0.5, 0] if isinstance(domain, vi.Simplex) else [0.5, 0.5, -(0.5**0.5)]
    assert vi.solve(op, method="level", tol=1e-6).x[0].tolist() == pytest.approx(answer, abs=1e-4)


@pytest.mark.filterwarnings("ignore::torchvi.ConvergenceWarning")
@pytest.mark.parametrize("shape", [torch.sign, torch.tanh, lambda x: x], ids=["kinked", "curved", "linear"])
@pytest.mark.parametrize("domain", [None, vi.Box(-10, 10)])
def test_in_float32_a_large_entry_does_not_excuse_a_small_one(shape, domain):
    target, weights = torch.tensor([1.1, 5.0]), torch.tensor([1e7, 1.0])
    op = vi.Field(lambda x: weights * shape(3 * x - 3.0001 * target), torch.zeros(2), domain)
    solution = vi.solve(op, max_steps=600)
    assert not solution.converged or abs(solution.x[0][1] - 5) < 0.01


@pytest.mark.filterwarnings("ignore::torchvi.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(6))
def test_a_run_that_is_cut_short_returns_nothing_worse_than_its_start(seed):
    torch.manual_seed(seed)
    mixing, shift = randn(2, 2), randn(2)
    op = vi.Field(lambda x: (mixing @ x - shift).sign() + 0.1 * shift, torch.zeros_like(shift))
    first = vi.criteria.residual(op)
    vi.solve(op, max_steps=150)
    assert vi.criteria.residual(op) <= first * (1 + 1e-12)


@pytest.mark.slow
def test_kinks_that_bad_scaling_keeps_mirror_prox_from_reaching():
    cp = pytest.importorskip("cvxpy")
    a = torch.randn(45, 15).double()
    b = a @ torch.randn(15).double() + torch.randn(45)
    units = torch.logspace(0, 4, 15).double()

    def loss(x):
        return (a @ (units * x) - b).square().mean() + x.abs().sum() + 1e3 * (x.sum() + 1).relu()

    solution = vi.solve(vi.Game(lambda x: [loss(x)], [vi.Player(torch.ones(15).double(), vi.Box(-100, 100))]), tol=1e-5)
    scaled = cp.Variable(15)
    z = scaled / units.numpy()
    twin = cp.sum_squares(a.numpy() @ scaled - b.numpy()) / 45 + cp.norm1(z) + 1e3 * cp.pos(cp.sum(z) + 1)
    assert loss(solution.x[0]).item() == pytest.approx(cp.Problem(cp.Minimize(twin)).solve("CLARABEL"), abs=2e-5)
