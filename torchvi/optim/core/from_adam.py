"""Rewrites a checkpoint of ``torch.optim.Adam`` or ``AdamW`` as one of ours, so that a run can switch midway."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch

from .checkpoint import Contents
from .group import Group

_KERNEL_OPTIONS = ("foreach", "fused", "capturable", "differentiable")  # they say how Adam ran, and not what it did
_MOMENTS = ("exp_avg", "exp_avg_sq", "max_exp_avg_sq")


def is_adams(saved: dict[str, Any]) -> bool:
    groups = saved.get("param_groups", [])
    if "state" not in saved or not groups or any("betas" not in group or "domain" in group for group in groups):
        return False
    return all({"step", "exp_avg", "exp_avg_sq"} <= entries.keys() for entries in saved["state"].values() if entries)


def converted(saved: dict[str, Any], method: str, groups: list[Group], save: Callable[[], Contents]) -> dict[str, Any]:
    """``saved`` in the first format, if it is Adam's. ``save`` gives the optimizer's settings, which are to stay."""
    if not is_adams(saved):
        return saved
    keys = [key for group in saved["param_groups"] for key in group["params"]]
    members = [member for group in groups for member in zip(group.params, group.blocks)]
    state = {}
    parameters = []
    for i, (key, (p, block)) in enumerate(zip(keys, members)):
        entries = saved["state"].get(key)
        like = p
        if entries:
            like = entries["exp_avg"]
            state[i] = {name: entries[name] for name in _MOMENTS if name in entries}
            state[i]["step"] = torch.tensor(float(entries["step"]), dtype=torch.float32, device="cpu")
        parameters.append({"shape": list(like.shape), "dtype": str(like.dtype)} | block.describe())

    numbers = {key: i for i, key in enumerate(keys)}
    param_groups = []
    for i, theirs in enumerate(saved["param_groups"]):
        own = groups[i].options if i < len(groups) else {}  # a mismatch is refused with the other checks
        carried = {name: value for name, value in theirs.items() if name not in _KERNEL_OPTIONS}
        param_groups.append(own | carried | {"params": [numbers[key] for key in theirs["params"]]})
    steps = int(max((entries["step"] for entries in state.values()), default=0))
    return {
        "format_version": 1,
        "method": method,
        "state": state,
        "param_groups": param_groups,
        "parameters": parameters,
        "settings": save().settings,
        "run": {"steps": steps, "evaluations": steps, "weights": {}},
        "noise": [],
        "pending": None,
    }
