"""PPO with a limit on an episode's cost, which one ``Constraint`` holds.

A point is rewarded for running round a circle, and pays a cost for each step outside a strip that is narrower than the
circle. The task is in the style of Achiam et al. (2017). Curves go to TensorBoard, and a plot to runs/.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from plots import panels, save
from torch import Tensor, nn
from torch.distributions import Normal

import torchvi as vi

EPISODES = 64
LENGTH = 40
ROLLOUTS = 100
INNER_STEPS = 16
STRIP = 0.7  # the half width; the circle's radius is 1
LIMIT = 4.0  # costly steps an episode, on average


class Rollout(NamedTuple):
    states: Tensor
    actions: Tensor
    log_chances: Tensor
    advantages: Tensor  # for the reward and for the cost
    reward: float
    cost: float


class Policy(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.mean = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 2))
        self.log_std = nn.Parameter(torch.full((2,), -0.5))

    def forward(self, states: Tensor) -> Normal:
        return Normal(self.mean(states), self.log_std.exp(), validate_args=False)


@torch.no_grad()
def roll_out(policy: Policy) -> Rollout:
    position = 0.3 * torch.randn(EPISODES, 2)
    velocity = torch.zeros(EPISODES, 2)
    steps = []
    for _ in range(LENGTH):
        state = torch.cat([position, velocity], 1)
        action = policy(state).sample()
        velocity = 0.6 * velocity + 0.4 * action.tanh()
        position = position + 0.25 * velocity
        turning = position[:, 0] * velocity[:, 1] - position[:, 1] * velocity[:, 0]
        reward = turning / (1 + 4 * (position.norm(dim=1) - 1).square())
        steps.append((state, action, torch.stack([reward, (position[:, 0].abs() > STRIP).float()], 1)))
    states, actions, gains = map(torch.stack, zip(*steps))
    returns = gains.clone()
    for t in reversed(range(LENGTH - 1)):
        returns[t] += 0.9 * returns[t + 1]
    advantages = (returns - returns.mean(1, keepdim=True)).flatten(0, 1)
    states = states.flatten(0, 1)
    actions = actions.flatten(0, 1)
    return Rollout(states, actions, policy(states).log_prob(actions).sum(1), advantages, *gains.sum(0).mean(0).tolist())


def train(limit: vi.Constraint, monitor: vi.Monitor | None = None) -> Tensor:
    """A row for each rollout: its reward, its cost, and the multiplier."""
    policy = Policy()
    optimizer = torch.optim.Adam(policy.parameters(), 3e-3)
    if monitor is not None:
        monitor.attach(optimizer, model=limit)
    history = []
    for _ in range(ROLLOUTS):
        rollout = roll_out(policy)
        limit.update(rollout.cost - LIMIT)  # once for each rollout
        for rows in torch.randint(len(rollout.states), (INNER_STEPS, 512)):
            log_chances = policy(rollout.states[rows]).log_prob(rollout.actions[rows]).sum(1)
            ratio = (log_chances - rollout.log_chances[rows]).exp()[:, None]
            plain, clipped = (r * rollout.advantages[rows] for r in (ratio, ratio.clamp(0.8, 1.2)))
            reward = plain.minimum(clipped)[:, 0].mean()
            cost = plain.maximum(clipped)[:, 1].mean()
            optimizer.zero_grad()
            limit(-reward, cost, update=False).backward()
            optimizer.step()
        history.append([rollout.reward, rollout.cost, limit.multiplier.item()])
    return torch.tensor(history)


def plot(histories: dict[str, Tensor], name: str) -> None:
    figure, all_axes = panels(3)
    for column, (axes, label) in enumerate(zip(all_axes, ("reward", "cost", "multiplier"))):
        for method, history in histories.items():
            axes.plot(history[:, column], label=method)
        axes.set(xlabel="rollout", ylabel=label)
    all_axes[1].axhline(LIMIT, color="grey")
    all_axes[0].legend()
    save(figure, name)


if __name__ == "__main__":
    torch.manual_seed(0)
    with vi.Monitor("runs/safe_ppo", every=INNER_STEPS) as monitor:
        history = train(vi.Constraint(), monitor)
    reward, cost, _ = history[-20:].mean(0)
    print(f"over the last 20 rollouts: reward {reward:.1f}, cost {cost:.1f} for a limit of {LIMIT:g}")
    plot({"Constraint": history}, "safe_ppo")
