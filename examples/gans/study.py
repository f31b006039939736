"""Compare optimizers on GANs and on adversarial training, at equal numbers of gradient evaluations.

Each finished run is added to a file in ``--out``, so the study can be stopped and started again. It runs at a low
priority, on one core for each of ``--workers``. It needs the ``bench`` extra for MNIST and Prodigy.
"""

from __future__ import annotations

import argparse
import json
import multiprocessing
import os
import statistics
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import digits
import mnist
import ring
import torch
from baselines import Alternating
from training import Trainer

TASKS = {
    # AdaptiveExtraAdam's rule was chosen on these four,
    "ring": ring.make_task,
    "digits": digits.make_task,
    "wide-mlp": mnist.wide_mlp,
    "dcgan": mnist.dcgan,
    # and then run on these.
    "wgan-gp": mnist.wgan_gp,
    "rescaled": mnist.rescaled,
    "hinge": digits.make_hinge_task,
    "adversarial": mnist.adversarial_training,
}
RATES = (3e-4, 1e-3, 3e-3, 1e-2, 3e-2)
RESCALED_RATES = (1e-3, 3e-3, 1e-2, 3e-2, 1e-1)  # larger weights need larger rates
METHODS = ("AdaptiveExtraAdam", "Adam", "Adam-2e-4", "Prodigy", "ExtraAdam", "OptimisticAdam")


class Job(NamedTuple):
    task: str
    method: str
    lr: float
    seed: int
    length: float = 1.0  # the budget, as a multiple of the task's own
    decay: bool = True


def rates(task: str, method: str) -> tuple[float, ...]:
    fixed = {"AdaptiveExtraAdam": (1.0,), "Prodigy": (1.0,), "Adam-2e-4": (2e-4,)}
    return fixed.get(method, RESCALED_RATES if task == "rescaled" else RATES)


def run(job: Job) -> dict[str, Any]:
    torch.set_num_threads(1)
    torch.manual_seed(job.seed)
    task, method = TASKS[job.task](), job.method.split("-")[0]
    kind = Alternating if method in ("Adam", "Prodigy") else Trainer
    trainer, steps = kind(task, round(job.length * task.evaluations), method, job.lr, job.decay), []
    while trainer.evaluations < trainer.budget:
        trainer.step()
        if method == "AdaptiveExtraAdam":
            steps.append(trainer.optimizer.stats["step_size"])
    result = {"job": job, "evaluations": trainer.evaluations} | trainer.report(task.score)
    return result | {"steps": steps[len(steps) // 10 :: max(1, len(steps) // 10)]}


def report(results: list[dict[str, Any]]) -> None:
    """For each task and method: the median distance at its best rate, the range over seeds, and the step found."""
    cells: dict[tuple[str, str], dict[float, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for result in results:
        job = Job(*result["job"])
        cells[job.task, job.method][job.lr].append(result)
    for (task, method), by_rate in cells.items():
        lr, runs = min(by_rate.items(), key=lambda item: statistics.median(run["distance"] for run in item[1]))
        distances, steps = [run["distance"] for run in runs], [step for run in runs for step in run["steps"]]
        line = f"{task:12} {method:18} lr {lr:<7g} {statistics.median(distances):<6.3g}"
        line += f" ({min(distances):.3g} to {max(distances):.3g})"
        if task == "ring":
            line += f", {sum(run['modes'] == 8 and run['good'] >= 0.9 for run in runs)} of {len(runs)} pass"
        print(line + (f", step {min(steps):.2g} to {max(steps):.2g}" if steps else ""))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS[:4])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--length", type=float, default=1.0, help="the budget, as a multiple of each task's own")
    parser.add_argument("--constant", action="store_true", help="use no scheduler")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("runs/study"))
    args = parser.parse_args()
    jobs = [
        Job(task, method, lr, seed, args.length, not args.constant)
        for task in args.tasks
        for method in args.methods
        for lr in rates(task, method)
        for seed in range(args.seeds)
    ]
    args.out.mkdir(parents=True, exist_ok=True)
    (path := args.out / "results.jsonl").touch()
    done = {Job(*result["job"]): result for result in map(json.loads, path.read_text().splitlines())}
    todo = [job for job in jobs if job not in done]
    if todo:
        lower_priority = getattr(os, "nice", abs)  # Windows has no nice
        with multiprocessing.get_context("spawn").Pool(args.workers, lower_priority, [10]) as pool:
            for result in pool.imap_unordered(run, todo):
                done[result["job"]] = result
                with path.open("a") as file:
                    print(json.dumps(result), file=file)
    report([done[job] for job in jobs])


if __name__ == "__main__":
    main()
