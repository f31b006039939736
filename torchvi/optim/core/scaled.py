"""The base of the optimizers for networks, which step each tensor in proportion to a scale of its own."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from ..._common.inputs import wide
from ..._stacks import whole
from .adam import AdamBase
from .group import Group
from .pretrained import completed, is_matrix, looks_trained
from .reductions import each, read

LARGEST_STEP = 0.1  # as a share of the scale; a saturated critic never objects to a longer step, so growth needs an end
_TRAINED_STEP = 0.02  # its counterpart for trained weights, from the study of fine-tuning
GROWTH = math.exp(0.1)  # by which the step changes at a time
_NEAR_ZERO = 1e-3  # a matrix below this share of its player's median size counts as initialised to zero
_NO_LAYER = 1e-4  # no usual initialisation is this small, so such a matrix may have far to go
_MOST_GAIN = 1.5  # a usual initialisation multiplies the size of a layer's input by less than this
_ALIKE = 3.0  # and its weights are within this factor of its biases, unless those are 0
_MEMORY, _STEADY = 0.95, 0.6  # a tensor travels while the moving average of its drift is above this, which noise is not
_STRETCH = 1.2  # by which its scale then changes in a step
_LEAST_SCALE = 1e-30  # not 0 in float32


class Scaled(AdamBase):
    """A tensor's rate is ``lr * step_size * scale``. For trained weights, ``step_size`` counts only up to a limit.

    A layer's scale is the root mean square of its first weights. Any other tensor starts from the median of its
    player's layers. While the field steadily pushes it outward or inward its scale grows, up to its own size, so that
    it covers any distance in a few hundred steps. The scale falls back when the push ends.

    All but ``scale`` is kept in ``_run``, by the parameter's place, so that checkpoints have the keys they always had.
    """

    _backs_off = True
    _STATS = ("step_size",)

    @property
    def stats(self) -> dict[str, float]:
        """The counts of every optimizer, the ``step_size``, and the share of each player taken as ``pretrained``."""
        shares = {}
        for name, groups in self._roster.players(self._all_groups()).items():
            pairs = [pair for group in groups for pair in zip(group.params, self._pretrained(group))]
            shares[f"pretrained/{name}"] = sum(p.numel() * flag for p, flag in pairs) / (
                sum(g.size for g in groups) or 1
            )
        return super().stats | shares

    def _declare(self, first_step: float, pretrained: bool | None) -> None:
        """Finish the construction."""
        self._run["step_size"] = first_step
        if pretrained is not None:
            self.defaults["pretrained"] = pretrained
            for options in self.param_groups:
                options.setdefault("pretrained", pretrained)
                self._check_group(options)

    def _check_group(self, options: dict[str, Any]) -> None:
        super()._check_group(options)
        if options.get("pretrained") not in (None, True, False):
            raise TypeError(f"pretrained is {options['pretrained']!r}. Pass True or False, or None for a guess.")

    def _blanks(self, group: Group, p: Tensor) -> dict[str, Callable[[Tensor], Any]]:
        return super()._blanks(group, p) | {"scale": lambda p: 0.0}

    def _pretrained(self, group: Group) -> list[bool]:
        if (said := group.options.get("pretrained")) is not None:
            return [bool(said)] * len(group.params)
        guesses = self._run.get("trained", {})
        return [guesses.get(place, False) for place in self._roster.places(group)]

    def _scales(self, group: Group) -> list[float]:
        pairs, step = zip(group.params, self._pretrained(group)), self._run["step_size"]
        return [
            self.state[p]["scale"] * (min(self._trained_step(p) / step, 1) if trained else 1) for p, trained in pairs
        ]

    def _trained_step(self, p: Tensor) -> float:
        return _TRAINED_STEP

    def _rates(self, group: Group) -> list[float]:
        return [group.lr * self._run["step_size"] * scale for scale in self._scales(group)]

    def _measure_scales(self) -> None:
        """Give a scale and a guess to each parameter that has none yet."""
        groups = self._all_groups()
        if all("scale" in self.state[p] for group in groups for p in group.params):
            return
        params = [p for group in groups for p in group.params]
        with torch.autocast(params[0].device.type, enabled=False):
            found = dict(zip(params, read([_first_look(whole(p)) for p in params])))
        sizes = {p: size for p, (size, _) in found.items()}
        trained, travel = (dict(self._run.get(name, {})) for name in ("trained", "travel"))

        overall, guesses = _typical(sizes), {p: bool(guess) for p, (_, guess) in found.items()}
        for members in self._roster.players(groups).values():
            own = {p: place for group in members for p, place in zip(group.params, self._roster.places(group))}
            typical, layers = _typical({p: sizes[p] for p in own}), [p for p in own if is_matrix(p)]
            guesses |= dict(zip(layers, completed([guesses[p] for p in layers], [p.shape for p in layers])))
            # A vector goes with the layer before it, or, in a group of vectors, with most of the weights.
            mostly = 2 * sum(p.numel() for p in params if guesses[p]) > sum(p.numel() for p in params)
            guess = guesses[layers[0]] if layers else mostly and not any(map(self._roster.is_bare, own))
            for p, place in own.items():
                guess = guesses[p] if is_matrix(p) else guess
                if not typical:  # multipliers, or biases in a group of their own
                    scale = min((size for size in (sizes[p], overall) if size), default=1.0)
                else:
                    scale = sizes[p] if is_matrix(p) and sizes[p] > _NEAR_ZERO * typical else typical
                if "scale" not in self.state[p]:
                    self.state[p]["scale"], trained[place] = scale, guess and not self._roster.is_bare(p)
                    travel |= {place: (scale, 0.0)} if sizes[p] < _NO_LAYER else {}
        self._run.update(trained=trained, travel=travel)

    def _travellers(self) -> list[Group]:
        """The tensors that have a gradient, and whose first size says nothing about how far they have to go."""

        def travels(p: Tensor, place: Any) -> bool:
            return not is_matrix(p) or self._roster.is_bare(p) or place in self._run.get("travel", ())

        groups = (group.where(list(map(travels, group.params, self._roster.places(group)))) for group in self._groups())
        return [group for group in groups if group.params and group.lr]

    def _drifts(self, travellers: list[Group]) -> list[Tensor]:
        """The sums that ``_travel`` needs, for each tensor. Weights of x^2 let one entry travel while many rest."""

        def terms(x: Tensor, g: Tensor) -> Tensor:
            squares = x.square()
            return torch.stack([g.sign() * x.sign() * squares, squares, squares * x.abs()])

        return [sums for group in travellers for sums in each(terms, group.params, group.grads())]

    def _travel(self, travellers: list[Group], sums: list[list[float]]) -> None:
        records = dict(self._run.get("travel", {}))
        members = chain.from_iterable(zip(group.params, self._roster.places(group)) for group in travellers)
        for (p, place), (push, squares, cubes) in zip(members, sums):
            if not 0 < cubes < math.inf:
                continue
            first, mean = records.get(place, (self.state[p]["scale"], 0.0))
            drift, size = push / squares, cubes / squares
            mean = _MEMORY * mean + (1 - _MEMORY) * drift
            scale = self.state[p]["scale"] * (_STRETCH if abs(mean) > _STEADY and drift * mean > 0 else 1 / _STRETCH)
            # A multiplier is in the units of the loss, which may also be far smaller than those of the weights.
            least = max(min(first, size), _LEAST_SCALE) if self._roster.is_multiplier(p) else first
            self.state[p]["scale"], records[place] = min(max(scale, least), max(first, size)), (first, mean)
        self._run["travel"] = records


def _typical(sizes: dict[Tensor, float]) -> float:
    """The median size of the layers, or 0 if there are none.

    With equalized learning rates, weights are stored large and scaled down when used, and biases are not. So a layer
    counts as no larger than one that keeps its input's size, unless the vectors are stored large too.
    """
    vectors = statistics.median([size for p, size in sizes.items() if not is_matrix(p)] or [math.inf])
    layers = {p: size for p, size in sizes.items() if is_matrix(p) and size > 0}
    most = (max(_MOST_GAIN / p[0].numel() ** 0.5, _ALIKE * vectors) for p in layers)
    return statistics.median(list(map(min, layers.values(), most)) or [0.0])


def _first_look(x: Tensor) -> Tensor:
    """The root mean square, and whether the tensor looks trained."""
    size = torch.linalg.vector_norm(x, dtype=wide(x.dtype)) / math.sqrt(max(x.numel(), 1))
    judged = is_matrix(x) and x.numel() > 0 and min(len(x), x[0].numel()) > 1
    return torch.stack([size, looks_trained(x).to(size) if judged else torch.zeros_like(size)])
