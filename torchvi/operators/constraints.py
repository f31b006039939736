"""Constraints given as functions, which may tie several players together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._inputs import function, number
from ..domains import NonNegative
from .base import Operator, Wrapper
from .call import current_call
from .gradients import Loss, detached, gradients
from .player import Player
from .processes import average_beside_wrappers

Constraints = Callable[..., Tensor] | Sequence[Callable[..., Tensor]] | None


class Constrained(Wrapper):
    """What penalties and multipliers share: the evaluation of the constraints."""

    def __init__(self, op: Operator, inequalities: Constraints, equalities: Constraints) -> None:
        super().__init__(op)
        self._functions: dict[str, list[Callable[..., Tensor]]] = {}
        for name, given in (("inequalities", inequalities), ("equalities", equalities)):
            listed = [] if given is None else given if isinstance(given, Sequence) else [given]
            self._functions[name] = [function(f"{name}[{i}]", fn) for i, fn in enumerate(listed)]
        if not any(self._functions.values()):
            raise ValueError("inequalities and equalities are both empty. Pass a constraint, or use op as it is.")

    def _constraints(self) -> list[Tensor]:
        """The values of the inequalities and of the equalities, as two vectors. Gradients must be enabled."""
        players, first = [slot.value for slot in self.op._slots()], self.op._variables()[0]
        vectors = []
        for name, functions in self._functions.items():
            values = [torch.zeros(0, dtype=first.dtype, device=first.device)]
            for i, fn in enumerate(functions):
                result = fn(*players)
                for value in result if isinstance(result, list | tuple) else [result]:
                    if not isinstance(value, Tensor) or not value.is_floating_point():
                        raise TypeError(
                            f"{name}[{i}] did not return a real floating tensor. Return the value that should be "
                            "<= 0 or = 0, not a comparison."
                        )
                    if not value.requires_grad:
                        raise detached(f"{name}[{i}]")
                    values.append(value.reshape(-1))
            vectors.append(torch.cat(values))
        return vectors

    def _violations(self) -> Tensor:
        inequalities, equalities = self._constraints()
        return torch.cat([inequalities.relu(), equalities.abs()])

    def _plus_gradient(self, field: Sequence[Tensor], term: Tensor) -> tuple[Tensor, ...]:
        _, extra = gradients(lambda: [Loss("A constraint", term, self.op._variables())], self.op._slots())
        return tuple(g + e for g, e in zip(field, extra))


class Penalized(Constrained):
    """``op`` plus the gradient of ``weight * (sum max(c, 0)^power + sum |e|^power)``.

    Each of ``inequalities`` (c <= 0) and ``equalities`` (e = 0) is a function of the players that returns a tensor,
    or a list of such functions. With ``power > 1`` the solution violates an active constraint by an amount that falls
    as ``weight`` grows; ``RegularizedExtragradient`` grows it. ``Lagrangian`` meets constraints exactly.
    """

    def __init__(
        self,
        op: Operator,
        inequalities: Constraints = None,
        equalities: Constraints = None,
        weight: float = 1.0,
        power: float = 2,
    ) -> None:
        super().__init__(op, inequalities, equalities)
        self.weight = number("weight", weight, above=0)
        self.power = number("power", power, at_least=1)
        self._register()

    def forward(self, *batch: Any) -> tuple[Tensor, ...]:
        return self._penalize(self._inner_field(*batch))[1]

    def get_extra_state(self) -> dict[str, float]:
        return {"weight": float(self.weight)}

    def set_extra_state(self, state: dict[str, float]) -> None:
        self.weight = state["weight"]

    def _from_anchor(self, anchor: list[Tensor], *batch: Any) -> tuple[Tensor, tuple[Tensor, ...]]:
        value, field = self.op._from_anchor(anchor, *batch)
        penalty, field = self._penalize(field)
        return value + penalty, field

    def _penalize(self, field: Sequence[Tensor]) -> tuple[Tensor, tuple[Tensor, ...]]:
        with torch.enable_grad():
            penalty = self.weight * self._violations().pow(self.power).sum()
            return penalty.detach(), self._plus_gradient(field, penalty)


class Lagrangian(Constrained):
    """``op`` with constraints, which are met exactly through multipliers that all players share.

    Constraints are given as for ``Penalized``. The multipliers come last among the variables: one vector for all
    inequalities, if there are any, then one for all equalities. A monotone problem stays monotone if the inequalities
    are convex and the equalities affine.
    """

    def __init__(self, op: Operator, inequalities: Constraints = None, equalities: Constraints = None) -> None:
        super().__init__(op, inequalities, equalities)
        self._linear = True
        with torch.inference_mode(False), torch.enable_grad():
            values = self._constraints()
        for name, value, domain in zip(("inequality", "equality"), values, (NonNegative(), None)):
            if value.numel():
                self._names.append(f"{name}_multipliers")
                self.players.append(Player(torch.zeros_like(value), domain))
        self._register()

    @property
    def multipliers(self) -> Tensor:
        """A copy of the current multipliers in one vector: the inequalities', then the equalities'."""
        return torch.cat([slot.value.detach() for slot in self._player_slots()])

    def forward(self, *batch: Any) -> tuple[Tensor, ...]:
        field = self._inner_field(*batch)
        with torch.enable_grad():
            values = [value for value in self._constraints() if value.numel()]
            terms = [(slot.value * value).sum() for slot, value in zip(self._player_slots(), values)]
            field = self._plus_gradient(field, torch.stack(terms).sum())
            if not current_call().differentiable:  # each process may have measured the constraints on its own data
                multipliers = [slot.value for slot in self._player_slots()]
                values = average_beside_wrappers([value.detach() for value in values], multipliers, self.op._slots())
            return (*field, *(-value for value in values))
