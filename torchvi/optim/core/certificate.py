"""The bound on the gap of mirror-prox's weighted average."""

from __future__ import annotations

import copy
import math
from typing import Any

from torch import Tensor

from ..._common.inputs import wide
from ..._stacks import whole
from .group import Group


def begin(groups: list[Group], start: list[list[Tensor]]) -> dict[str, Any]:
    """The record of a run from ``start``: R^2 in the metric that the learning rates set, and the diameter D."""
    radius, diameter, metric = 0.0, 0.0, _metric(groups)
    for group, points, (_, _, share) in zip(groups, start, metric):
        for block, point in zip(group.blocks, points):
            if share and block.bounded(point):
                x = whole(point).to(wide(point.dtype))
                radius, diameter = radius + block.radius(x) / share, math.hypot(diameter, block.diameter(x))
            else:
                radius = math.inf
    terms = copy.deepcopy([block.describe(fully=True) for group in groups for block in group.blocks])
    sums = {"weight": 0.0, "excess": 0.0, "noise": 0.0, "steps": 0, "rounding": 0.0}
    return {"radius": radius, "diameter": diameter, "metric": metric, "terms": terms} | sums


def extend(
    record: dict[str, Any],
    groups: list[Group],
    weight: float,
    *,
    excess: float,
    noise: Any,
    rounding: float,
    fits: bool,
) -> dict[str, Any]:
    """The record after one more accepted step.

    ``excess`` is by how much the test was allowed to fail, ``noise`` the norm of the oracle's error at y, and
    ``rounding`` the gap that rounding in the average could cause. ``fits`` is false if a domain has changed.
    """
    metric = _metric(groups)
    same = len(metric) == len(record["metric"]) and all(
        math.isclose(a, b, rel_tol=1e-9) for now, then in zip(metric, record["metric"]) for a, b in zip(now, then)
    )
    return record | {
        "radius": record["radius"] if same and fits else math.inf,  # the proof's sum telescopes only in a fixed metric
        "weight": record["weight"] + weight,
        "excess": record["excess"] + weight * excess,
        "noise": record["noise"] + weight * noise,
        "steps": record["steps"] + 1,
        "rounding": max(record["rounding"], rounding),
    }


def fits(record: dict[str, Any], groups: list[Group]) -> bool:
    """Whether the domains and regularizers are still those that the run began with."""
    blocks = [block for group in groups for block in group.blocks]
    terms = record.get("terms")  # the first release did not record them
    return terms is None or (
        len(terms) == len(blocks) and not any(b.mismatch(t, fully=True) for b, t in zip(blocks, terms))
    )


def bound(record: dict[str, Any] | None) -> float:
    if record is None or not record["weight"] or record["radius"] == math.inf:
        return math.inf
    proven = (record["radius"] + record["excess"] + float(record["noise"]) * record["diameter"]) / record["weight"]
    return max(proven, record["rounding"])


def _metric(groups: list[Group]) -> list[list[float]]:
    largest = max(group.lr for group in groups)
    return [[group.index, len(group.params), group.lr / largest] for group in groups]
