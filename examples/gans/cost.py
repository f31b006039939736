"""The time of an iteration of OptimisticMuon beside one of alternating Adam, taken in turn on one core."""

from __future__ import annotations

import argparse
import time
from statistics import median

import torch
from baselines import Alternating
from study import TASKS
from training import Trainer

WARM_UP = 3  # the first steps build the optimizers' state


def seconds(trainer: Trainer) -> float:
    start = time.perf_counter()
    trainer.step()
    return time.perf_counter() - start


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
parser.add_argument("--steps", type=int, default=30)
args = parser.parse_args()
torch.set_num_threads(1)
for name in args.tasks:
    make, rate, _ = TASKS[name]
    budget = WARM_UP + args.steps
    trainers = Alternating(make(), budget, "Adam", rate, decay=False), Trainer(make(), budget, decay=False)
    adam, ours = map(median, zip(*[[seconds(trainer) for trainer in trainers] for _ in range(budget)][WARM_UP:]))
    print(
        f"{name:16} Adam {1e3 * adam:.3g} ms, OptimisticMuon {1e3 * ours:.3g} ms, {ours / adam:.2f} times", flush=True
    )
