"""NaN stays NaN, and narrow data costs no digits."""

import pytest
import torch
from kuhn_poker import Kuhn

import torchvi as vi
from tests.helpers import PAIRS, tensor
from torchvi.domains.block import Block


@pytest.mark.parametrize("name", [*PAIRS, "tree euclidean", "tree entropy"])
def test_every_set_keeps_nan(name):
    if name in PAIRS:
        block, x = Block(*PAIRS[name]()), torch.rand(5).double()
    else:
        player = vi.ExtensiveGame(Kuhn(), geometry=name.split()[1]).players[0]
        block, x = Block(player.domain), player.value.detach()
    x = block.project(x)
    bad = x.index_fill(0, torch.tensor(0), torch.nan)
    for result in (block.project(bad), block.prox(x, bad, 0.1), block.prox(bad, x, 0.1), block.residual(x, bad)):
        assert result.isnan().any()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
def test_narrow_constants(dtype):
    prior = torch.tensor([1.0, 3.0, 7.0], dtype=dtype)
    op = vi.Field(torch.zeros_like, [1 / 3] * 3, vi.Simplex(geometry="entropy"), vi.KL(1.0, prior))
    torch.testing.assert_close(vi.solve(op, tol=1e-15).x[0], tensor([1, 3, 7]) / 11, atol=1e-7, rtol=0)
    largest = torch.tensor(torch.finfo(dtype).max, dtype=dtype)
    assert Block(vi.Box(-largest, largest)).bounded(tensor([0.0]))
