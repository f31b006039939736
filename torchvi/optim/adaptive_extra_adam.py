"""ExtraAdam that finds its own learning rate."""

from __future__ import annotations

import math
from itertools import chain

import torch
from torch import Tensor, dot
from typing_extensions import Unpack

from .._common.errors import non_finite_field
from .core.base import Params
from .core.evaluator import Evaluator
from .core.group import Group, filled
from .core.look_ahead import LookAhead
from .core.options import AdamOptions, spelled_out
from .core.reductions import add_up, read, total
from .core.scaled import GROWTH, LARGEST_STEP, Scaled

_FIRST_STEP = 1e-3  # under 50 steps away from the largest
_SMALLEST_STEP = 1e-8  # a shorter step would not move float32 weights
_GROW_BELOW, _SHRINK_ABOVE = 1.0, 2.0  # GANs at their best rates run at ratios of 1.0 to 1.4
_MEMORY, _LARGEST_RATIO = 0.8, 4.0  # ratios are cut and smoothed, so that one odd minibatch changes nothing
_MOST_CHANGE = 0.15  # of a trained layer's largest singular value in one step, from the study of fine-tuning
_VANISHED = 1e-4  # a field whose square is below this share of Adam's second moment says nothing about the step


@spelled_out(AdamOptions)
class AdaptiveExtraAdam(Scaled, LookAhead):
    """``ExtraAdam`` with no learning rate to choose, for GANs and other games between networks.

    A tensor's rate is ``lr * step_size * scale``. A layer's scale is the root mean square of its first weights, and
    any other tensor's grows while it has far to go. For pretrained weights, ``step_size`` counts only up to 0.02, and
    up to 0.15 over the root of a layer's shorter side. One ``step_size`` serves all players, and is steered by how much
    the look-ahead changes each player's field, in the norm that Adam's moments set::

        ratio = |g(y) - g(x)| / |g(x)|
        step_size shrinks if any player's ratio is above 2, and else grows, up to 0.1, if any is below 1

    Each group is a player. A step takes two evaluations, which have to see the same minibatch, so it needs a closure.
    The rule comes from experiments, and has no proof. ``stats`` has ``"step_size"``, ``"ratio/<player>"``, and the
    share of each player's weights that count as ``"pretrained/<player>"``.

    Args:
        params: a ``Game`` or another operator, a module, parameters, or groups of them.
        lr: a multiplier, for schedulers. The rule allows for it, and does not undo a warm-up or a decay.
        betas: the decay rates of Adam's two moments.
        eps: added to the root of the second moment.
        weight_decay: the weight of an L2 penalty.
        amsgrad: whether to use the largest second moment so far.
        pretrained: whether the weights are already trained, and need short steps. It can be set for each group. By
            default it is guessed for each layer, from its weights at the first step.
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

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        betas: tuple[float, float] = (0.5, 0.99),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        amsgrad: bool = False,
        *,
        pretrained: bool | None = None,
        **options: Unpack[AdamOptions],
    ) -> None:
        super().__init__(params, lr, betas, eps, weight_decay, amsgrad, **options)
        self._declare(_FIRST_STEP, pretrained)
        self._run["ratios"] = {}

    @property
    def stats(self) -> dict[str, float]:
        """The counts of every optimizer, the ``step_size`` found, and each player's ``ratio`` and ``pretrained``."""
        return super().stats | {f"ratio/{name}": ratio for name, ratio in self._run["ratios"].items()}

    def _step(self, evaluate: Evaluator) -> None:
        evaluate()
        players = self._roster.players(self._groups())
        self._measure_scales()
        checks, travellers = [], self._travellers()
        drifts = self._drifts(travellers)
        for group in chain.from_iterable(players.values()):
            self._remember([group])
            checks.append(total(lambda g: (g * 0).sum()[None], group.grads()))
            self._move(group, None, group.finite_grads(self._first_field(group)))
        evaluate()
        ratios = [add_up([self._sums(group) for group in groups]) for groups in players.values()]
        sums, count = read([*ratios, *checks, *drifts]), len(ratios) + len(checks)
        if not all(map(math.isfinite, chain.from_iterable(sums[:count]))):
            raise non_finite_field("at the current or the extrapolated point")
        self._finish()
        self._adapt(players, sums)
        self._travel(travellers, sums[count:])

    def _move(self, group: Group, origin: list[Tensor] | None, grads: list[Tensor] | None = None) -> None:
        self._adam_step(group, grads or group.grads(), self._rates(group), origin)

    def _trained_step(self, p: Tensor) -> float:
        """Adam's direction is nearly of rank 1, so a layer changes by the step times the root of its shorter side."""
        side = min(len(p), p.numel() // len(p)) if p.ndim > 1 and p.numel() else 1
        return min(super()._trained_step(p), _MOST_CHANGE / side**0.5)

    def _first_field(self, group: Group) -> list[Tensor]:
        return group.buffers(self._scratch, "field")

    def _sums(self, group: Group) -> Tensor:
        """The squared norms of g(y) - g(x), of g(x), and of a field of the usual size."""
        eps, second = group.options["eps"], group.buffers(self.state, "exp_avg_sq")

        def sums(first: Tensor, grad: Tensor, second: Tensor, scale: Tensor) -> Tensor:
            usual = second.sqrt().add_(max(eps, torch.finfo(second.dtype).tiny))
            change, weight = grad - first, scale / usual
            return torch.stack([dot(change * weight, change), dot(first * weight, first), dot(usual, scale)])

        scales = list(map(filled, group.params, self._scales(group)))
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
        step = self._run["step_size"] * (1 / GROWTH if shrink else GROWTH if grow else 1)
        self._run.update(step_size=min(max(step, _SMALLEST_STEP), LARGEST_STEP), ratios=ratios)
