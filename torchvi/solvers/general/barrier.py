"""The unknowns of the interior-point method, and the algebra of its Newton step."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...domains.polyhedron import Polyhedron
from ..linalg.systems import System

# a multiplier absorbs the field's curvature only within these factors of itself
_LEAST_KEPT = 0.2
_MOST_KEPT = 5.0


class State(NamedTuple):
    """A primal-dual point, or a step. ``gaps`` and ``duals`` are ``(2, parts, rows, n)``: lower bounds, then upper."""

    parts: Tensor  # (parts, rows, n): they sum to x
    gaps: Tensor  # the distances to the bounds, and 1 where there is none
    duals: Tensor  # the bounds' multipliers, and 0 where there is none
    prices: Tensor  # (rows, groups): the multipliers of the sums

    def plus(self, step: State, length: Tensor) -> State:
        return State(*(torch.addcmul(mine, length, theirs) for mine, theirs in zip(self, step)))

    def where(self, rows: Tensor, other: State) -> State:
        return self if rows.all() else State(*(torch.where(rows, mine, theirs) for mine, theirs in zip(self, other)))


class Barrier:
    """The equations g(x) + slope + E' prices - lower duals + upper duals = 0, gaps * duals = mu and E x = totals.

    A regularizer splits an entry into its part below the knee and its part above, each with a constant slope.
    """

    def __init__(self, limits: Polyhedron) -> None:
        low, high, self.group, total, knee, left, right = limits
        self.low = low
        self.high = high
        kinked = (left != right) & (low < knee) & (knee < high)
        if kinked.any():
            zeros = torch.zeros_like(low)
            slope = torch.where(knee <= low, right, left)
            lows = torch.stack([low, zeros])
            highs = torch.stack([torch.where(kinked, knee, high), torch.where(kinked, high - knee, 0)])
            self._slopes = torch.stack([slope, right])
        else:
            lows = low[None]
            highs = high[None]
            self._slopes = torch.where(knee <= low, right, left)[None]
        self._bounds = torch.stack([lows, highs])
        self._movable = lows < highs
        self.bounded = self._bounds.isfinite() & self._movable
        self.movable = self._movable.any(0)
        self._signs = low.new_tensor([1.0, -1.0]).view(2, 1, 1, 1)
        self._count = self.bounded.sum((0, 1, 3)).clamp(min=1)[:, None]
        self.groups = int(self.group.max()) + 1
        self._members = self.group.long() + 1  # column 0 is for "no group"
        self._totals = self._sum(torch.zeros_like(low)).scatter(1, self._members, total)[:, 1:]

    def _sum(self, x: Tensor) -> Tensor:
        return x.new_zeros((len(x), self.groups + 1)).scatter_add_(1, self._members, x)

    def _spread(self, prices: Tensor) -> Tensor:
        return torch.nn.functional.pad(prices, (1, 0)).gather(1, self._members)

    def inside(self, x: Tensor, margin: Tensor, centred: float) -> Tensor:
        """Parts near ``x`` that keep ``margin`` from single bounds, and go the share ``centred`` to any centre."""
        lows, highs = self._bounds
        first = x.clamp(lows[0], highs[0])
        parts = torch.stack([first, x - first][: len(lows)])
        margin = torch.minimum(margin, centred * (highs - lows) / 2)
        parts = parts.clamp(lows + margin, highs - margin)
        if self.groups:
            room = self.movable * torch.where(self.high.isfinite(), self.high, 1)  # a centre has to respect any caps
            centre = room * self._spread((self._totals / self._sum(room)[:, 1:]).nan_to_num(0.0))
            parts[0] = torch.where(self.group >= 0, x.lerp(centre, centred), parts[0])
        return parts

    def start(self, parts: Tensor, g: Tensor, boldness: float) -> State:
        """Multipliers that nearly cancel the field at ``parts``, and whose products with the gaps are about equal."""
        gaps = torch.where(self.bounded, self._signs * (parts - self._bounds), 1)
        prices = g.new_zeros((len(g), self.groups))
        if self.groups:
            costs = (g + self._slopes[0]) * self.movable
            prices = -(self._sum(costs) / self._sum(self.movable.double()).clamp(min=1))[:, 1:]
        force = self._residual(State(parts, gaps, torch.zeros_like(gaps), prices), g)
        mu = boldness * (self.bounded * gaps * force.abs()).sum((0, 1, 3))[:, None] / self._count
        if self.groups:  # lower bounds can only push up, so each group's least cost has to be positive
            least = self._sum(g).fill_(math.inf).scatter_reduce_(1, self._members, force[0], "amin")[:, 1:]
            prices = prices - least
            force = force - self._spread(least)
        duals = self.bounded * ((self._signs * force).relu() + torch.where(mu > 0, mu, 1) / gaps)
        return State(parts, gaps, duals, prices)

    def point(self, state: State) -> Tensor:
        """x. Next to a bound it is taken from the gap, which has kept more digits."""
        exact = self._bounds + self._signs * state.gaps
        near = self.bounded & (state.gaps < self._bounds.abs() / 2)
        parts = torch.where(
            near[0] & (~near[1] | (state.gaps[0] <= state.gaps[1])),
            exact[0],
            torch.where(near[1], exact[1], state.parts),
        )
        return parts.sum(0).clamp(self.low, self.high)

    def snapped(self, state: State, diagonal_unit: Tensor) -> Tensor:
        """x with the entries that are on their way to a bound put on it."""
        held = self.bounded & (state.gaps < diagonal_unit * state.duals)
        parts = torch.where(held[0], self._bounds[0], torch.where(held[1], self._bounds[1], state.parts))
        return parts.sum(0).clamp(self.low, self.high)

    def mu(self, state: State) -> Tensor:
        return (state.gaps * state.duals).sum((0, 1, 3))[:, None] / self._count

    def _residual(self, state: State, g: Tensor) -> Tensor:
        field = g + self._spread(state.prices) if self.groups else g
        return (field + self._slopes - state.duals[0] + state.duals[1]) * self._movable

    def diagonal(self, state: State) -> Tensor:
        """D of the linear system. An entry's two parts act like springs in series."""
        stiffness = (state.duals / state.gaps).sum(0)
        return (
            stiffness[0]
            if len(stiffness) == 1
            else (self._shares(stiffness) * stiffness).sum(0) / self._movable.sum(0).clamp(min=1)
        )

    def _shares(self, stiffness: Tensor) -> Tensor:
        """The share of a move that each part takes."""
        return torch.where(self._movable.all(0), stiffness.flip(0) / stiffness.sum(0), self._movable.double())

    def direction(self, system: System, state: State, g: Tensor, change: Tensor) -> State:
        """Newton's step, which changes the products gaps * duals by ``change``."""
        change = change * self.bounded
        rhs = (change[0] / state.gaps[0] - change[1] / state.gaps[1]) - self._residual(state, g)
        excess = self._sum(state.parts.sum(0))[:, 1:] - self._totals
        if len(rhs) == 1:
            found = system.solve(torch.cat([rhs[0], excess], 1))
            parts = found[None, :, : g.shape[1]]
        else:
            stiffness = (state.duals / state.gaps).sum(0)
            shares = self._shares(stiffness)
            found = system.solve(torch.cat([(shares * rhs).sum(0), excess], 1))
            exchange = torch.where(self._movable.all(0), (rhs - rhs.flip(0)) / stiffness.sum(0), 0)
            parts = shares * found[:, : g.shape[1]] + exchange
        gaps = self._signs * parts * self.bounded
        return State(parts, gaps, (change - state.duals * gaps) / state.gaps, found[:, g.shape[1] :])

    def longest(self, state: State, step: State) -> Tensor:
        """The longest step that keeps the gaps and the multipliers non-negative."""
        rates = torch.minimum(step.gaps / state.gaps, step.duals / (state.duals + ~self.bounded))
        return -1 / rates.amin((0, 1, 3))[:, None].clamp(max=-1e-30)

    def absorb(self, state: State, bend: Tensor) -> tuple[State, Tensor]:
        """Let the multipliers take up ``bend``, the field's departure from its linear model. Return what is left."""
        larger = state.duals[0] >= state.duals[1]
        wanted = state.duals + torch.stack([larger, ~larger]) * self._signs * bend
        duals = wanted.clamp(_LEAST_KEPT * state.duals, _MOST_KEPT * state.duals)
        taken = (self._signs * (duals - state.duals)).sum(0)
        return state._replace(duals=duals), bend - taken[0]
