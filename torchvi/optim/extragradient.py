"""The extragradient method."""

from __future__ import annotations

from torch import Tensor
from typing_extensions import Unpack

from .core.extrapolating import Extrapolating
from .core.group import Group
from .core.optimizer import Params
from .core.options import Options, spelled_out


@spelled_out(Options)
class Extragradient(Extrapolating):
    """Korpelevich's method (1976), which is mirror-prox on an entropy domain::

        y  = prox(x, lr g(x))
        x+ = prox(x, lr g(y))

    It converges if g is monotone and L-Lipschitz and ``lr < 1 / L``.

    Args:
        params: an operator, a module, parameters, or groups of them.
        lr: the step size.
        {options}

    Example:
        >>> op = vi.Saddle(lambda u, v: u * v, 1.0, 1.0)
        >>> opt = vi.optim.Extragradient(op, lr=0.5)
        >>> for _ in range(100):
        ...     loss = opt.step(op.closure())
        >>> vi.criteria.residual(op) < 1e-4
        True
    """

    def __init__(self, params: Params, lr: float, **options: Unpack[Options]) -> None:
        super().__init__(params, {"lr": lr}, **options)

    def _move(self, group: Group, origin: list[Tensor] | None) -> None:
        group.descend(group.grads(), group.lr, origin)
