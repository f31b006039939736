"""Constraint, with no tuning, beside Cooper at its best dual rate under each of its two controllers.

Both use Adam at 0.01 for the same steps, and the rate falls to zero over the second half. The objective and the
violation are those of the last point, as medians over the seeds.
"""

from __future__ import annotations

import argparse
import statistics
from collections.abc import Callable
from functools import partial

import cooper
import torch
from constrained_jobs import JOBS, Job
from timing import in_turn
from torch import Tensor, nn

import torchvi as vi

STEPS = 2000
WIDEST = 6  # steps of about 3 in the dual rate, to either side
PROPORTIONAL = 30.0  # the PI controller's proportional gain, as a multiple of its integral one

Updater = Callable[[Job, torch.optim.Optimizer], Callable[[], object]]


def ours(job: Job, optimizer: torch.optim.Optimizer) -> Callable[[], None]:
    constraint = vi.Constraint(job.size, job.equality)

    def update() -> None:
        optimizer.zero_grad()
        constraint(*job.step()).backward()
        optimizer.step()

    return update


def coopers(controller: str, rate: float, job: Job, optimizer: torch.optim.Optimizer) -> Callable[[], object]:
    class Problem(cooper.ConstrainedMinimizationProblem):
        def __init__(self) -> None:
            super().__init__()
            dense = job.step().index is None
            self.limit = cooper.Constraint(
                cooper.ConstraintType.EQUALITY if job.equality else cooper.ConstraintType.INEQUALITY,
                multiplier=(cooper.multipliers.DenseMultiplier if dense else cooper.multipliers.IndexedMultiplier)(
                    job.size
                ),
            )

        def compute_cmp_state(self) -> cooper.CMPState:
            loss, value, measured, index = job.step()
            state = cooper.ConstraintState(value, constraint_features=index, strict_violation=measured)
            return cooper.CMPState(loss, {self.limit: state})

    problem = Problem()
    dual = torch.optim.SGD if controller == "ascent" else partial(cooper.optim.nuPI, Kp=PROPORTIONAL, Ki=1.0)
    duals = dual(problem.dual_parameters(), lr=rate, maximize=True)
    return cooper.optim.AlternatingDualPrimalOptimizer(problem, optimizer, duals).roll


def train(name: str, updater: Updater, seeds: range, steps: int = STEPS) -> tuple[float, float]:
    """The median objective and violation."""
    results = []
    for seed in seeds:
        torch.manual_seed(seed)
        job = JOBS[name][0]()
        optimizer = torch.optim.Adam(job.params, 1e-2, fused=True)
        update = updater(job, optimizer)
        for step in range(steps):
            optimizer.param_groups[0]["lr"] = 1e-2 * min(1, 2 * (1 - step / steps))
            update()
        objective, violation = job.score()
        results.append((objective.item(), violation.max().item()))
    objectives, violations = zip(*results)
    return statistics.median(objectives), statistics.median(violations)


def compare(name: str, seeds: range) -> None:
    """Cooper's best run has the least objective among those that meet the constraint, or else the least violation."""
    noise = JOBS[name][0]().noise
    middle = JOBS[name][1]
    print(f"{name:12} noise {noise:<6g} torchvi {{:.4g}} / {{:.4f}}".format(*train(name, ours, seeds)), end="")
    for controller in ("ascent", "PI"):
        runs: dict[int, tuple[float, float]] = {}
        powers = [-2, -1, 0, 1, 2]
        while powers:  # the search goes on until both neighbours of the best rate are worse
            runs |= {k: train(name, partial(coopers, controller, middle * 10 ** (k / 2)), seeds) for k in powers}
            best = min(runs, key=lambda k: (max(runs[k][1], noise), runs[k][0]))
            powers = [k for k in (best - 1, best + 1) if k not in runs and abs(k) <= WIDEST]
        print(f"   {controller} at {middle * 10 ** (best / 2):.1g}: {{:.4g}} / {{:.4f}}".format(*runs[best]), end="")
    print(flush=True)


def cost() -> None:
    """A step with a limit on the outputs' size, beside one with none and one with a penalty of fixed weight."""
    for width in (64, 256, 1024, 2048):
        model = nn.Sequential(
            nn.Linear(784, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 10)
        )
        optimizer = torch.optim.Adam(model.parameters())
        x = torch.randn(128, 784)
        y = torch.randint(10, (128,))
        ways = {"none": None, "penalty": torch.add, "Constraint": vi.Constraint()}
        times = in_turn({name: partial(step, model, optimizer, x, y, way) for name, way in ways.items()}, 100)
        ratios = ", ".join(f"{name} {seconds / times['none']:.3f}x" for name, seconds in times.items())
        print(f"width {width}: {1e3 * times['none']:.2f} ms a step; {ratios}")


def step(model: nn.Module, optimizer: torch.optim.Optimizer, x: Tensor, y: Tensor, limit: Callable | None) -> None:
    optimizer.zero_grad()
    outputs = model(x)
    loss = nn.functional.cross_entropy(outputs, y)
    (loss if limit is None else limit(loss, outputs.square().mean() - 1)).backward()
    optimizer.step()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=[*JOBS, "cost"], help=f"any of {[*JOBS, 'cost']}")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    torch.set_num_threads(1)
    for job in args.jobs:
        cost() if job == "cost" else compare(job, range(1, args.seeds + 1))
