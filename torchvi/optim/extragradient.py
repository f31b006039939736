"""The extragradient method."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .core.base import Params
from .core.extrapolating import Extrapolating
from .core.group import Group


class Extragradient(Extrapolating):
    """Korpelevich's method (1976), which is mirror-prox on an entropy domain::

        y  = prox(x, lr g(x))
        x+ = prox(x, lr g(y))

    It converges if g is monotone and L-Lipschitz and ``lr < 1 / L``.
    """

    def __init__(self, params: Params, lr: float, **options: Any) -> None:
        super().__init__(params, {"lr": lr}, **options)

    def _move(self, group: Group, origin: list[Tensor] | None) -> None:
        group.descend(group.grads(), group.lr, origin)
