"""The unit in which ``OptimisticMuon`` and ``AdaptiveExtraAdam`` measure each tensor's step.

A layer's scale is the root mean square of its first weights. Any other tensor starts from the median of its player's
layers, and is *free*: while the field steadily pushes it outward or inward its scale grows, up to its own size, so that
it covers any distance in a few hundred steps. The scale falls back when the push ends.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._common.inputs import wide
from ..._stacks import whole
from .group import Group, Place, State, by_player
from .pretrained import completed, is_matrix, looks_trained
from .reductions import each, read

_NEAR_ZERO = 1e-3  # a matrix below this share of its player's median size counts as initialised to zero
_NO_LAYER = 1e-4  # no usual initialisation is this small, so such a matrix may have far to go
_MOST_GAIN = 1.5  # a usual initialisation multiplies the size of a layer's input by less than this
_ALIKE = 3.0  # and its weights are within this factor of its biases, unless those are 0
_MEMORY = 0.95  # the decay of the moving average of a free tensor's drift
_STEADY = 0.6  # the push is steady while that average is above this, which noise is not
_STRETCH = 1.2  # the factor by which the scale then changes in a step
_LEAST_SCALE = 1e-30  # not 0 in float32


class Drift(NamedTuple):
    """The record of a free tensor."""

    first_scale: float
    mean: float  # from -1, always pushed outward, to 1, always inward


class Scales:
    """Keeps each parameter's ``"scale"`` in the optimizer's state, and the guess whether it is pretrained."""

    def __init__(self) -> None:
        self._trained: dict[Place, bool] = {}
        self._drifts: dict[Place, Drift] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"trained": dict(self._trained), "travel": {place: tuple(d) for place, d in self._drifts.items()}}

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        self._trained = dict(saved.get("trained", {}))
        self._drifts = {place: Drift(*drift) for place, drift in saved.get("travel", {}).items()}

    def pretrained(self, group: Group) -> list[bool]:
        """For each parameter, what the user said, or else the guess."""
        said = group.options.get("pretrained")
        if said is not None:
            return [bool(said)] * len(group.params)
        return [self._trained.get(place, False) for place in group.places()]

    def stats(self, groups: list[Group]) -> dict[str, float]:
        """The share of each player's weights that count as pretrained."""
        shares = {}
        for name, own in by_player(groups).items():
            trained = sum(group.where(self.pretrained(group)).size for group in own)
            shares[f"pretrained/{name}"] = trained / (sum(group.size for group in own) or 1)
        return shares

    def measure(self, groups: list[Group], state: State) -> None:
        """Give a scale and a guess to each parameter that has none yet."""
        params = [p for group in groups for p in group.params]
        if all("scale" in state[p] for p in params):
            return
        with torch.autocast(params[0].device.type, enabled=False):
            looks = read([_first_look(whole(p)) for p in params])
        sizes = {p: size for p, (size, _) in zip(params, looks)}
        guesses = {p: bool(guess) for p, (_, guess) in zip(params, looks)}
        overall = _typical_size(sizes)
        for own in by_player(groups).values():
            members = [member for group in own for member in zip(group.params, group.roles, group.places())]
            typical = _typical_size({p: sizes[p] for p, _, _ in members})
            layers = [p for p, _, _ in members if is_matrix(p)]
            guesses |= dict(zip(layers, completed([guesses[p] for p in layers], [p.shape for p in layers])))
            # A vector goes with the layer before it, or, in a group of vectors, with most of the weights.
            if layers:
                guess = guesses[layers[0]]
            else:
                mostly_trained = 2 * sum(p.numel() for p in params if guesses[p]) > sum(p.numel() for p in params)
                guess = mostly_trained and not any(role.standalone for _, role, _ in members)
            for p, role, place in members:
                if is_matrix(p):
                    guess = guesses[p]
                if "scale" in state[p]:
                    continue
                state[p]["scale"] = _first_scale(p, sizes[p], typical, overall)
                self._trained[place] = guess and not role.standalone
                if sizes[p] < _NO_LAYER:
                    self._drifts[place] = Drift(state[p]["scale"], 0.0)

    def free(self, groups: list[Group]) -> list[Group]:
        """The tensors whose first size says nothing about how far they have to go."""
        found = []
        for group in groups:
            members = zip(group.params, group.roles, group.places())
            part = group.where([not is_matrix(p) or role.standalone or at in self._drifts for p, role, at in members])
            if part.params and part.lr:
                found.append(part)
        return found

    def follow(self, free: list[Group], state: State, sums: list[list[float]]) -> None:
        """Grow or shrink the scales of the ``free`` tensors, given their ``drift_sums``."""
        members = (member for group in free for member in zip(group.params, group.roles, group.places()))
        for (p, role, place), (push, squares, cubes) in zip(members, sums):
            if not 0 < cubes < math.inf:
                continue
            first, mean = self._drifts.get(place, Drift(state[p]["scale"], 0.0))
            drift = push / squares
            size = cubes / squares
            mean = _MEMORY * mean + (1 - _MEMORY) * drift
            steady = abs(mean) > _STEADY and drift * mean > 0
            scale = state[p]["scale"] * (_STRETCH if steady else 1 / _STRETCH)
            # A multiplier is in the units of the loss, which may also be far smaller than those of the weights.
            least = max(min(first, size), _LEAST_SCALE) if role.multiplier else first
            state[p]["scale"] = min(max(scale, least), max(first, size))
            self._drifts[place] = Drift(first, mean)


def check_group(options: dict[str, Any]) -> None:
    if options.get("pretrained") not in (None, True, False):
        raise TypeError(f"pretrained is {options['pretrained']!r}. Pass True or False, or None for a guess.")


def drift_sums(free: list[Group]) -> list[Tensor]:
    """The sums that ``Scales.follow`` needs, for each tensor. Weights of x^2 let one entry go far while many rest."""

    def terms(x: Tensor, g: Tensor) -> Tensor:
        squares = x.square()
        return torch.stack([g.sign() * x.sign() * squares, squares, squares * x.abs()])

    return [sums for group in free for sums in each(terms, group.params, group.grads())]


def _first_scale(p: Tensor, size: float, typical: float, overall: float) -> float:
    """``typical`` is the size of the player's layers, and ``overall`` that of all the optimizer's."""
    if not typical:  # multipliers, or biases in a group of their own
        return min((known for known in (size, overall) if known), default=1.0)
    if is_matrix(p) and size > _NEAR_ZERO * typical:
        return size
    return typical


def _typical_size(sizes: dict[Tensor, float]) -> float:
    """The median size of the layers, or 0 if there are none.

    With equalized learning rates, weights are stored large and scaled down when used, and biases are not. So a layer
    counts as no larger than one that keeps its input's size, unless the vectors are stored large too.
    """
    vectors = statistics.median([size for p, size in sizes.items() if not is_matrix(p)] or [math.inf])
    layers = [
        min(size, max(_MOST_GAIN / p[0].numel() ** 0.5, _ALIKE * vectors))
        for p, size in sizes.items()
        if is_matrix(p) and size > 0
    ]
    return statistics.median(layers or [0.0])


def _first_look(x: Tensor) -> Tensor:
    """The root mean square, and whether the tensor looks trained."""
    size = torch.linalg.vector_norm(x, dtype=wide(x.dtype)) / math.sqrt(max(x.numel(), 1))
    judged = is_matrix(x) and x.numel() > 0 and min(len(x), x[0].numel()) > 1
    return torch.stack([size, looks_trained(x).to(size) if judged else torch.zeros_like(size)])
