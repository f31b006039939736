"""Draw the samples of OptimisticMuon beside those of Adam at its best rate, on one of the study's image tasks."""

from __future__ import annotations

import argparse
import json
from pathlib import Path

import torch
from baselines import Alternating
from matplotlib.figure import Figure
from study import STORED, TASKS, Job
from training import Trainer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("task", nargs="?", choices=TASKS, default="r1")
parser.add_argument("--out", type=Path, default=Path("runs/side_by_side.png"))
args = parser.parse_args()
jobs = (Job(*json.loads(line)["job"]) for line in STORED.read_text().splitlines())
rate = next(job.lr for job in jobs if (job.task, job.method, job.seed) == (args.task, "Adam", 1))

figure = Figure(figsize=(7, 3.8), layout="constrained")
contestants = (Trainer, "OptimisticMuon", 1.0, "no tuning"), (Alternating, "Adam", rate, "best rate")
for axes, (kind, method, lr, note) in zip(figure.subplots(1, 2), contestants):
    torch.manual_seed(1)
    task = TASKS[args.task][0]()
    if task.picture is None or args.task == "ring":
        parser.error(f"{args.task} generates no images. Choose a task such as r1 or dcgan.")
    trainer = kind(task, task.evaluations, method, lr)
    while trainer.evaluations < trainer.budget:
        trainer.step()
    axes.imshow(trainer.report(task.picture).axes[0].images[0].get_array(), cmap="gray_r", vmin=-1, vmax=1)
    axes.set_title(f"{method}, {note}: distance {trainer.report(task.score)['distance']:.0f}", fontsize=10)
    axes.set_axis_off()
args.out.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out)
print(f"plot: {args.out}")
