"""Compare optimizers on GANs, adversarial training and fine-tuning, at equal numbers of gradient evaluations.

A peer's rate is searched on seed 0, in steps of about 3, until both its neighbours are worse. The other seeds are
reported. The peers' runs are stored beside this file, and each new run is added to a file in ``--out``, so the study
can be stopped and started again. It runs at a low priority, on one core for each of ``--workers``.

It needs the ``bench`` extra. fashion.py and finetuning.py say how to get their data.
"""

from __future__ import annotations

import argparse
import json
import multiprocessing
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import digits
import fashion
import finetuning
import mnist
import ring
import torch
from baselines import Alternating
from report import report
from task import Task
from training import Trainer

# Each task has the rates at which the search starts, for Adam and for Muon.
TASKS: dict[str, tuple[Callable[[], Task], float, float]] = {
    # The rules were chosen on these,
    "ring": (ring.make_task, 3e-3, 3e-2),
    "wide-mlp": (mnist.wide_mlp, 3e-3, 1e-3),
    "dcgan": (fashion.dcgan, 3e-3, 1e-2),
    "wgan-gp": (fashion.wgan_gp, 3e-3, 1e-2),
    "resnet": (fashion.resnet, 1e-3, 1e-2),
    "tune-transformer": (finetuning.transformer, 3e-4, 1e-3),
    # and then run on these. One rule was added for "rescaled": that large stored weights do not enlarge a bias's step.
    "digits": (digits.make_task, 3e-3, 3e-2),
    "hinge": (digits.make_hinge_task, 3e-4, 1e-2),
    "rescaled": (mnist.rescaled, 3e-2, 1e-1),
    "r1": (fashion.r1, 3e-3, 1e-2),
    "attention": (fashion.attention, 1e-3, 1e-2),
    "adversarial": (mnist.adversarial_training, 1e-2, 1e-2),
    "tune-resnet": (finetuning.convolutional, 3e-3, 3e-3),
}
RATES = [float(f"{digit}e{power}") for power in range(-6, 2) for digit in (1, 3)]
SEARCHED = ("Adam", "Muon", "ExtraAdam", "OptimisticAdam")
METHODS = ("OptimisticMuon", "AdaptiveExtraAdam", "Adam", "Adam-2e-4", "Muon")
MORE_METHODS = ("OptimisticMuon-alternating", "Prodigy", "ExtraAdam", "OptimisticAdam")
STORED = Path(__file__).with_name("peers.jsonl")


class Job(NamedTuple):
    task: str
    method: str
    lr: float
    seed: int
    length: float = 1.0  # the budget, as a multiple of the task's own
    decay: bool = True


def run(job: Job, looks: int | None = None) -> dict[str, Any]:
    """Train, and score ``looks`` times on the way. Scoring does not count towards the seconds."""
    torch.set_num_threads(1)
    torch.manual_seed(job.seed)
    task, method = TASKS[job.task][0](), job.method.split("-")[0]
    kind = Alternating if method in ("Adam", "Muon", "Prodigy") or "alternating" in job.method else Trainer
    trainer = kind(task, round(job.length * task.evaluations), method, job.lr, job.decay)
    if looks is None:
        followed = job.method in ("OptimisticMuon", "AdaptiveExtraAdam", "Adam") if task.pretrained else False
        looks = 1 if job.seed == 0 else 4 if followed else 10 if job.method == "OptimisticMuon" else 1
    curve, seconds = [], 0.0
    for look in range(1, looks + 1):
        start = time.process_time()
        while trainer.evaluations < trainer.budget * look / looks:
            trainer.step()
        seconds += time.process_time() - start
        curve.append((scores := trainer.report(task.score))["distance"])
    facts = {"job": job, "evaluations": trainer.evaluations, "seconds": round(seconds, 1)}
    return facts | {key: round(value, 4) for key, value in scores.items()} | {"curve": [round(x, 4) for x in curve]}


def cell(args: argparse.Namespace, done: dict[Job, Any], pair: tuple[str, str]) -> list[dict[str, Any]]:
    """The reported runs of one method on one task."""
    task, method = pair

    def result(lr: float, seed: int) -> dict[str, Any]:
        if (job := Job(task, method, lr, seed, args.length, not args.constant)) not in done:
            done[job] = run(job)
            with (args.out / "results.jsonl").open("a") as file:
                print(json.dumps(done[job]), file=file)
        return done[job]

    lr = (5e-5 if task == "tune-transformer" else 2e-4) if method == "Adam-2e-4" else 1.0
    if method in SEARCHED:
        here, best = None, RATES.index(TASKS[task][2 if method == "Muon" else 1])
        while here != best:
            here = best
            best = min((here, here - 1, here + 1), key=lambda i: result(RATES[i], 0)["distance"])
        lr = RATES[best]
    return [result(lr, seed) for seed in range(1, args.seeds + 1)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="+", choices=METHODS + MORE_METHODS, default=METHODS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--length", type=float, default=1.0, help="the budget, as a multiple of each task's own")
    parser.add_argument("--constant", action="store_true", help="use no scheduler")
    parser.add_argument("--fresh", action="store_true", help="run the peers again, in place of their stored runs")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("runs/study"))
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    (path := args.out / "results.jsonl").touch()
    lines = [line for source in ([path] if args.fresh else [STORED, path]) for line in source.read_text().splitlines()]
    done = {Job(*result["job"]): result for result in map(json.loads, lines)}
    pairs = [(task, method) for task in args.tasks for method in args.methods]
    lower_priority = getattr(os, "nice", abs)  # Windows has no nice
    with multiprocessing.get_context("spawn").Pool(args.workers, lower_priority, [10]) as pool:
        report(dict(zip(pairs, pool.imap(partial(cell, args, done), pairs))))


if __name__ == "__main__":
    main()
