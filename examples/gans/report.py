"""Prints the study's results."""

from __future__ import annotations

from statistics import geometric_mean, median
from typing import Any

NOT_GANS = ("adversarial", "tune-transformer", "tune-resnet")

Runs = list[dict[str, Any]]


def report(cells: dict[tuple[str, str], Runs]) -> None:
    """A line for each task and method, and then each method's distance over tuned Adam's."""
    ratios: dict[str, dict[str, float]] = {}
    for (task, method), runs in cells.items():
        distances = [run["distance"] for run in runs]
        line = f"{task:16} {method:18} lr {runs[0]['job'][2]:<7g} {median(distances):<6.3g}"
        line += f" ({min(distances):.3g} to {max(distances):.3g}), {median(run['seconds'] for run in runs):.0f} s"
        if task == "ring":
            line += f", {sum(run['modes'] == 8 and run['good'] >= 0.9 for run in runs)} of {len(runs)} pass"
        elif "classes" in runs[0]:
            line += f", at least {min(run['classes'] for run in runs)} classes"
        if len(runs[0]["curve"]) > 1 and task in NOT_GANS:
            line += f", at worst {max(max(run['curve']) for run in runs):.3g} on the way"
        if method != "Adam" and (task, "Adam") in cells:
            goal = median(run["distance"] for run in cells[task, "Adam"])
            ratios.setdefault(method, {})[task] = median(distances) / goal
            if len(runs[0]["curve"]) > 1:
                share = median(_share(run["curve"], goal) for run in runs)
                line += f", level with Adam at {share:.0%} of the budget" if share <= 1 else ", never level with Adam"
        print(line)
    for method, by_task in ratios.items():
        gans = [ratio for task, ratio in by_task.items() if task not in NOT_GANS]
        mean = f"geometric mean on the GANs {geometric_mean(gans):.2f}, " if gans else ""
        print(f"{method} over Adam: {mean}worst {max(by_task.values()):.2f} ({max(by_task, key=by_task.__getitem__)})")


def _share(curve: list[float], goal: float) -> float:
    """The share of the budget after which the distance first met ``goal``."""
    return next((i / len(curve) for i, distance in enumerate(curve, 1) if distance <= goal), float("inf"))
