"""Adam with extrapolation."""

from __future__ import annotations

from torch import Tensor

from .core.adam import AdamBase
from .core.extrapolating import Extrapolating
from .core.group import Group
from .core.options import AdamOptions, spelled_out


@spelled_out(AdamOptions)
class ExtraAdam(AdamBase, Extrapolating):
    """Extragradient along Adam's direction (Gidel et al., 2019), with ``torch.optim.Adam``'s arguments::

        y  = prox(x, lr adam(g(x)))
        x+ = prox(x, lr adam(g(y)))

    The moments update at both evaluations, so a step that fails at the second keeps the first one's update of them.
    ``eps`` is added after the bias correction, as in torch. Coupled weight decay is part of the field, at x and then
    at y; decoupled weight decay shrinks x in both lines.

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
        >>> u, v = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
        >>> opt = vi.optim.ExtraAdam([{"params": [u]}, {"params": [v], "maximize": True}], lr=0.1)
        >>> opt.step(lambda: (u * v).sum().backward())
        >>> bool(u < 1 < v)
        True
    """

    def _move(self, group: Group, origin: list[Tensor] | None) -> None:
        self._adam_step(group, group.grads(), group.lr, origin)
