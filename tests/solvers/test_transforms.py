"""The layer and quantal_response under torch.func, forward mode and torch.compile, against closed forms."""

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.func import functional_call, grad, hessian, jacfwd, jacrev, jvp, vmap

import torchvi as vi
from tests.helpers import randn, skew, tensor

MATRIX = tensor([[2.0, 1, 0], [-1, 2, 1], [0.5, -1, 3]])


def zeros(b):
    return torch.zeros(3, dtype=b.dtype)


def by_energy(x, b):
    return torch.autograd.grad((x.requires_grad_().exp() - b * x).sum(), x, create_graph=True)[0]


def coordination(temperature):
    """The second player's payoff does not depend on the first, so the equilibrium has a closed form."""
    first, second = tensor([[2.0, 0], [0, 1]]), tensor([[1.0, 0], [1, 0]])
    return vi.quantal_response((first * temperature[1], second * temperature[2]), temperature[0])[0]


def coordination_exactly(t):
    return (t[1] * tensor([[2.0, 0], [0, 1]]) @ (t[2] * tensor([1.0, 0]) / t[0]).softmax(0) / t[0]).softmax(0)


CASES = {
    "theta": (lambda b: vi.EquilibriumLayer(lambda x, b: MATRIX @ x - b)(zeros(b), b), lambda b: MATRIX.inverse() @ b),
    "matrix-free": (
        lambda b: vi.EquilibriumLayer(lambda x, b: MATRIX @ x - b, backward="matrix_free")(zeros(b), b),
        lambda b: MATRIX.inverse() @ b,
    ),
    "captured": (lambda b: vi.EquilibriumLayer(lambda x: b * x - 1)(zeros(b)), lambda b: 1 / b),
    "nested": (lambda b: vi.EquilibriumLayer(lambda x, d: x - d["b"] ** 2)(zeros(b), {"b": b}), lambda b: b**2),
    "both": (lambda b: vi.EquilibriumLayer(lambda x, c: b * x - c)(zeros(b), b**3), lambda b: b**2),
    "energy": (lambda b: vi.EquilibriumLayer(by_energy)(zeros(b), b), torch.log),
    "bound": (lambda b: vi.EquilibriumLayer(lambda x: x - 1, vi.Box(0, b))(zeros(b)), lambda b: b.clamp(max=1)),
    "weight": (lambda b: vi.EquilibriumLayer(lambda x: x - 1, None, vi.L1(b))(zeros(b)), lambda b: (1 - b).relu()),
    "multipliers": (
        lambda b: torch.cat(
            vi.EquilibriumLayer(torch.sub, equalities=lambda x, b: x.sum() - b[0] ** 2)(
                zeros(b), b, return_multipliers=True
            )
        ),
        lambda b: torch.cat([b - (b.sum() - b[0] ** 2) / 3, (b.sum() - b[:1] ** 2) / 3]),
    ),
    "quantal": (coordination, coordination_exactly),
}


def in_forward_mode(fn, b):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(fn(forward_ad.make_dual(b, b.flip(0)))).tangent


def through_vmap(fn, b):
    b = torch.stack([b, 1.1 * b]).requires_grad_()
    return torch.autograd.grad(vmap(fn)(b).sin().sum(), b)[0]


WAYS = {
    "grad": lambda fn, b: grad(lambda b: fn(b).sin().sum())(b),
    "jacrev": lambda fn, b: jacrev(fn)(b),
    "jacfwd": lambda fn, b: jacfwd(fn)(b),
    "jvp": lambda fn, b: jvp(fn, (b,), (b.flip(0),)),
    "dual": in_forward_mode,
    "vmap": lambda fn, b: vmap(fn, 1)(torch.stack([b, 1.1 * b], 1)),
    "vmap-backward": through_vmap,
    "vmap-grad": lambda fn, b: vmap(grad(lambda b: fn(b).sin().sum()))(torch.stack([b, 1.1 * b])),
    "grad-vmap": lambda fn, b: grad(lambda b: vmap(fn)(b).sin().sum())(torch.stack([b, 1.1 * b])),
    "jvp-vmap": lambda fn, b: jvp(vmap(fn), (torch.stack([b, 1.1 * b]),), (torch.stack([b, -b]),)),
    "vectorized": lambda fn, b: torch.autograd.functional.jacobian(fn, b, vectorize=True),
    "vectorized-forward": lambda fn, b: torch.autograd.functional.jacobian(
        fn, b, vectorize=True, strategy="forward-mode"
    ),
    "double-backward": lambda fn, b: torch.autograd.functional.jvp(fn, b, b.flip(0)),
}


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("case", CASES)
def test_each_transform_against_a_closed_form(case, way):
    b = tensor([0.5, 2.0, 0.8])
    found, expected = (WAYS[way](fn, b) for fn in CASES[case])
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("case", ["theta", "captured", "quantal"])
@pytest.mark.parametrize(
    "second", [hessian, lambda f: jacrev(jacrev(f)), lambda f: jacfwd(jacfwd(f)), lambda f: jacrev(jacfwd(f))]
)
def test_a_second_derivative_is_refused(case, second):
    with pytest.raises(RuntimeError, match="only once"):
        second(lambda b: CASES[case][0](b).sum())(tensor([0.5, 2.0, 0.8]))


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear, self.norm = nn.Linear(4, 4), nn.BatchNorm1d(4).eval()
        self.layer = vi.EquilibriumLayer(lambda z, x: z - self.cell(z, x))

    def cell(self, z, x):
        return torch.tanh(0.5 * self.norm(self.linear(z)) + x)

    def forward(self, x, unrolled=False):
        z = torch.zeros_like(x)
        for _ in range(100 * unrolled):
            z = self.cell(z, x)
        return z if unrolled else self.layer(z, x)


def test_per_sample_gradients_of_a_models_weights():
    model, x = Model().double(), randn(3, 1, 4)
    weights = {name: p.detach() for name, p in model.named_parameters()}
    found, expected = (
        vmap(grad(lambda w, x, u=unrolled: functional_call(model, w, (x, u)).sum()), (None, 0))(weights, x)
        for unrolled in (False, True)
    )
    torch.testing.assert_close(found, expected)


def test_a_compiled_model():
    model, x = Model().double(), randn(3, 4)
    compiled = torch.compile(model, backend="aot_eager")
    found, expected = (torch.autograd.grad(z.sum(), model.linear.weight) for z in (compiled(x), model(x, True)))
    torch.testing.assert_close(found, expected)
    b = tensor([0.5, 2.0, 0.8]).requires_grad_()
    found, expected = (fn(b)[0] for fn in (torch.compile(coordination, backend="aot_eager"), coordination_exactly))
    torch.testing.assert_close(torch.autograd.grad(found, b), torch.autograd.grad(expected, b))


class Double(torch.autograd.Function):
    generate_vmap_rule = True
    forward = staticmethod(lambda x: 2 * x)
    setup_context = staticmethod(lambda *_: None)
    backward = jvp = staticmethod(lambda ctx, v: 2 * v)


@pytest.mark.parametrize("way", ["grad", "jvp", "dual"])
def test_a_custom_function_of_an_outside_tensor_is_refused_and_of_theta_is_right(way):
    b = tensor([0.5, 2.0, 0.8])
    with pytest.raises(RuntimeError, match=r"EquilibriumLayer.*theta"):
        WAYS[way](lambda b: vi.EquilibriumLayer(lambda x: x - Double.apply(b))(zeros(b)), b)
    found = WAYS[way](lambda b: vi.EquilibriumLayer(lambda x, b: x - Double.apply(b))(zeros(b), b), b)
    torch.testing.assert_close(found, WAYS[way](lambda b: 2 * b, b))


def test_forward_mode_on_a_large_rotation():
    matrix, b, tangent = skew(300) + 4 * torch.eye(300), randn(2, 300), randn(2, 300)
    layer = vi.EquilibriumLayer(lambda x, b: x @ matrix - b)
    found = jvp(lambda b: layer(torch.zeros_like(b), b), (b,), (tangent,))
    torch.testing.assert_close(found, (b @ matrix.inverse(), tangent @ matrix.inverse()))


def test_empty_batches():
    model, x = Model(), torch.zeros(0, 4)
    model(x).sum().backward()
    assert model(x).shape == (0, 4) and not model.linear.weight.grad.any()
    layer = vi.EquilibriumLayer(torch.sub, inequalities=lambda x, b: x[:, :2])
    assert layer(x, x, return_multipliers=True)[1].shape == (0, 2)
    tables = torch.zeros(2, 0, 3, 2, requires_grad=True)
    assert [tuple(x.shape) for x in vi.quantal_response(tables, 1.0)] == [(0, 3), (0, 2)]
