"""The numbers that a monitor charts, by tag."""

from __future__ import annotations

import math
import numbers
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._common.inputs import wide
from .._stacks import whole
from ..constraint import Constraint
from ..domains.block import Block
from ..operators import Operator
from ..operators._views.view import latest_constraints, named_networks


def loss_values(result: Any) -> dict[str, float]:
    """The curves for an operator's losses by name, or for whatever a closure returned."""
    if isinstance(result, Tensor | numbers.Real):
        result = {"closure": result} if torch.as_tensor(result).numel() == 1 else {}
    elif isinstance(result, list | tuple):
        result = dict(enumerate(result))
    return {
        f"loss/{name}": float(torch.as_tensor(loss).detach())
        for name, loss in (result.items() if isinstance(result, Mapping) else ())
        if isinstance(loss, numbers.Real) or (isinstance(loss, Tensor) and loss.numel() == 1)
    }


def field_values(members: Iterable[tuple[Tensor, str, float, Block | None]]) -> dict[str, float]:
    """The field's norm by player, and the natural residual.

    Each parameter comes with its player's name, the factor that turns its gradient into the field, and its domain.
    """
    squares: dict[str, float] = defaultdict(float)
    residual = 0.0
    for p, name, factor, block in members:
        if p.grad is not None and not p.grad.is_sparse:
            g = whole(p.grad.detach()).to(wide(p.dtype)) * factor
            squares[name] += float(g.square().sum())
            residual += float((g if block is None else block.residual(whole(p.detach()).to(g.dtype), g)).square().sum())
    norms = {f"field_norm/{name}": math.sqrt(square) for name, square in squares.items()}
    return norms | {"error/residual": math.sqrt(residual)}


def constraint_values(models: Iterable[nn.Module]) -> dict[str, float]:
    """The violation and the multiplier of each constraint in ``models``. Of a vector, they are the largest."""
    found: dict[Any, tuple[str, Tensor, Tensor | None]] = {}
    for model in models:
        operators = [model] if isinstance(model, Operator) else []
        for op in operators:
            found |= {record[0]: record for record in latest_constraints(op)}
        for prefix, network in [*(pair for op in operators for pair in named_networks(op)), ("", model)]:
            for name, module in network.named_modules(prefix=prefix):
                if isinstance(module, Constraint) and module not in found:
                    violation = module.violation.abs() if module.equality else module.violation
                    found[module] = name or "constraint", violation, module.multiplier
    values: dict[str, float] = {}
    for name, violation, multiplier in found.values():
        while f"violation/{name}" in values:  # two models may use the same name
            name += "_"
        values[f"violation/{name}"] = float(violation.max())
        if multiplier is not None:
            values[f"multiplier/{name}"] = float(multiplier.detach().flatten()[multiplier.abs().argmax()])
    return values
