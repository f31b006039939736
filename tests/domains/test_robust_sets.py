"""The capped simplex, KL and the semidefinite matrices, beyond the battery's vectors of five."""

import pytest
import torch

import torchvi as vi
from tests.helpers import randn, tensor


@pytest.mark.parametrize("geometry", ["euclidean", "entropy"])
@pytest.mark.parametrize("dim", [0, 1])
def test_capped_weights_pick_the_worst_losses_of_each_row(geometry, dim):
    losses = randn(3, 40)
    own = losses if dim else losses.T.contiguous()
    op = vi.Field(lambda p: -own, torch.ones_like(own), vi.Simplex(dim=dim, geometry=geometry, cap=1 / 4))
    torch.testing.assert_close((vi.solve(op).x[0] * own).sum(dim), losses.topk(4).values.mean(1))


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6, 1e30])
@pytest.mark.parametrize("cap", [1 / 999, 0.003, 0.07, 2.0])
def test_a_capped_projection_is_feasible_and_optimal_in_float32(scale, cap):
    x = scale * torch.randn(4, 999)
    for z, own in ((vi.Simplex(cap=cap).project(x), x), (vi.Simplex(cap=cap).project(x[0])[None], x[:1])):
        assert z.min() >= 0 and z.max() <= cap and (z.double().sum(1) - 1).abs().max() < 1e-5
        pull = own.double() - z  # no weight may gain by a move from one entry to another
        gain = pull.masked_fill(z >= cap, -1e99).amax(1) - pull.masked_fill(z == 0, 1e99).amin(1)
        assert gain.max() <= 1e-6


@pytest.mark.parametrize("geometry", ["euclidean", "entropy"])
def test_kl_gives_the_tilted_prior_with_its_gradients(geometry):
    costs, prior, weight = randn(2, 4).requires_grad_(), torch.rand(4).double().requires_grad_(), tensor([[0.3], [2]])
    costs.data[0, 0] = 9  # a probability of 1e-13
    inputs = costs, prior, weight.requires_grad_()
    layer = vi.EquilibriumLayer(lambda p, costs: costs + 0 * p, vi.Simplex(geometry=geometry), vi.KL(weight, prior))
    found, expected = layer(torch.ones_like(costs), costs).log(), (prior.log() - costs / weight).log_softmax(1)
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=0)
    grads = [torch.autograd.grad(logs[:, 0].sum(), inputs) for logs in (found, expected)]
    torch.testing.assert_close(*grads, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("geometry", ["euclidean", "entropy"])
@pytest.mark.parametrize("cap", [None, 0.6])
def test_kl_with_a_weight_of_zero_is_no_term(geometry, cap):
    op = vi.Field(lambda p: p - tensor([0.5, 0.4, -1]), [1.0, 1, 1], vi.Simplex(geometry=geometry, cap=cap), vi.KL(0))
    assert vi.solve(op).x[0].tolist() == pytest.approx([0.55, 0.45, 0], abs=1e-6)


@pytest.mark.parametrize("trace", [None, 2.0])
def test_the_nearest_semidefinite_matrix_against_cvxpy(trace):
    cp = pytest.importorskip("cvxpy")
    targets, z = randn(2, 4, 4), cp.Variable((4, 4), PSD=True)
    solution = vi.solve(vi.Field(lambda x: x - targets, torch.zeros_like(targets), vi.Semidefinite(trace)), tol=1e-12)
    for x, target in zip(solution.x[0], targets):
        limits = [] if trace is None else [cp.trace(z) == trace]
        cp.Problem(cp.Minimize(cp.sum_squares(z - target.numpy())), limits).solve(solver="CLARABEL")
        torch.testing.assert_close(x, torch.tensor(z.value), atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", ["AdaptiveMirrorProx", "Extragradient", "ExtraAdam"])
def test_a_density_matrix_finds_the_least_eigenvalue_in_float32(name):
    cost = torch.randn(30, 30)
    op = vi.Game(lambda x: [(cost * x).sum()], [vi.Player(torch.eye(30), vi.Semidefinite(1))])
    optimizer = getattr(vi.optim, name)(op, **({} if name == "AdaptiveMirrorProx" else {"lr": 0.05}))
    for _ in range(200):
        value = optimizer.step(op.closure())
    assert value.item() == pytest.approx(torch.linalg.eigvalsh(cost + cost.T)[0].item() / 2, abs=0.02)
    assert vi.criteria.strong_gap(op) < 0.02


@pytest.mark.parametrize("trace", [None, 1.5])
def test_the_layer_differentiates_through_equal_eigenvalues(trace):
    layer = vi.EquilibriumLayer(lambda x, target: x - target, vi.Semidefinite(trace))
    target = torch.stack([randn(3, 3), tensor([1, 1, -1]).diag()]).requires_grad_()
    assert torch.autograd.gradcheck(lambda target: layer(torch.zeros_like(target), target), target, fast_mode=True)
