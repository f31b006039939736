import copy
import pickle

import pytest
import torch

import torchvi as vi
from tests.helpers import randn, tensor


def oracle(noise, seed=0, n=6):
    op = vi.Saddle(lambda x, y: x @ y, torch.linspace(0, 1, n).double(), torch.ones(n).double())
    return vi.InexactOracle(op, noise, seed)


def error(op):
    return torch.cat(op()) - torch.cat(op.op())


def test_sizes():
    assert error(oracle(vi.BoundedNoise(0.1))).norm() == pytest.approx(0.1)
    relative = oracle(vi.RelativeNoise(0.1))
    assert error(relative).norm() == pytest.approx(0.1 * (1 + torch.cat(relative.variables()).norm().item()))
    assert error(oracle(vi.GaussianNoise(0.3), n=5000)).std() == pytest.approx(0.3, rel=0.03)
    assert oracle(vi.QuantizationNoise(0.5))()[1].tolist() == [0, 0, -0.5, -0.5, -1, -1]
    biased = oracle(vi.BiasNoise(0.1))
    assert torch.equal(error(biased), error(biased)) and error(biased).norm() == pytest.approx(0.1)


def test_level_follows_the_call_count():
    op = oracle(vi.BoundedNoise(lambda k: 1 / (k + 1)))
    assert [error(op).norm().item() for _ in range(3)] == pytest.approx([1, 1 / 2, 1 / 3])


def test_noise_has_its_own_stream_which_checkpoints_save():
    model = vi.GaussianNoise(1.0)
    first, second, other = oracle(model, 5), oracle(model, 5), oracle(model, 6)
    state = torch.get_rng_state()
    vi.criteria.residual(first)
    assert torch.equal(error(first), error(second)) and not torch.equal(error(first), error(other))
    assert torch.equal(state, torch.get_rng_state())
    other.load_state_dict(first.state_dict())
    assert torch.equal(error(first), error(other))


def test_wrapping_each_steps_closure_carries_the_stream_on():
    p, noise, seen = randn(4).requires_grad_(), vi.BoundedNoise(0.5), []

    def closure():
        p.grad = torch.ones_like(p)
        return 7

    for _ in range(2):
        assert noise.wrap(closure, [p], seed=1)() == 7
        seen.append(p.grad - 1)
    assert [e.norm().item() for e in seen] == pytest.approx([0.5, 0.5]) and not torch.equal(*seen)


def test_a_users_model():
    class Damping(vi.Noise):
        def sample(self, field, point, level, generator):
            return -level * field

    assert vi.InexactOracle(vi.Field(torch.clone, [2.0]), Damping(0.25))()[0] == tensor([1.5])


def test_bad_input():
    with pytest.raises(ValueError, match="std is -1"):
        vi.GaussianNoise(-1)
    with pytest.raises(ValueError, match="delta is -1"):
        oracle(vi.BoundedNoise(lambda k: -1))()
    with pytest.raises(TypeError, match="noise is a float"):
        oracle(0.1)


def test_copies_carry_the_stream():
    op = vi.InexactOracle(vi.Field(torch.clone, [1.0, 2.0]), vi.GaussianNoise(1.0))
    op()
    first, second = copy.deepcopy(op), pickle.loads(pickle.dumps(op))
    assert op()[0].tolist() == first()[0].tolist() == second()[0].tolist()
