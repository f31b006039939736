"""Optimism with orthogonalised updates."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._common.errors import non_finite_field
from .._stacks import assign, whole
from ..domains.block import Block
from .core import adam, scales
from .core.checkpoint import Contents, InitialState
from .core.evaluator import Evaluator
from .core.group import Group
from .core.optimizer import Optimizer, Params
from .core.options import AdamOptions, spelled_out
from .core.orthogonal import orthogonalised
from .core.pretrained import is_matrix
from .core.reductions import read, total

_FIRST_STEP = 0.005  # a short warm-up, while the moments are still rough
_SIZE = 0.4  # the root mean square of a matrix's direction, which is about that of Adam's at a first beta of 0.5
_MOST_ROWS = 8192  # a taller matrix is a table of embeddings, of which a batch sees few rows
_LARGEST_STEP = 0.1
_TRAINED_STEP = 0.02
_GROWTH = math.exp(0.1)


@dataclass
class _Progress:
    step_size: float = _FIRST_STEP


@spelled_out(AdamOptions)
class OptimisticMuon(Optimizer):
    """The optimizer for GANs and other games between networks: one evaluation a step, and no learning rate::

        m  = the moving average of g(x)
        u  = 0.4 sqrt(longer side) times m with its singular values brought near 1
        x+ = x - lr step_size scale (2 u - u-)

    where u- is the previous direction. A weight counts as a matrix with one row for each index of its first axis.
    Vectors, scalars, large embeddings, players that are tensors, and tensors with a domain or a regularizer take
    Adam's direction as u.

    ``step_size`` climbs from 0.005 to 0.1 in the first 30 steps, and for pretrained weights counts up to 0.02 only. A
    layer's scale is the root mean square of its first weights, and any other tensor's grows while it has far to go. The
    rule comes from experiments, and has no proof. It needs no closure, so it can replace Adam in any loop.
    ``stats`` has ``"step_size"``, and the share of each player's weights that count as ``"pretrained/<player>"``.

    Args:
        params: a ``Game`` or another operator, a module, parameters, or groups of them.
        lr: a multiplier, for schedulers.
        betas: the decay rates of m, and of Adam's second moment.
        eps: gradients well below this size move nothing.
        weight_decay: the weight of an L2 penalty.
        pretrained: whether the weights are already trained, and need short steps. It can be set for each group. By
            default it is guessed for each layer, from its weights at the first step.
        {options}

    Example:
        >>> generator, critic = torch.nn.Linear(4, 2), torch.nn.Linear(2, 1)
        >>> def losses(generator, critic, real):
        ...     on_fake = critic(generator(torch.randn(len(real), 4))).mean()
        ...     return -on_fake, on_fake - critic(real).mean()
        >>> game = vi.Game(losses, {"generator": generator, "critic": critic})
        >>> opt = vi.optim.OptimisticMuon(game)
        >>> generator_loss, critic_loss = opt.step(game.closure(torch.randn(32, 2)))
    """

    _reevaluates = False
    _handles_non_finite = True
    _STATS = ("step_size",)
    _progress: _Progress

    def __init__(
        self,
        params: Params,
        lr: float = 1.0,
        betas: tuple[float, float] = (0.5, 0.99),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        *,
        pretrained: bool | None = None,
        **options: Unpack[AdamOptions],
    ) -> None:
        defaults, shared = adam.split_arguments(options, lr=lr, betas=betas, eps=eps, weight_decay=weight_decay)
        if pretrained is not None:
            defaults["pretrained"] = pretrained
        super().__init__(params, defaults, **shared)
        self._progress = _Progress()
        self._scales = scales.Scales()

    @property
    def stats(self) -> dict[str, float]:
        """The counts of every optimizer, the ``step_size``, and the share of each player taken as ``pretrained``."""
        return super().stats | self._scales.stats(self._all_groups())

    def _step(self, evaluate: Evaluator) -> None:
        evaluate()
        self._scales.measure(self._all_groups(), self.state)
        groups = self._groups()
        free = self._scales.free(groups)
        checks = [total(lambda g: g.sum()[None], group.grads()) for group in groups]
        sums = read([*checks, *scales.drift_sums(free)])
        if not all(math.isfinite(check) for (check,) in sums[: len(checks)]):
            raise non_finite_field()
        self._scales.follow(free, self.state, sums[len(checks) :])
        for group in groups:
            members = zip(group.params, group.blocks, group.roles)
            layers = [_is_layer(p, block) and not role.standalone for p, block, role in members]
            if not all(layers):
                others = group.where([not layer for layer in layers])
                adam.optimistic_step(others, self.state, self._rates(others))
            if any(layers):
                self._orthogonal_step(group.where(layers))
        if groups:
            self._progress.step_size = min(self._progress.step_size * _GROWTH, _LARGEST_STEP)

    def _rates(self, group: Group) -> list[float]:
        step = self._progress.step_size
        shares = [min(_TRAINED_STEP / step, 1) if trained else 1 for trained in self._scales.pretrained(group)]
        return [group.lr * step * (self.state[p]["scale"] * share) for p, share in zip(group.params, shares)]

    def _orthogonal_step(self, group: Group) -> None:
        rates, beta = self._rates(group), group.options["betas"][0]
        means, directions = (group.buffers(self.state, name) for name in ("exp_avg", "direction"))
        torch._foreach_mul_(group.local(means), beta)
        grads = group.local(adam.with_penalty(group, group.grads()))
        torch._foreach_add_(group.local(means), grads, alpha=group.sign * (1 - beta))
        adam.decay_weights(group, rates)
        for i, u in orthogonalised([whole(mean).flatten(1) for mean in means], group.options["eps"]):
            (x, previous), size = group.local([group.params[i], directions[i]]), _SIZE * math.sqrt(max(u.shape))
            change = previous.clone()
            assign(directions[i], u.reshape(group.params[i].shape))
            x.add_(change.sub_(previous.mul_(size), alpha=2), alpha=rates[i])

    def _initial_state(self, group: Group) -> InitialState:
        return adam.initial_state(group) | {"direction": torch.zeros_like, "scale": lambda p: 0.0}

    def _check_group(self, options: dict[str, Any]) -> None:
        adam.check_group(options)
        scales.check_group(options)

    def _save(self) -> Contents:
        contents = super()._save()
        contents.run |= self._scales.state_dict()
        return contents

    def _load(self, contents: Contents) -> None:
        super()._load(contents)
        self._scales = scales.Scales()
        self._scales.load_state_dict(contents.run)


def _is_layer(p: Tensor, block: Block) -> bool:
    """Under a domain, an orthogonalised step would mix the blocked entries' gradients into the free ones."""
    return block.free and is_matrix(p) and 1 < len(p) <= _MOST_ROWS and p.numel() > len(p)
