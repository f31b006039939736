"""A step changes what it should, tells autograd so, and leaves the rest alone."""

import numpy as np
import pytest
import torch
from torch import nn

import torchvi as vi
from tests.helpers import point
from tests.optim.methods import ALL, PLAIN, REEVALUATING, batch, build, each, saddle, train


@each(PLAIN)
def test_a_graph_of_old_weights_is_an_error(name):
    p = torch.ones(3, requires_grad=True)
    stale = p.square().sum()
    build(name, [p]).step(lambda: p.square().sum().backward())
    with pytest.raises(RuntimeError, match="inplace"):
        stale.backward()


@each([name for name in REEVALUATING if name in PLAIN])
def test_a_closure_with_no_backward_is_refused_and_the_gradients_kept(name):
    p = torch.ones(1, requires_grad=True)
    optimizer = build(name, [p])
    optimizer.step(lambda: p.sum().backward())
    optimizer.step(lambda: None)  # a skipped batch
    (loss := (3 * p).sum()).backward()
    with pytest.raises(RuntimeError, match="into the closure"):
        optimizer.step(lambda: loss)
    assert p.grad == 3


@each(ALL)
def test_a_cast_in_mid_run(name):
    op = saddle()
    optimizer = build(name, op, average=True)
    train(optimizer, op, [0])
    twin = saddle().double()
    twin.load_state_dict(op.double().state_dict())
    (resumed := build(name, twin)).load_state_dict(optimizer.state_dict())
    for method, problem in ((optimizer, op), (resumed, twin)):
        method.step(problem.closure(batch(1).double()))
    assert torch.equal(point(op), point(twin))


def test_buffers_that_are_the_users_or_cannot_be_written():
    model, data, seen = nn.Linear(2, 1), torch.ones(2), []
    model.register_buffer("last", torch.zeros(2))
    model.register_buffer("expanded", torch.ones(1).expand(4))
    model.register_buffer("sparse", torch.eye(2).to_sparse())
    with torch.inference_mode():
        model.register_buffer("cache", torch.ones(2))

    def loss(model):
        seen.append((data.tolist(), model.last.tolist()))
        model.last = data
        return [model(data).sum()]

    op = vi.Game(loss, [model])
    vi.criteria.residual(op)
    vi.optim.ExtraAdam(op).step(op.closure())
    assert seen == [([1, 1], [0, 0])] * 3 and model.last is data


def test_optimistic_adam_rounds_once_in_bfloat16():
    p = torch.full((1,), 0.9, dtype=torch.bfloat16, requires_grad=True)
    optimizer, start = vi.optim.OptimisticAdam([p], lr=1e-3), p.item()
    for _ in range(30):
        optimizer.step(lambda: setattr(p, "grad", torch.ones_like(p)))
    assert 0 <= start - p.item() <= 0.031


@each(PLAIN)
def test_a_compiled_step(name):
    torch.compiler.reset()
    eager, compiled = saddle(), saddle()
    train(build(name, eager), eager, range(2))
    step = torch.compile(build(name, compiled).step, backend="aot_eager")
    for k in range(2):
        step(compiled.closure(batch(k)))
    torch.testing.assert_close(point(compiled), point(eager))


@pytest.mark.skipif(not hasattr(torch.Tensor, "grad_dtype"), reason="this torch has no grad_dtype")
def test_gradients_of_another_dtype():
    p = torch.ones(64, requires_grad=True)
    p.grad_dtype = torch.bfloat16
    vi.optim.ExtraAdam([p], lr=0.1).step(lambda: (p * torch.tensor([1, -1] * 32)).sum().backward())
    np.testing.assert_allclose(p.detach(), [0.9, 1.1] * 32, rtol=1e-6)
