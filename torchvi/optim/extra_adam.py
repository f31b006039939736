"""Adam with extrapolation."""

from __future__ import annotations

from torch import Tensor

from .core.adam import AdamBase
from .core.extrapolating import Extrapolating
from .core.group import Group


class ExtraAdam(AdamBase, Extrapolating):
    """Extragradient along Adam's direction (Gidel et al., 2019), with ``torch.optim.Adam``'s arguments::

        y  = prox(x, lr adam(g(x)))
        x+ = prox(x, lr adam(g(y)))

    The moments update at both evaluations, so a step that fails at the second keeps the first one's update of them.
    ``eps`` is added after the bias correction, as in torch. Coupled weight decay is part of the field, at x and then
    at y; decoupled weight decay shrinks x in both lines.
    """

    def _move(self, group: Group, origin: list[Tensor] | None) -> None:
        self._adam_step(group, group.grads(), group.lr, origin)
