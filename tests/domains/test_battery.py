"""Every set and regularizer against CVXPY."""

import copy

import numpy as np
import pytest
import torch

import torchvi as vi
from tests.helpers import PAIRS, HalfSpace, point, randn, run, tensor

pairs = pytest.mark.parametrize("name", PAIRS)


def minimum(domain, regularizer, objective):
    """The least value and the minimiser of objective(cp, z) + f(z) on the domain."""
    cp = pytest.importorskip("cvxpy")
    z, limits, cost = cp.Variable(5), [], 0
    if isinstance(domain, vi.Box):
        low, high = np.asarray(domain.low), np.asarray(domain.high)
        limits = [z >= low] * bool(np.isfinite(low).all()) + [z <= high] * bool(np.isfinite(high).all())
    elif isinstance(domain, vi.Ball | vi.L1Ball):
        limits = [cp.norm(z - np.asarray(domain.center), 2 if isinstance(domain, vi.Ball) else 1) <= domain.radius]
    elif isinstance(domain, vi.SecondOrderCone):
        limits = [cp.norm(z[1:]) <= domain.slope * z[0]]
    elif domain is not None:
        limits = [z >= 0, cp.sum(z) == domain.total] + ([] if domain.mask is None else [z[~domain.mask.numpy()] == 0])
        limits += [] if domain.cap is None else [z <= np.asarray(domain.cap)]
    if isinstance(regularizer, vi.KL):
        cost = regularizer.weight * cp.sum(cp.rel_entr(z, prior(regularizer).numpy()))
    elif regularizer is not None:
        kink = cp.abs(z) if isinstance(regularizer, vi.L1) else cp.pos(z - regularizer.knee)
        cost = cp.sum(cp.multiply(np.asarray(regularizer.weight), kink))
    value = cp.Problem(cp.Minimize(objective(cp, z) + cost), limits).solve(solver="CLARABEL")
    return value, z.value


def prior(regularizer):
    return tensor([0.2] * 5) if regularizer.prior is None else regularizer.prior


def penalty(regularizer, x):
    if regularizer is None:
        return 0.0
    if isinstance(regularizer, vi.KL):
        return regularizer.weight * float(torch.xlogy(x, x / prior(regularizer)).sum())
    return float(
        (regularizer.weight * (x.abs() if isinstance(regularizer, vi.L1) else (x - regularizer.knee).relu())).sum()
    )


@pairs
@pytest.mark.parametrize("seed", range(3))
def test_prox_step(name, seed):
    torch.manual_seed(seed)
    domain, regularizer = PAIRS[name]()
    g, entropy = 2 * randn(5), name.startswith("entropy")
    op = vi.Field(lambda x: g, 0.4 + 0.1 * randn(5) if entropy else randn(5), domain, regularizer)
    x = point(op).numpy()

    def objective(cp, z):
        used = x > 0
        divergence = 2 * cp.sum(cp.kl_div(z[used], x[used])) if entropy else cp.sum_squares(z - x) / 2
        return g.numpy() @ z + divergence / 0.7

    found = run(vi.optim.ProjectedGradient(op, lr=0.7), op, 1)
    np.testing.assert_allclose(found, minimum(domain, regularizer, objective)[1], atol=2e-4)


@pairs
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_strong_gap(name):
    domain, regularizer = PAIRS[name]()
    for _ in range(3):
        g = randn(5)
        op = vi.Field(lambda x, g=g: g, randn(5), domain, regularizer)
        x = point(op)
        expected = (
            float(g @ x) + penalty(regularizer, x) - minimum(domain, regularizer, lambda _, z, g=g: g.numpy() @ z)[0]
        )
        assert vi.criteria.strong_gap(op) == pytest.approx(expected, abs=1e-6)


@pairs
def test_solve(name):
    domain, regularizer = PAIRS[name]()
    root, b = randn(5, 5), randn(5)
    matrix = root @ root.T + torch.eye(5)
    solution = vi.solve(vi.Field(lambda x: matrix @ x + b, torch.ones_like(b), domain, regularizer))
    expected = minimum(domain, regularizer, lambda cp, z: cp.quad_form(z, matrix.numpy()) / 2 + b.numpy() @ z)[1]
    np.testing.assert_allclose(solution.x[0], expected, atol=2e-4)


@pytest.mark.parametrize("kind", [vi.Ball, vi.L1Ball, vi.Simplex, vi.SecondOrderCone])
def test_other_dimensions_are_independent_copies(kind):
    x, sizes = 3 * randn(4, 6), tensor([[0.5], [1.0], [2.0], [0.0]])
    rows = torch.stack([kind(float(size)).project(row) for row, size in zip(x, sizes)])
    torch.testing.assert_close(kind(sizes).project(x), rows)
    for columns in (x.T, x.T.contiguous()):
        torch.testing.assert_close(kind(sizes.T, dim=0).project(columns), rows.T)
    assert kind(sizes).project(x.float()).dtype == torch.float32


def test_projections_keep_their_digits_far_away():
    assert vi.Simplex().project(torch.tensor([1e30, 0.0, -1e30])).tolist() == [1, 0, 0]
    torch.testing.assert_close(vi.Ball().project(torch.tensor([3e30, 4e30])), torch.tensor([0.6, 0.8]))


def test_entropy_returns_from_underflow():
    g = torch.tensor([1000.0, 0.0])
    op = vi.Field(lambda x: g, torch.ones(2), vi.Simplex(geometry="entropy"))
    optimizer = vi.optim.ProjectedGradient(op, lr=1.0)
    assert run(optimizer, op, 5)[0] < 1e-12
    g = torch.tensor([0.0, 1.0])
    assert run(optimizer, op, 50)[0] > 0.99


def test_a_users_set_needs_only_project():
    op = vi.Field(lambda x: x - 1, [0.0, -1.0], HalfSpace(tensor([1.0, 0.0])))
    solution = vi.solve(op)
    assert solution.criterion == "residual"
    torch.testing.assert_close(solution.x[0], tensor([0.0, 1.0]))
    assert copy.deepcopy(op).float().players[0].domain.normal.dtype == torch.float32
    with pytest.raises(TypeError, match="residual"):
        vi.criteria.strong_gap(op)


def test_overriding_project_of_a_built_in_set_is_honoured():
    class Pinned(vi.Box):
        def project(self, x):
            return torch.zeros_like(x)

    op = vi.Field(lambda x: x - 1, [0.0], Pinned(-1, 1))
    assert run(vi.optim.Extragradient(op, lr=0.5), op, 3) == 0


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: vi.Box(1, 0), "low is above high"),
        (lambda: vi.Box([0, 2], [1, 1]), "low is above high"),
        (lambda: vi.Box([0, 0], [1, 1, 1]), "broadcast"),
        (lambda: vi.Box(float("nan"), 1), "low has NaN"),
        (lambda: vi.Ball(-1), "radius is negative"),
        (lambda: vi.L1(-1), "weight is negative"),
        (lambda: vi.Simplex(mask=[[True, False], [False, False]]), "empty row"),
        (lambda: vi.Simplex(geometry="kl"), "geometry"),
        (lambda: vi.Player(randn(3, 3), vi.Simplex(torch.ones(3))), "varies within"),
        (lambda: vi.Player(randn(3), vi.Box(torch.zeros(4), 1)), "does not broadcast"),
        (lambda: vi.Player(randn(3), vi.Ball(dim=1)), "dim=1"),
        (lambda: vi.Player(randn(3), vi.Ball(center=1.0), vi.L1(1)), "no exact prox"),
        (lambda: vi.Player(randn(3), vi.Simplex(), vi.Hinge(1, 0.5)), "no exact prox"),
        (lambda: vi.Player(randn(2), HalfSpace(randn(2)), vi.L1(1)), "no exact prox"),
        (lambda: vi.Player(randn(3), vi.Simplex), "instance"),
        (lambda: vi.Player(randn(3), vi.Simplex(cap=0.3)), "cap is too small"),
        (lambda: vi.Player(randn(3), vi.Simplex(cap=0.4, mask=[True, True, False])), "cap is too small"),
        (lambda: vi.Simplex(cap=0), "cap is 0"),
        (lambda: vi.Player(randn(3), vi.Box(0, 1), vi.KL(1)), "no exact prox.*Simplex"),
        (lambda: vi.Player(randn(3), None, vi.KL(1)), "no exact prox.*Simplex"),
        (lambda: vi.Player(randn(3), vi.Simplex(), vi.KL([1, 2, 3])), "varies within"),
        (lambda: vi.Player(randn(3), vi.Simplex(), vi.KL(1, [1, 0, 1])), "mask=prior > 0"),
        (lambda: vi.Player(randn(2, 3), vi.Semidefinite()), "square"),
        (lambda: vi.Player(randn(2, 2, 2), vi.Semidefinite([1, 2])), "varies within"),
        (lambda: vi.Player(randn(2, 2), vi.Semidefinite(), vi.L1(1)), "no exact prox"),
        (lambda: vi.Player(torch.ones(2).half(), vi.Simplex(geometry="entropy")), "float16"),
    ],
)
def test_bad_input(build, words):
    with pytest.raises((ValueError, TypeError), match=words):
        build()


def test_a_group_cannot_replace_an_operators_set_with_another_of_its_class():
    op = vi.Field(lambda x: x - 1, [0.0, 0.0], HalfSpace(tensor([1.0, 0.0])))
    vi.optim.Extragradient(op.parameters(), lr=0.5, domain=HalfSpace(tensor([1.0, 0.0])))
    with pytest.raises(ValueError, match="one place only"):
        vi.optim.Extragradient(op.parameters(), lr=0.5, domain=HalfSpace(tensor([0.0, 1.0])))


@pytest.mark.parametrize("name", [name for name in PAIRS if PAIRS[name]()[1] is None])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_support(name):
    domain = PAIRS[name]()[0]
    for g in (randn(5), tensor([-9, -1, -1, -1, -1])):
        assert domain.support(g).item() == pytest.approx(
            -minimum(domain, None, lambda _, z, g=g: -g.numpy() @ z)[0], abs=1e-6
        )


def test_a_users_support_gives_a_gap_and_a_certificate():
    class Cube(vi.Domain):
        def project(self, x):
            return x.clamp(-1, 1)

        def support(self, g):
            return g.abs().sum(-1)

    target, found = 2 * randn(2, 3), []
    for domain in (Cube(), vi.Box(-1, 1)):
        op = vi.Field(lambda x: x - target, torch.zeros_like(target), domain)
        run(optimizer := vi.optim.AdaptiveMirrorProx(op), op, 5)
        found.append((vi.criteria.strong_gap(op), optimizer.error_bound()))
        assert vi.solve(op).criterion == "strong_gap"
    assert found[0] == pytest.approx(found[1])
