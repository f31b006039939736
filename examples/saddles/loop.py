"""The loop that the saddle examples share: an optimizer for each side, at rates that fall over the second half."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import torchvi as vi


class Job(NamedTuple):
    """``iterate`` takes the model's optimizer and the opponent's. ``error`` scores the model, and lower is better."""

    model: nn.Module
    opponent: nn.Module
    iterate: Callable[[Any, Any], None]
    error: Callable[[], Tensor]
    steps: int


def mlp(*widths: int, activation: type[nn.Module] = nn.ReLU) -> nn.Sequential:
    layers = [part for sizes in zip(widths, widths[1:]) for part in (nn.Linear(*sizes), activation())]
    return nn.Sequential(*layers[:-1])


def descend(optimizer: Any, loss: Tensor) -> None:
    """One step on ``loss``, for the optimizer's own parameters alone."""
    optimizer.zero_grad()
    loss.backward(inputs=[p for group in optimizer.param_groups for p in group["params"]])
    optimizer.step()


def main(build: Callable[[], Job], measure: str, method: Callable[..., Any] = vi.optim.OptimisticMuon) -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--steps", type=int, help="by default the job's own")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    torch.manual_seed(args.seed)
    job = build()
    steps = args.steps or job.steps
    optimizers = [method(side.parameters()) for side in (job.model, job.opponent)]
    schedules = [torch.optim.lr_scheduler.LambdaLR(opt, lambda t: min(1, 2 - 2 * t / steps)) for opt in optimizers]
    with torch.no_grad():
        first = job.error()
    for _ in range(steps):
        job.iterate(*optimizers)
        for schedule in schedules:
            schedule.step()
    with torch.no_grad():
        print(f"{measure}: {first:.4f} at first, and {job.error():.4f} after {steps} steps")
