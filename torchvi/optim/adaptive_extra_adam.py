"""ExtraAdam that finds its own learning rate."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable
from itertools import chain
from typing import Any

import torch
from torch import Tensor, dot
from typing_extensions import Unpack

from .._errors import non_finite_field
from .core.adam import AdamBase
from .core.base import Params
from .core.evaluator import Evaluator
from .core.group import Group, filled
from .core.look_ahead import LookAhead
from .core.options import AdamOptions, spelled_out
from .core.reductions import add_up, read, total

_FIRST_STEP = 1e-3  # small enough for pretrained weights, and under 50 steps away from the largest
_LARGEST_STEP = 0.1  # a saturated critic never objects to a longer step, so growth needs an end
_SMALLEST_STEP = 1e-8  # a shorter step would not move float32 weights
_FACTOR = math.exp(0.1)  # by which the step changes at a time
_GROW_BELOW, _SHRINK_ABOVE = 1.0, 2.0  # GANs at their best rates run at ratios of 1.0 to 1.4
_MEMORY, _LARGEST_RATIO = 0.8, 4.0  # ratios are cut and smoothed, so that one odd minibatch changes nothing
_VANISHED = 1e-4  # a field whose square is below this share of Adam's second moment says nothing about the step
_NEAR_ZERO = 1e-3  # a matrix below this share of its player's median size counts as initialised to zero


@spelled_out(AdamOptions)
class AdaptiveExtraAdam(AdamBase, LookAhead):
    """``ExtraAdam`` with no learning rate to choose, for GANs and other games between networks.

    A tensor's rate is ``lr * step_size * scale``. The scale is its root mean square at the start; vectors, and matrices
    that start at zero, take the median over their player's matrices. One ``step_size`` serves all players, and is
    steered by how much the look-ahead changes each player's field, in the norm that Adam's moments set::

        ratio = |g(y) - g(x)| / |g(x)|
        step_size shrinks if any player's ratio is above 2, and else grows, up to 0.1, if any is below 1

    Each group is a player. A step takes two evaluations, which have to see the same minibatch, so it needs a closure.
    The rule comes from experiments, and has no proof. ``stats`` has ``"step_size"`` and ``"ratio/<player>"``.

    Args:
        params: a ``Game`` or another operator, a module, parameters, or groups of them.
        lr: a multiplier, for schedulers. The rule allows for it, and does not undo a warm-up or a decay.
        betas: the decay rates of Adam's two moments.
        eps: added to the root of the second moment.
        weight_decay: the weight of an L2 penalty.
        amsgrad: whether to use the largest second moment so far.
        {options}

    Example:
        >>> generator, critic = torch.nn.Linear(4, 2), torch.nn.Linear(2, 1)
        >>> def losses(generator, critic, real):
        ...     on_fake = critic(generator(torch.randn(len(real), 4))).mean()
        ...     return -on_fake, on_fake - critic(real).mean()
        >>> game = vi.Game(losses, {"generator": generator, "critic": critic})
        >>> opt = vi.optim.AdaptiveExtraAdam(game)
        >>> generator_loss, critic_loss = opt.step(game.closure(torch.randn(32, 2)))
    """

    _backs_off = True
    _STATS = ("step_size",)

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        betas: tuple[float, float] = (0.5, 0.99),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        amsgrad: bool = False,
        **options: Unpack[AdamOptions],
    ) -> None:
        super().__init__(params, lr, betas, eps, weight_decay, amsgrad, **options)
        self._run.update(step_size=_FIRST_STEP, ratios={})

    @property
    def stats(self) -> dict[str, float]:
        """The counts of every optimizer, the ``step_size`` found, and each player's smoothed ``ratio/<player>``."""
        return super().stats | {f"ratio/{name}": ratio for name, ratio in self._run["ratios"].items()}

    def _step(self, evaluate: Evaluator) -> None:
        evaluate()
        players = self._roster.players(self._groups())
        self._measure_scales()
        checks = []
        for group in chain.from_iterable(players.values()):
            self._remember([group])
            checks.append(total(lambda g: (g * 0).sum()[None], group.grads()))
            self._move(group, None, group.finite_grads(self._first_field(group)))
        evaluate()
        sums = read([*(add_up([self._sums(group) for group in groups]) for groups in players.values()), *checks])
        if not all(map(math.isfinite, chain.from_iterable(sums))):
            raise non_finite_field("at the current or the extrapolated point")
        self._finish()
        self._adapt(players, sums)

    def _move(self, group: Group, origin: list[Tensor] | None, grads: list[Tensor] | None = None) -> None:
        rates = [group.lr * self._run["step_size"] * self.state[p]["scale"] for p in group.params]
        self._adam_step(group, grads or group.grads(), rates, origin)

    def _first_field(self, group: Group) -> list[Tensor]:
        return group.buffers(self._scratch, "field")

    def _sums(self, group: Group) -> Tensor:
        """The squared norms of g(y) - g(x), of g(x), and of a field of the usual size."""
        eps, second = group.options["eps"], group.buffers(self.state, "exp_avg_sq")

        def sums(first: Tensor, grad: Tensor, second: Tensor, scale: Tensor) -> Tensor:
            usual = second.sqrt().add_(max(eps, torch.finfo(second.dtype).tiny))
            change, weight = grad - first, scale / usual
            return torch.stack([dot(change * weight, change), dot(first * weight, first), dot(usual, scale)])

        scales = group.buffers(self._scratch, "scale", lambda p: filled(p, self.state[p]["scale"]))
        return total(sums, self._first_field(group), group.grads(), second, scales)

    def _adapt(self, players: dict[str, list[Group]], sums: list[list[float]]) -> None:
        ratios, grow, shrink = dict(self._run["ratios"]), False, False
        for (name, groups), (change, field, usual) in zip(players.items(), sums):
            lr = max(group.lr for group in groups)
            if lr == 0 or field <= _VANISHED * usual:
                continue
            ratio = min(math.sqrt(change / field), _LARGEST_RATIO * max(lr, 1))
            ratios[name] = ratio = _MEMORY * ratios.get(name, ratio) + (1 - _MEMORY) * ratio
            # The ratio grows at most in proportion to the step, so ratio / lr bounds what it would be at lr = 1.
            grow |= ratio < _GROW_BELOW * lr
            shrink |= ratio > _SHRINK_ABOVE * max(lr, 1)
        step = self._run["step_size"] * (1 / _FACTOR if shrink else _FACTOR if grow else 1)
        self._run.update(step_size=min(max(step, _SMALLEST_STEP), _LARGEST_STEP), ratios=ratios)

    def _measure_scales(self) -> None:
        """Give a scale to each parameter that has none yet."""
        groups = self._all_groups()
        if all("scale" in self.state[p] for group in groups for p in group.params):
            return
        params = [p for group in groups for p in group.params]
        squares = read([total(lambda x: dot(x, x)[None], [p]) for p in params])
        sizes = {p: math.sqrt(square / max(p.numel(), 1)) for p, (square,) in zip(params, squares)}

        def median(params: list[Tensor]) -> float:
            return statistics.median([sizes[p] for p in params if _is_matrix(p) and sizes[p] > 0] or [0.0])

        overall = median(params)
        for members in self._roster.players(groups).values():
            own = [p for group in members for p in group.params]
            typical = median(own)
            for p in own:
                if not typical:  # multipliers, or biases in a group of their own
                    scale = min((size for size in (sizes[p], overall) if size), default=1.0)
                else:
                    scale = sizes[p] if _is_matrix(p) and sizes[p] > _NEAR_ZERO * typical else typical
                self.state[p].setdefault("scale", scale)

    def _blanks(self, group: Group, p: Tensor) -> dict[str, Callable[[Tensor], Any]]:
        return super()._blanks(group, p) | {"scale": lambda p: 0.0}


def _is_matrix(p: Tensor) -> bool:
    """Whether ``p`` is a layer's weight. A bias or a gain may be stored with shape (channels, 1, 1), and is not."""
    return p.ndim == 2 or sum(size > 1 for size in p.shape) > 1
