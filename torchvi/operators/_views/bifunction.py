"""The regularized gap function of an operator's bifunction (Pinyagina, 2012)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...domains.convex import minimize, minimize_power
from ...domains.product import Product


@dataclass
class Bifunction:
    """psi(u, v) on ``space``.

    ``evaluate(u)`` returns phi(u, v) and its gradient in v, for the v held in the variables. Without it, psi is
    <g(u), v - u>.
    """

    space: Product
    evaluate: Callable[[list[Tensor]], tuple[float, Tensor]] | None

    def regularized_gap(self, u: Tensor, g: Tensor, eps: float, power: float) -> tuple[float, Tensor]:
        """mu(u) and the v(u) that attains it, where the field at ``u`` is ``g``. It may move the variables."""
        space = self.space
        evaluate = self.evaluate
        if evaluate is None:
            v = minimize_power(space, g, eps, power)
            shrinkage = eps * (float(u.norm()) ** power - float(v.norm()) ** power)
            return max(float(torch.dot(g, u - v)) + space.value(u) - space.value(v) + shrinkage, 0.0), v

        def smooth(v: Tensor) -> tuple[float, Tensor]:
            space.write(v)
            value, gradient = evaluate(space.split(u))
            norm = v.norm()
            return value + eps * float(norm**power), gradient + eps * power * norm ** (power - 2) * v

        least, v = minimize(space, smooth, u)
        return max(smooth(u)[0] + space.value(u) - least, 0.0), v
