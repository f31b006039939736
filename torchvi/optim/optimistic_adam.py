"""Adam with optimism."""

from __future__ import annotations

from collections.abc import Callable
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from .core.adam import AdamBase
from .core.evaluator import Evaluator
from .core.group import Group
from .core.options import AdamOptions, spelled_out


@spelled_out(AdamOptions)
class OptimisticAdam(AdamBase):
    """Optimistic Adam (Daskalakis et al., 2018), with ``torch.optim.Adam``'s arguments and one evaluation a step::

        u  = adam(g(x))
        x+ = prox(x, lr (2 u - u-))

    where u- is the previous step's direction, and 0 at the first step.

    It needs no closure, so it can replace ``torch.optim.Adam`` in any loop or trainer as it stands.

    Args:
        params: an operator, a module, parameters, or groups of them.
        lr: the learning rate.
        betas: the decay rates of the two moments. GANs usually want a first one of 0.5 or less.
        eps: added to the root of the second moment.
        weight_decay: the weight of an L2 penalty.
        amsgrad: whether to use the largest second moment so far.
        capturable: has to be ``False``; accepted so that Adam's arguments carry over.
        differentiable: the same.
        {options}

    Example:
        >>> critic = torch.nn.Linear(2, 1)
        >>> opt = vi.optim.OptimisticAdam(critic.parameters(), lr=1e-3, betas=(0.5, 0.99))
        >>> critic(torch.randn(8, 2)).mean().backward()
        >>> opt.step()
    """

    _reevaluates = False
    _entrywise = True

    def _step(self, evaluate: Evaluator) -> None:
        evaluate()
        for piece in chain.from_iterable(group.pieces() for group in self._groups()):
            self._optimistic_step(piece, piece.lr)

    def _blanks(self, group: Group, p: Tensor) -> dict[str, Callable[[Tensor], Any]]:
        return super()._blanks(group, p) | {"direction": torch.zeros_like}
