"""Adam with optimism."""

from __future__ import annotations

from itertools import chain

import torch

from .core.adam import AdamBase, split_by_prox
from .core.evaluator import Evaluator


class OptimisticAdam(AdamBase):
    """Optimistic Adam (Daskalakis et al., 2018), with ``torch.optim.Adam``'s arguments and one evaluation a step::

        u  = adam(g(x))
        x+ = prox(x, lr (2 u - u-))

    where u- is the previous step's direction, and 0 at the first step.
    """

    _reevaluates = False

    def _step(self, evaluate: Evaluator) -> None:
        evaluate()
        for piece in chain.from_iterable(group.pieces() for group in self._groups()):
            for part, clamps, _ in split_by_prox(piece):
                grads, directions = self._penalized(part, part.grads()), part.buffers(self.state, "direction")
                self._shrink(part, part.lr)
                if clamps:
                    x, u = part.local(part.params), part.local(directions)
                    torch._foreach_add_(x, u, alpha=part.lr)
                    torch._foreach_zero_(u)
                    self._adam(part, directions, grads, -1.0)
                    torch._foreach_add_(x, u, alpha=-2 * part.lr)
                    part.clamp()
                else:
                    self._adam(part, part.params, grads, 0.0)
                    self._prox_steps(part, part.lr, directions)
