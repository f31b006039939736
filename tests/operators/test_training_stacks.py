"""A game's field is the same whatever its networks are wrapped in."""

import pytest
import torch
from torch import nn
from torch.nn.functional import softplus
from torch.utils.checkpoint import checkpoint

import torchvi as vi


def players():
    torch.manual_seed(0)
    generator = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Linear(4, 2))
    return generator, nn.Sequential(nn.Linear(2, 4), nn.LayerNorm(4), nn.LeakyReLU(0.2), nn.Linear(4, 1))


def losses(generator, critic, real, call=lambda network, x: network(x)):
    on_fake = call(critic, generator(torch.randn(len(real), 2)))
    return softplus(-on_fake).mean(), softplus(on_fake).mean() + softplus(-critic(real)).mean()


@pytest.mark.parametrize("wrapping", ["compiled", "reentrant", "checkpoint"])
def test_the_field_draws_and_buffers_are_those_of_one_forward_pass(wrapping):
    torch.compiler.reset()
    wrapped, plain = players(), players()
    if wrapping == "compiled":
        wrapped[1].compile(backend="aot_eager")
        game = vi.Game(losses, wrapped)
    else:
        options = {"use_reentrant": wrapping == "reentrant"}
        game = vi.Game(lambda *given: losses(*given, lambda *call: checkpoint(*call, **options)), wrapped)
    for size in (8, 5):
        real, found = torch.rand(size, 2), []
        for field in (game, lambda real: by_autograd(plain, real)):
            torch.manual_seed(size)
            found.append([*field(real), torch.rand(1)])
        torch.testing.assert_close(*found)
    torch.testing.assert_close(wrapped[0].state_dict(), plain[0].state_dict())
    assert all(p.grad is None for p in game.parameters())


def by_autograd(networks, real):
    pairs = zip(losses(*networks, real), networks)
    return [g for loss, own in pairs for g in torch.autograd.grad(loss, list(own.parameters()), retain_graph=True)]


@pytest.mark.parametrize("frozen", [0, 1])
@pytest.mark.parametrize("modules", [False, True])
def test_a_frozen_player_stays_where_it_is(frozen, modules):
    given = [nn.ParameterList([torch.ones(())]) for _ in range(2)] if modules else [1.0, 1.0]
    game = vi.Game(lambda a, b: (a[0] ** 2, b[0] ** 2) if modules else (a**2, b**2), given)
    optimizer, variables = vi.optim.ProjectedGradient(game, lr=0.25), game.variables()
    optimizer.step(game.closure())
    variables[frozen].requires_grad_(False)
    optimizer.step(game.closure())
    assert (variables[frozen].item(), variables[1 - frozen].item()) == (0.5, 0.25)
