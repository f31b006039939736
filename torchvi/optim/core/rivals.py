"""Notices an optimizer that holds a ``Saddle``'s or ``Game``'s players, but is fed by the user's own backward pass."""

from __future__ import annotations

import warnings
from typing import Any

from ...operators._autograd.call import Fields, is_unscaled


class RivalWarning:
    """Warns once, at a step for which no operator has given a field since the last, unless a group ascends."""

    def __init__(self) -> None:
        self._given = Fields.given
        self._settled = False

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return RivalWarning, ()

    def check(self, method: str, parameters: Any, param_groups: list[dict[str, Any]]) -> None:
        if self._settled:
            return
        given = self._given
        self._given = Fields.given
        if Fields.given > given:
            return
        held = [p for options in param_groups for p in options["params"]]
        if all(p.grad is None or is_unscaled(p.grad) for p in held):
            return
        self._settled = True
        players = list(dict.fromkeys(parameters.roles[p].player for p in held if _is_rival(parameters, p)))
        if len(players) < 2 or any(options["maximize"] for options in param_groups):
            return
        warnings.warn(
            f"{method} holds the players {players} of a Saddle or Game, but its gradients did not come from that "
            "operator. It descends .grad as it is, so after one backward() on one loss, a maximiser minimises too. "
            "Call step(op.closure(batch)), or op.closure(batch)() in place of backward(), or set maximize=True in the "
            "maximiser's group. If you gave each player its own gradient, all is well.",
            stacklevel=2,
        )


def _is_rival(parameters: Any, p: Any) -> bool:
    return p in parameters.roles and parameters.roles[p].rival
