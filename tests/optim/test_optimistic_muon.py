import copy
import math

import pytest
import torch
from torch import nn

import torchvi as vi
from tests.helpers import Curves, randn, run
from tests.optim.methods import each
from tests.optim.test_checkpoints import through_a_file
from torchvi.optim import OptimisticMuon

BOTH = ["AdaptiveExtraAdam", "OptimisticMuon"]


def push(optimizer, grads):
    """Each parameter's move in one step along ``grads``."""
    params = [p for group in optimizer.param_groups for p in group["params"]]
    before = [p.detach().clone() for p in params]
    optimizer.step(lambda: [setattr(p, "grad", g.clone()) for p, g in zip(params, grads)])
    return [x - p.detach() for x, p in zip(before, params)]


def evened_out(a):
    """Three Newton-Schulz steps on the singular values themselves, in blocks of at most 128 rows."""
    matrix = a.squeeze().flatten(1)
    tall = len(matrix) > matrix.shape[1]
    matrix = matrix.T if tall else matrix
    blocks = []
    for block in matrix.chunk(math.ceil(len(matrix) / 128)):
        left, values, right = torch.linalg.svd(block, full_matrices=False)
        values = values / values.norm()
        for _ in range(3):
            values = 3.4445 * values - 4.7750 * values**3 + 2.0315 * values**5
        blocks.append(block.norm() / values.norm() * (left * values @ right))
    return (torch.cat(blocks).T if tall else torch.cat(blocks)).reshape(a.shape)


@pytest.mark.parametrize("relative", [True, False])
@pytest.mark.parametrize("shape", [(6, 10), (10, 6), (1, 6, 5, 1, 2), (131, 140)])
def test_two_steps_against_torchs_adam_and_the_singular_values(shape, relative):
    x, g, h = (randn(*shape) for _ in range(3))
    adam = torch.optim.Adam([torch.zeros_like(x, requires_grad=True)], 1.0, (0.5, 0.99))

    def direction(grad):
        norm = push(adam, [grad])[0].norm()
        ((mean, squares),) = [(own["exp_avg"], own["exp_avg_sq"]) for own in adam.state.values()]
        rows = mean.squeeze().flatten(1) / squares.squeeze().flatten(1).mean(1, keepdim=True).sqrt()
        return evened_out((norm / rows.norm() * rows).view(shape))

    first, second = direction(g), direction(h)
    if relative:
        rate = 0.005 * x.square().mean().sqrt()
        expected = 2 * rate * first, rate * math.exp(0.1) * (2 * second - first)
    else:
        expected = 0.003 * 1.5 * first, 0.003 * (1.5 * second - 0.5 * first)
    optimizer = OptimisticMuon([x.requires_grad_()], 1.0 if relative else 0.003, relative=relative, maximize=True)
    for grad, move in zip((g, h), expected):
        torch.testing.assert_close(push(optimizer, [-grad])[0], move, atol=1e-8, rtol=0)


class Zoo(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.attention = nn.Embedding(9000, 8, padding_idx=0), nn.MultiheadAttention(8, 2, batch_first=True)
        self.grouped = nn.utils.parametrizations.weight_norm(nn.Conv1d(8, 8, 3, padding=1, groups=8))
        self.up, self.norm, self.gain = nn.ConvTranspose1d(8, 4, 2, 2), nn.LayerNorm(32), nn.Parameter(torch.ones(()))
        self.head = nn.Linear(32, 3)
        nn.init.zeros_(self.head.weight)

    def forward(self, tokens):
        x = self.words(tokens)
        x = self.up(self.grouped((x + self.attention(x, x, x)[0]).mT))
        return self.gain * self.head(self.norm(x.flatten(1)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_any_module_learns_with_no_closure_in_three_copies(dtype):
    model, tokens, labels = Zoo().to(dtype), torch.randint(1, 20, (64, 4)), torch.randint(3, (64,))
    optimizer, start = OptimisticMuon(model.parameters()), copy.deepcopy(model)
    for _ in range(80):
        optimizer.zero_grad()
        (loss := nn.functional.cross_entropy(model(tokens), labels)).backward()
        optimizer.step()
    assert loss < 0.1 and optimizer.stats["pretrained/group_0"] == 0
    assert torch.equal(model.words.weight[20:], start.words.weight[20:])
    for p in model.parameters():
        assert sum(x.numel() for x in optimizer.state[p].values() if torch.is_tensor(x)) <= 3 * p.numel() + 1


def test_a_matrix_in_a_box_reaches_the_true_solution():
    target = 2 * randn(4, 5)
    op = vi.Field(lambda x: x - target, torch.zeros_like(target), vi.Box(-1, 1))
    torch.testing.assert_close(
        run(OptimisticMuon(op, lr=0.2), op, 300), target.clamp(-1, 1).flatten(), atol=0.02, rtol=0
    )


@pytest.mark.slow
@each(BOTH)
@pytest.mark.parametrize(("start", "goal"), [(1e-6, 1.0), (1e-6, -1.0), (0.0, 200.0)])
def test_a_tensor_that_is_no_layer_travels_as_far_as_it_needs(name, start, goal):
    model = nn.Linear(8, 8)
    model.gates = nn.Parameter(torch.full((20,), start))
    goals = torch.cat([torch.tensor([goal]), torch.zeros(19)])
    op = vi.Game(lambda model: (model.gates - goals).square().sum() + model(torch.ones(8)).square().sum(), [model])
    if start:  # a player by itself, and shaped like a layer
        op = vi.Field(lambda x: x - goal, torch.full((3, 3), start))
    run(getattr(vi.optim, name)(op), op, 450)
    assert (op.variables()[0][0, 0] if start else model.gates[0]).item() == pytest.approx(goal, rel=0.1)


def trained_layer(inputs=32, outputs=32):
    """A random layer with one strong direction added, as training leaves."""
    layer = nn.Linear(inputs, outputs)
    layer.weight.data += 0.05 * torch.randn(outputs, 1) * torch.randn(inputs)
    return layer


@each(BOTH)
def test_trained_layers_get_short_steps_and_new_ones_do_not(name):
    uneven, adapter = nn.Linear(32, 32), [nn.Linear(32, 4, bias=False), nn.Linear(4, 32, bias=False)]
    uneven.weight.data = nn.init.orthogonal_(uneven.weight.data) * torch.linspace(0.3, 1, 32)[:, None].square()
    nn.init.zeros_(adapter[1].weight)
    body = [trained_layer(), nn.Linear(32, 32), nn.LayerNorm(32), trained_layer(), uneven]
    model = nn.ModuleList([*body[:4], *adapter, uneven, nn.Linear(32, 32), nn.Linear(32, 3)])
    old, grads = set(nn.ModuleList(body).parameters()), [torch.randn_like(p) for p in model.parameters()]
    guessing, told = (getattr(vi.optim, name)(copy.deepcopy(model), pretrained=said) for said in (None, False))
    vi.Monitor(curves := Curves()).attach(guessing)
    for optimizer in (guessing, told):
        push(optimizer, grads)
    resumed = getattr(vi.optim, name)(copy.deepcopy(model).apply(lambda m: getattr(m, "reset_parameters", int)()))
    resumed.load_state_dict(through_a_file(guessing.state_dict()))
    share = sum(p.numel() for p in old) / sum(p.numel() for p in model.parameters())
    assert curves["step/pretrained/group_0"] == resumed.stats["pretrained/group_0"] == pytest.approx(share)
    assert told.stats["pretrained/group_0"] == 0
    for step in range(50):  # changing signs keep any vector from travelling
        moves = [push(optimizer, [(-1) ** step * g for g in grads]) for optimizer in (guessing, told)]
    for p, short, full in zip(model.parameters(), *moves):
        assert short.norm() / full.norm() == pytest.approx(0.2 if p in old else 1, rel=0.05)


def test_fresh_weights_of_every_kind_are_not_taken_for_trained():
    weights = [torch.empty(shape) for shape in [(64, 64), (3, 500), (500, 3), (16, 8, 3, 3)] for _ in range(6)]
    fills = [
        nn.init.normal_,
        nn.init.uniform_,
        nn.init.orthogonal_,
        nn.init.ones_,
        nn.init.zeros_,
        nn.init.trunc_normal_,
    ]
    optimizer = OptimisticMuon([fills[i % 6](w).requires_grad_() for i, w in enumerate(weights)])
    push(optimizer, [torch.ones_like(w) for w in weights])
    assert optimizer.stats["pretrained/group_0"] == 0
    with pytest.raises(TypeError, match="pretrained is 'yes'"):
        OptimisticMuon(nn.Linear(2, 2), pretrained="yes")


@pytest.mark.parametrize("name", ["OptimisticMuon", "AdaptiveExtraAdam"])
def test_weights_that_are_stored_large_do_not_enlarge_the_steps_of_a_bias(name):
    """With equalized learning rates, a weight is stored with entries near 1 and divided when it is used."""
    weight, bias = nn.Parameter(torch.randn(50, 400)), nn.Parameter(torch.zeros(50))
    optimizer = getattr(vi.optim, name)([weight, bias])
    for step in range(60):  # the targets alternate, so the bias has nowhere to travel
        optimizer.zero_grad()
        optimizer.step(lambda step=step: (weight.mean(1) / 20 + bias - (-1) ** step).square().sum().backward())
        assert bias.abs().max() < 0.03


def test_a_non_finite_gradient_moves_nothing():
    x = torch.ones(3, 3, requires_grad=True)
    with pytest.raises(vi.NonFiniteError):
        push(optimizer := OptimisticMuon([x]), [torch.full((3, 3), torch.nan)])
    assert (x == 1).all() and push(optimizer, [torch.eye(3)])[0].trace() > 0


@each(BOTH)
def test_weights_that_only_ascend_stay_small_and_the_network_fits(name):
    network, weights = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1)), nn.Parameter(torch.rand(32, 1))
    x = torch.linspace(-1, 1, 32)[:, None]
    optimizer = getattr(vi.optim, name)([{"params": network}, {"params": [weights], "maximize": True}])
    for step in range(400):
        for group in optimizer.param_groups:
            group["lr"] = min(1, 2 - step / 200)
        optimizer.zero_grad()
        optimizer.step(lambda: (weights * (network(x) - (3 * x).sin())).square().mean().backward())
    assert weights.max() < 1e3 and (network(x) - (3 * x).sin()).square().mean() < 0.01  # 0 would have 0.5


@each(BOTH)
@pytest.mark.parametrize("maximize", [False, True])
def test_a_tensor_that_runs_away_is_named_once(name, maximize):
    model = nn.ParameterDict({"prices": torch.ones(3)})
    optimizer = getattr(vi.optim, name)(model, maximize=maximize)
    with pytest.warns(vi.ConvergenceWarning, match="prices.*running away") as caught:
        for _ in range(300):
            optimizer.zero_grad()
            optimizer.step(lambda: ((1 if maximize else -1) * model["prices"].sum()).backward())
    assert len(caught) == 1
