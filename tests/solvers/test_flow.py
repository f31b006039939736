import numpy as np
import pytest
import torch

import torchvi as vi
from tests.helpers import point, rotation, tensor


@pytest.mark.parametrize("lookahead", [0, 0.3])
def test_a_rotation(lookahead):
    times, op = torch.linspace(0, 12, 25).double(), rotation((1.0, 0.0))
    (path,) = vi.flow(op, times, lookahead)
    torch.testing.assert_close(path, (-lookahead * times).exp()[:, None] * torch.stack([times.cos(), times.sin()], 1))
    assert point(op).tolist() == [1, 0] and op.variables()[0].grad is None


def test_the_projected_form_in_float32_at_times_in_any_order():
    (path,) = vi.flow(vi.Field(lambda x: x - 5, torch.zeros(2, 1), vi.Box(0, 1)), [2, 0, 1, 2])
    assert path.shape == (4, 2, 1) and path.dtype == torch.float32
    np.testing.assert_allclose(path[:, 0, 0], 1 - np.exp([-2, 0, -1, -2]), atol=1e-4)


def test_a_game_on_simplices_reaches_its_equilibrium():
    row, column = vi.flow(vi.MatrixGame([[3, 0], [0, 2]]), [0, 40], lookahead=0.2)
    torch.testing.assert_close(torch.stack([row[1], column[1]]), tensor([[0.4, 0.6]] * 2))


def test_bad_input():
    for call, words in [
        (lambda: vi.flow(rotation(), [-1, 1]), "times"),
        (lambda: vi.flow(rotation(), [1], -1), "lookahead"),
        (lambda: vi.flow(vi.Field(lambda x: x + torch.randn(1), [1.0]), [1]), "random"),
        (lambda: vi.flow(vi.Field(lambda x: -(x**2), [1.0]), [2]), "blows up"),
    ]:
        with pytest.raises((ValueError, vi.NonFiniteError), match=words):
            call()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_small_rotation_beside_a_large_entry(dtype):
    op = vi.Field(lambda x: torch.stack([0 * x[0], 5 * x[2], -5 * x[1]]), torch.tensor([1e6, 1e-3, 0], dtype=dtype))
    assert vi.flow(op, [10])[0][0, 1:].tolist() == pytest.approx([1e-3 * np.cos(50), 1e-3 * np.sin(50)], abs=2e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_stiff_field(dtype):
    rates = torch.tensor([1e7, 1], dtype=dtype)
    (path,) = vi.flow(vi.Field(lambda x: rates * (x - 2), torch.ones(2, dtype=dtype)), [1, 3])
    np.testing.assert_allclose(path, [[2, 2 - np.exp(-1)], [2, 2 - np.exp(-3)]], rtol=3e-4)


@pytest.mark.parametrize("place", [0, 0.5])
def test_a_jump_that_the_path_slides_along_is_named(place):
    with pytest.raises(RuntimeError, match="jumps"):
        vi.flow(vi.Field(lambda x: (x - place).sign(), [1.0, 1.0]), [10])
