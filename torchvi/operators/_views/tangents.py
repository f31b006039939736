"""Constraints as their tangent planes."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from ..._common.errors import NonFiniteError
from ...domains.product import Product
from ..base import Operator
from ..constraints import Constrained, Constraints


class Tangents(Constrained):
    """Constraints on ``op``'s players that all of them share."""

    def __init__(self, op: Operator, inequalities: Constraints, equalities: Constraints) -> None:
        if isinstance(inequalities, Mapping) or isinstance(equalities, Mapping):
            raise TypeError("Constraints by player cut no common set. Pass shared ones, or use Lagrangian.")
        super().__init__(op, inequalities, equalities)

    def planes(self, space: Product) -> tuple[Tensor, Tensor, int]:
        """At the current point: the normals over ``space``, their limits, and how many of the last are equalities."""
        with torch.enable_grad():
            values = {kind: [value for part in parts for value in part] for kind, parts in self._constraints().items()}
            listed = values["inequalities"] + values["equalities"]
            gradients = [
                torch.autograd.grad(v, space.variables, retain_graph=True, materialize_grads=True) for v in listed
            ]
        normals = torch.stack([space.flatten(gradient) for gradient in gradients])
        limits = normals @ space.read() - space.flatten(value.detach() for value in listed)
        if not limits.isfinite().all():
            raise NonFiniteError("A constraint or its gradient is not finite here. Start where they are defined.")
        return normals, limits, len(values["equalities"])
