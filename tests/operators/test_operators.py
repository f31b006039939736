import copy
import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from torch import nn

import torchvi as vi
from tests.helpers import point, randn, run, tensor


def test_saddle_takes_one_pass_and_leaves_grad_alone():
    matrix, x, y, passes = randn(3, 4), randn(3), randn(4), []

    def fn(x, y, scale):
        passes.append("forward")
        loss = scale * x @ matrix @ y
        loss.register_hook(lambda _: passes.append("backward"))
        return loss

    op = vi.Saddle(fn, x, y)
    op.variables()[0].grad = marker = torch.ones_like(x)
    with torch.no_grad():
        torch.testing.assert_close(op(2.0), (2 * matrix @ y, -2 * matrix.T @ x))
    assert passes == ["forward", "backward"]
    assert op.variables()[0].grad is marker and op.variables()[1].grad is None
    torch.testing.assert_close(op.closure(1.0)(), x @ matrix @ y)
    torch.testing.assert_close(op.variables()[0].grad, matrix @ y)


@pytest.mark.parametrize("pack", [tuple, torch.stack, lambda losses: {"b": losses[1], "a": losses[0]}])
def test_no_loss_leaks_into_another_players_gradient(pack):
    op = vi.Game(lambda a, b: pack([a * b**2, a**3 * b]), {"a": 2.0, "b": 3.0})
    assert [float(g) for g in op()] == [9.0, 8.0]


def test_equilibrium_differentiates_the_second_argument():
    assert vi.Equilibrium(lambda v, w: (v * w**2).sum(), [3.0])()[0].item() == 18.0


def test_tensors_are_copied_and_modules_trained_in_place():
    start, network = torch.ones(2), nn.Linear(2, 1)
    network.bias.requires_grad_(False)
    weight = network.weight.detach().clone()
    op = vi.Saddle(lambda net, y: net(y).sum(), network, start)
    run(vi.optim.Extragradient(op, lr=0.1), op, 1)
    assert start.tolist() == [1, 1] and not torch.equal(network.weight, weight)
    assert len(op.variables()) == 2 and op.variables()[0] is network.weight


def test_a_field_that_returns_its_argument_is_not_aliased():
    op = vi.Field(lambda x: x, [1.0])
    assert run(vi.optim.Extragradient(op, lr=0.5), op, 1) == 0.75


def test_a_field_may_call_autograd():
    op = vi.Field(lambda x: torch.autograd.grad((x - 2).square().sum(), x)[0], [0.0])
    assert vi.solve(op).x[0].item() == pytest.approx(2)


def test_a_users_operator():
    class Shift(vi.Operator):
        def __init__(self):
            super().__init__([vi.Player([0.0, 0.0], vi.Box(0, 1))])

        def forward(self):
            return (self.variables()[0] - tensor([0.5, 2.0]),)

    class Bare(vi.Operator):
        def __init__(self):
            super().__init__()
            self.x = nn.Parameter(tensor([1.0]))

        def forward(self):
            return (self.x,)

    torch.testing.assert_close(vi.solve(Shift()).x[0], tensor([0.5, 1.0]))
    assert abs(vi.solve(Bare()).x[0]) < 1e-8


def test_conversion_copying_and_checkpoints_carry_the_domain():
    def build(high):
        return vi.Field(torch.negative, torch.ones(2), vi.Box(0, torch.tensor(high)))

    op = build([2.0, 3.0]).double()
    loaded = build([9.0, 9.0]).double()
    loaded.load_state_dict(op.state_dict())
    for twin in (copy.deepcopy(op), pickle.loads(pickle.dumps(op)), loaded):
        owner = nn.ModuleList([twin])
        assert run(vi.optim.ProjectedGradient(owner.parameters(), lr=9.0), twin, 1).tolist() == [2, 3]
    assert point(op).tolist() == [1, 1]


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.filterwarnings("error", "ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asmatrix,
        read_only,
        np.asfortranarray,
        torch.tensor,
        scipy.sparse.csr_matrix,
        scipy.sparse.coo_array,
        lambda a: a[::-1].copy()[::-1],
        lambda a: np.repeat(a, 2, 1)[:, ::2],
        lambda a: a.astype(">f8"),
        lambda a: a.astype(np.uint8),
        lambda a: torch.tensor(a).to_sparse(),
    ],
)
def test_payoff_forms(convert):
    game = vi.MatrixGame(convert(np.array([[3, 0], [0, 2]])))
    torch.testing.assert_close(game(), (-tensor([1.5, 1.0]), tensor([1.5, 1.0])))
    torch.testing.assert_close(vi.solve(copy.deepcopy(game)).x[0], tensor([0.4, 0.6]))


def shared_module():
    network = nn.Linear(1, 1)
    return vi.Game(lambda a, b: None, [network, nn.Sequential(network)])


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: vi.MatrixGame([[1, float("nan")]]), "payoff has NaN"),
        (lambda: vi.MatrixGame([[1, float("inf")]]), "payoff has NaN or infinite"),
        (lambda: vi.MatrixGame(scipy.sparse.csr_array([[np.inf]])), "payoff has NaN"),
        (lambda: vi.MatrixGame([[1, 2], [3]]), "payoff is ragged"),
        (lambda: vi.MatrixGame([[]]), "payoff is empty"),
        (lambda: vi.MatrixGame([1, 2]), "payoff has shape"),
        (lambda: vi.MatrixGame([[1j]]), "complex"),
        (lambda: vi.Field(abs, torch.ones(2, dtype=torch.cfloat)), "x0 is complex"),
        (lambda: vi.Field(None, [1.0]), "fn is a NoneType"),
        (lambda: vi.Field(torch.sum, [1.0, 2.0])(), "shape"),
        (lambda: vi.Saddle(torch.mul, [1.0, 2.0], [1.0, 2.0])(), "scalar"),
        (lambda: vi.Saddle(lambda x, y: (x * y).detach(), 1.0, 1.0)(), "detached"),
        (lambda: vi.Saddle(lambda x, y: 1.0, 1.0, 1.0)(), "not a tensor"),
        (lambda: vi.Game(lambda x, y: [x * y], [1.0, 1.0])(), "1 loss.* 2 players"),
        (lambda: vi.Game(lambda x, y: [x.detach() * y, y], [1.0, 1.0])(), "player_0 is detached"),
        (lambda: vi.Game(abs, []), "players is empty"),
        (shared_module, "shared by two players"),
        (lambda: vi.Game(abs, [nn.Parameter(torch.ones(1))] * 2), "shared by two players"),
    ],
)
def test_bad_input(build, words):
    with pytest.raises((ValueError, TypeError), match=words):
        build()
