"""The training loop that the two GANs and the study share."""

from __future__ import annotations

import argparse
import copy
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

import torchvi as vi

METHODS = ("SimultaneousAdam", "AlternatingAdam", "ExtraAdam", "OptimisticAdam", "AdaptiveMirrorProx")


@dataclass(frozen=True)
class Recipe:
    """How to train. One evaluation is one gradient for each player."""

    method: str
    lr: float  # for AdaptiveMirrorProx, the generator's step relative to the critic's
    evaluations: int
    penalty: float  # the weight of the squared gradient of the critic at real samples
    betas: tuple[float, float] = (0.5, 0.99)
    average: float = 0.99


@dataclass
class Task:
    """What to train."""

    generator: nn.Module
    critic: nn.Module
    latent: int
    batch: Callable[[], Tensor]
    score: Callable[[nn.Module], dict[str, float]]
    picture: Callable[[nn.Module], Any]


class Trainer:
    """One of torchvi's optimizers on the non-saturating GAN, written as a ``Game``."""

    def __init__(self, task: Task, recipe: Recipe) -> None:
        self.task, self.recipe = task, recipe
        self.game = vi.Game(self.losses, {"generator": task.generator, "critic": task.critic})
        self.optimizer = self.build_optimizer()
        self.rates = [group["lr"] for group in self.optimizer.param_groups]

    def losses(self, generator: nn.Module, critic: nn.Module, real: Tensor) -> tuple[Tensor, Tensor]:
        real = real.detach().requires_grad_()
        on_real, on_fake = critic(real), critic(generator(torch.randn(len(real), self.task.latent)))
        critic_loss = softplus(-on_real).mean() + softplus(on_fake).mean()
        if self.recipe.penalty:
            (slope,) = torch.autograd.grad(on_real.sum(), real, create_graph=True)
            critic_loss = critic_loss + self.recipe.penalty * slope.square().sum() / len(real)
        return softplus(-on_fake).mean(), critic_loss

    def build_optimizer(self) -> Any:
        recipe = self.recipe
        if recipe.method == "AdaptiveMirrorProx":
            optimizer = vi.optim.AdaptiveMirrorProx(self.game, eps=1e-3, decrease=1.05, average=recipe.average)
            optimizer.param_groups[0]["lr"] = recipe.lr
            return optimizer
        return getattr(vi.optim, recipe.method)(self.game, lr=recipe.lr, betas=recipe.betas, average=recipe.average)

    @property
    def evaluations(self) -> int:
        return self.optimizer.stats["evaluations"]

    def step(self) -> None:
        """One step, at a rate that falls linearly to zero over the second half of the run."""
        for group, rate in zip(self.optimizer.param_groups, self.rates):
            group["lr"] = rate * min(1.0, 2 * (1 - self.evaluations / self.recipe.evaluations))
        self.update(self.task.batch())

    def update(self, real: Tensor) -> None:
        self.optimizer.step(self.game.closure(real))

    def report(self, fn: Callable[[nn.Module], Any], averaged: bool = True) -> Any:
        """``fn`` of the generator, on draws that leave training's own as they were."""
        with self.optimizer.averaged() if averaged else nullcontext():
            return _measure(fn, self.task.generator)


class AdamTrainer(Trainer):
    """The baselines: torch's Adam, with both players moving at once or in turn."""

    def build_optimizer(self) -> Any:
        self.count, self.average = 0, copy.deepcopy(self.task.generator)
        groups = [{"params": player.parameters()} for player in (self.task.generator, self.task.critic)]
        return torch.optim.Adam(groups, lr=self.recipe.lr, betas=self.recipe.betas, fused=True)

    @property
    def evaluations(self) -> int:
        return self.count

    def update(self, real: Tensor) -> None:
        generator, critic = self.task.generator, self.task.critic
        if self.recipe.method == "SimultaneousAdam":
            self.optimizer.step(self.game.closure(real))
        else:
            self.optimizer.zero_grad()
            self.losses(generator, critic, real)[1].backward(inputs=list(critic.parameters()))
            self.optimizer.step()
            self.optimizer.zero_grad()
            loss = softplus(-critic(generator(torch.randn(len(real), self.task.latent)))).mean()
            loss.backward(inputs=list(generator.parameters()))
            self.optimizer.step()
        self.count += 1
        with torch.no_grad():
            for mean, p in zip(self.average.parameters(), generator.parameters()):
                mean.lerp_(p, 1 - self.recipe.average)

    def report(self, fn: Callable[[nn.Module], Any], averaged: bool = True) -> Any:
        return _measure(fn, self.average if averaged else self.task.generator)


def _measure(fn: Callable[[nn.Module], Any], generator: nn.Module) -> Any:
    with torch.no_grad(), torch.random.fork_rng():
        torch.manual_seed(12345)
        return fn(generator)


def train(make_task: Callable[[], Task], recipe: Recipe, seed: int) -> Trainer:
    torch.manual_seed(seed)
    trainer = (AdamTrainer if recipe.method in METHODS[:2] else Trainer)(make_task(), recipe)
    while trainer.evaluations < recipe.evaluations:
        trainer.step()
    return trainer


def main(name: str, make_task: Callable[[], Task], recipe: Recipe) -> None:
    """Train with curves, pictures and checkpoints in ``--out``."""
    parser = argparse.ArgumentParser(description=f"Train a GAN on the {name} data.")
    parser.add_argument("--out", type=Path, default=Path("runs") / name)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--evaluations", type=int, default=recipe.evaluations)
    parser.add_argument("--resume", action="store_true", help="go on from the checkpoint in --out")
    args = parser.parse_args()
    torch.manual_seed(args.seed)
    task, path = make_task(), args.out / "checkpoint.pt"
    trainer = Trainer(task, replace(recipe, evaluations=args.evaluations))
    if args.resume:
        if not path.exists():
            parser.error(f"--resume found no checkpoint at {path}. Run without it first.")
        saved = torch.load(path, weights_only=True)
        trainer.game.load_state_dict(saved["game"])
        trainer.optimizer.load_state_dict(saved["optimizer"])
        torch.set_rng_state(saved["random"])
        print(f"resuming after {trainer.evaluations} evaluations")
    args.out.mkdir(parents=True, exist_ok=True)
    with vi.Monitor(args.out, every=20).attach(trainer.optimizer) as monitor:
        while trainer.evaluations < args.evaluations:
            trainer.step()
            step = trainer.optimizer.stats["steps"]
            if step % 250 == 0 or trainer.evaluations >= args.evaluations:
                for key, value in trainer.report(task.score).items():
                    monitor.log(f"quality/{key}", value, step)
                monitor.log("samples", trainer.report(task.picture), step)
                saved = {"game": trainer.game.state_dict(), "optimizer": trainer.optimizer.state_dict()}
                torch.save(saved | {"random": torch.get_rng_state()}, path.with_suffix(".tmp"))
                path.with_suffix(".tmp").replace(path)
    trainer.report(task.picture).savefig(args.out / "samples.png")
    print(trainer.report(task.score), f"\ncurves and pictures: tensorboard --logdir {args.out}")
