"""The training loop that the two GAN examples and the study share."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from task import Task
from torch import nn

import torchvi as vi

AVERAGE = 0.99  # the decay of the moving average of the weights, which is the network that gets scored


def decayed(progress: float) -> float:
    """The factor of a rate that falls linearly to zero over the second half of a run."""
    return min(1.0, 2 * (1 - progress))


class Trainer:
    """One of torchvi's optimizers on a task, written as a ``Game``. ``budget`` counts evaluations."""

    def __init__(
        self, task: Task, budget: int, method: str = "OptimisticMuon", lr: float = 1.0, decay: bool = True
    ) -> None:
        self.task = task
        self.budget = budget
        self.lr = lr
        self.decay = decay
        self.game = vi.Game(task.losses, dict(zip(task.names, (task.model, task.opponent))))
        options = {}
        if method in ("ExtraAdam", "OptimisticAdam"):
            options["betas"] = (0.9, 0.999) if task.pretrained else (0.5, 0.99)
        if method in ("Alternating", "Lookahead"):
            turns = [vi.optim.OptimisticMuon(task.opponent), vi.optim.OptimisticMuon(task.model, average=AVERAGE)]
            self.optimizer: Any = vi.optim.Alternating(turns)
            self.optimizer = vi.optim.Lookahead(self.optimizer) if method == "Lookahead" else self.optimizer
        else:
            self.optimizer = getattr(vi.optim, method)(self.game, lr=lr, average=AVERAGE, **options)

    @property
    def evaluations(self) -> int:
        in_turn = isinstance(
            self.optimizer, vi.optim.Alternating | vi.optim.Lookahead
        )  # a round is a gradient for each
        return self.optimizer.stats["steps" if in_turn else "evaluations"]

    def step(self) -> None:
        factor = decayed(self.evaluations / self.budget) if self.decay else 1.0
        for group in self.optimizer.param_groups:
            group["lr"] = self.lr * factor
        self.optimizer.step(self.game.closure(self.task.batch()))

    def report(self, fn: Callable[[nn.Module], Any], averaged: bool = True) -> Any:
        """``fn`` of the averaged model or the latest one, on draws that leave training's own as they were."""
        weights = self.optimizer.averaged() if averaged and not self.task.pretrained else nullcontext()
        with weights, torch.no_grad(), torch.random.fork_rng():
            torch.manual_seed(12345)
            return fn(self.task.model)


def main(name: str, make_task: Callable[[], Task]) -> None:
    """Train with curves, pictures and checkpoints in ``--out``."""
    parser = argparse.ArgumentParser(description=f"Train a GAN on the {name} data.")
    parser.add_argument("--out", type=Path, default=Path("runs") / name)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--evaluations", type=int, help="the budget; by default the task's own")
    parser.add_argument("--resume", action="store_true", help="go on from the checkpoint in --out")
    args = parser.parse_args()
    torch.manual_seed(args.seed)
    task = make_task()
    path = args.out / "checkpoint.pt"
    trainer = Trainer(task, args.evaluations or task.evaluations)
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
        while trainer.evaluations < trainer.budget:
            trainer.step()
            step = trainer.optimizer.stats["steps"]
            if step % 250 == 0 or trainer.evaluations >= trainer.budget:
                for key, value in trainer.report(task.score).items():
                    monitor.log(f"quality/{key}", value, step)
                monitor.log("samples", trainer.report(task.picture), step)
                saved = {"game": trainer.game.state_dict(), "optimizer": trainer.optimizer.state_dict()}
                torch.save(saved | {"random": torch.get_rng_state()}, path.with_suffix(".tmp"))
                path.with_suffix(".tmp").replace(path)
    trainer.report(task.picture).savefig(args.out / "samples.png")
    print(trainer.report(task.score), f"\ncurves and pictures: tensorboard --logdir {args.out}")
