from collections import UserDict, namedtuple
from dataclasses import dataclass

import pytest
import torch
from torch import nn

import torchvi as vi
from tests.helpers import randn

Pair = namedtuple("Pair", "x y")


@dataclass(frozen=True)
class Record:
    x: torch.Tensor
    y: torch.Tensor


FORMS = {
    "tuple": (lambda x, y: (x, [y]), lambda b: (b[0], b[1][0])),
    "dict": (lambda x, y: UserDict(x=x, more={"y": y.numpy(), "note": "text"}), lambda b: (b["x"], b["more"]["y"])),
    "named": (Pair, lambda b: (b.x, b.y)),
    "dataclass": (Record, lambda b: (b.x, b.y)),
}


@pytest.mark.parametrize("chunks", [2, 3, 50])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("scaled", [False, True])
def test_the_mean_over_uneven_nested_chunks(form, chunks, scaled):
    (pack, unpack), x, y, sizes = FORMS[form], randn(7, 2), randn(7), []

    def losses(w, b, batch, weight):
        x, y = map(torch.as_tensor, unpack(batch))
        sizes.append(len(x))
        return weight * (x @ w - y).square().mean() / 2, (b - y).square().mean() / 2

    op = vi.Game(losses, [[0.0, 0.0], 0.0])
    closure = op.closure(pack(x, y), torch.tensor(3.0), chunks=chunks)
    found = vi.optim.ProjectedGradient(op, 1.0).step(closure, scaler=torch.amp.GradScaler("cpu", enabled=scaled))
    torch.testing.assert_close(found, torch.stack([3 * y @ y / 14, y @ y / 14]))
    torch.testing.assert_close(op.variables(), (3 * y @ x / 7, y.mean()))
    assert sum(sizes) == 7 and len(sizes) == min(chunks, 7) and max(sizes) - min(sizes) <= 1


def test_what_is_saved_for_the_backward_pass_shrinks():
    def largest(chunks):
        sizes = []
        op = vi.Game(lambda network, x: network(x).tanh().mean(), [nn.Linear(2, 8)])
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t.detach(), lambda t: t):
            op.closure(torch.ones(64, 2), chunks=chunks)()
        return max(sizes)

    assert (largest(1), largest(4)) == (512, 128)


def test_noise_is_added_once():
    op = vi.InexactOracle(vi.Field(lambda x, rows: 0 * x, [0.0] * 5), vi.BoundedNoise(2.0), seed=0)
    op.closure(torch.ones(8), chunks=4)()
    assert op.variables()[0].grad.norm().item() == pytest.approx(2)


def test_bad_chunks():
    op = vi.Field(lambda x, *batch: x, [0.0])
    for batch, chunks, words in [
        ((torch.ones(4), torch.ones(3)), 2, r"\[3, 4\]"),
        ((), 2, "chunks=2"),
        ((), 0, "chunks"),
    ]:
        with pytest.raises(ValueError, match=words):
            op.closure(*batch, chunks=chunks)
