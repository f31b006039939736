"""The accuracy certificate of Nemirovski, Onn and Rothblum (2010), under ``error_bound()`` and ``solve`` alike.

For a monotone field, points z_i with fields g_i, and weights w_i >= 0 that sum to 1, the weak gap of the mean point is
at most the largest sum of w_i (<g_i, z_i - z> + f(z_i) - f(z)) over z in the domain. That is the covariance of the
fields and the points, plus the mean of f, plus a strong gap. In this form no large terms cancel.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .reductions import total


@dataclass(kw_only=True)
class Accuracy:
    """The certificate's running sums. The mean point is its owner's. The field names are those of the checkpoint."""

    weight: float = 0.0
    fields: list[Tensor] | None = None  # their means
    covariance: Tensor | float = 0.0
    value: Tensor | float = 0.0  # the mean of the regularizers

    def add(
        self, means: list[Tensor], point: list[Tensor], field: list[Tensor], value: Tensor | float, weight: float
    ) -> None:
        """Add a point that the ``means`` do not hold yet, with its field and its regularizers' ``value``."""
        if self.fields and self.weight:
            share = weight / (self.weight + weight)
            self.fields = list(map(_beside, self.fields, means))
            product = total(lambda mean, z, own, g: torch.dot(z - mean, g - own), means, point, self.fields, field)
            torch._foreach_lerp_(self.fields, field, share)
            self.covariance = product.mul_(share).add_(_beside(self.covariance, product)).mul_(1 - share)
            self.value = (1 - share) * _beside(self.value, product) + share * value
        else:
            self.fields = [g.clone() for g in field]
            self.value = value

    def spread(self, value_at_mean: float) -> float:
        """The certificate less the mean point's strong gap under the mean field. Only errors could make it negative."""
        return max(float(self.covariance) + float(self.value) - value_at_mean, 0.0)


def _beside(value: Any, other: Tensor) -> Any:
    """``value`` on the device of ``other``, to which a model may have been moved."""
    return value.to(other) if isinstance(value, Tensor) else value
