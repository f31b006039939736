"""Compare optimizers on the two GANs at equal numbers of gradient evaluations.

Finished runs are kept in ``--out``, so the study can be stopped and started again.
"""

from __future__ import annotations

import argparse
import json
import multiprocessing
import statistics
from collections import defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import digits
import ring
import torch
from torch import nn
from training import METHODS, train

VARIANTS = {"no penalty": ({"penalty": 0.0}, nn.ReLU), "SiLU": ({}, nn.SiLU)}
RATES = {"ring": (2e-3, 6e-3, 2e-2), "digits": (1e-3, 3e-3, 1e-2)}
RATIOS = (0.1, 1.0, 10.0)  # AdaptiveMirrorProx has no rate, only the generator's step relative to the critic's
EVALUATIONS = {"ring": 8000, "digits": 3000}

Job = tuple[str, str, float, str, int]  # data, method, lr, variant, seed


def jobs(seeds: int) -> list[Job]:
    recipe = ring.RECIPE
    listed = [("ring", recipe.method, recipe.lr, "", seed) for seed in range(2 * seeds)]
    for seed in range(seeds):
        for data, rates in RATES.items():
            for method in METHODS:
                listed += [(data, method, lr, "", seed) for lr in (RATIOS if method == METHODS[-1] else rates)]
        for variant in VARIANTS:
            listed += [("ring", recipe.method, recipe.lr, variant, seed), ("ring", METHODS[-1], 1.0, variant, seed)]
    return list(dict.fromkeys(listed))


def run(job: Job, scale: float) -> dict[str, Any]:
    torch.set_num_threads(1)
    data, method, lr, variant, seed = job
    changes, activation = VARIANTS.get(variant, ({}, nn.ReLU))
    module, make_task = (ring, partial(ring.make_task, activation)) if data == "ring" else (digits, digits.make_task)
    recipe = replace(module.RECIPE, method=method, lr=lr, evaluations=round(scale * EVALUATIONS[data]), **changes)
    trainer = train(make_task, recipe, seed)
    scores = {"last": trainer.report(module.score, averaged=False), "averaged": trainer.report(module.score)}
    return {"job": job} | scores


def summary(scores: list[dict[str, float]]) -> str:
    """Each measure's median and range over the seeds."""
    columns = {key: [score[key] for score in scores] for key in scores[0]}
    text = ", ".join(f"{k} {statistics.median(v):.3g} ({min(v):.3g}-{max(v):.3g})" for k, v in columns.items())
    if "modes" in columns:
        text += f", {sum(s['modes'] == 8 and s['good'] >= 0.9 for s in scores)}/{len(scores)} pass"
    return text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/study"))
    parser.add_argument("--seeds", type=int, default=5, help="the ring's recipe gets twice as many")
    parser.add_argument("--scale", type=float, default=1.0, help="the share of the evaluations to run")
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    path = args.out / f"results_{args.scale:g}.jsonl"
    path.touch()
    done = {tuple(json.loads(line)["job"]) for line in path.read_text().splitlines()}
    todo = [job for job in jobs(args.seeds) if job not in done]
    with multiprocessing.get_context("spawn").Pool(args.workers) as pool, path.open("a") as file:
        for result in pool.imap_unordered(partial(run, scale=args.scale), todo):
            print(json.dumps(result), file=file, flush=True)
    rows = defaultdict(list)
    for result in map(json.loads, path.read_text().splitlines()):
        rows[tuple(result["job"][:-1])].append(result)
    for key, results in sorted(rows.items()):
        print(*key)
        for point in ("last", "averaged"):
            print(f"    {point:9}", summary([result[point] for result in results]))


if __name__ == "__main__":
    main()
