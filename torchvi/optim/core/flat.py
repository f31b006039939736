"""The parameters as one vector, for methods that are better read than fast."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._common.errors import non_finite_field
from ..._stacks import shard_like
from ...domains.product import Product
from .evaluator import Evaluator
from .group import Group, State
from .snapshot import Snapshot


class Flat(Product):
    """The groups' parameters during one step. ``lr`` holds each entry's learning rate."""

    def __init__(self, groups: list[Group]) -> None:
        super().__init__([p for g in groups for p in g.params], [block for g in groups for block in g.blocks])
        self._groups = groups
        self.lr = self.flatten(self._like.new_full((p.numel(),), group.lr) for group in groups for p in group.params)

    def field(self) -> Tensor:
        """The field in ``.grad``."""
        return self.flatten(-grad if group.sign < 0 else grad for group in self._groups for grad in group.grads())

    def finite_field(self) -> Tensor:
        g = self.field()
        if not g.isfinite().all():
            raise non_finite_field()
        return g

    def field_at(self, x: Tensor, evaluate: Evaluator) -> Tensor:
        self.write(x)
        evaluate()
        return self.field()

    def recall(self, state: State, name: str, default: Tensor) -> Tensor:
        """The vector stored under ``name``, filled in from ``default`` for parameters that are new."""
        return self.flatten(state[p].get(name, part) for p, part in zip(self.variables, self.split(default)))

    def store(self, state: State, **vectors: Tensor) -> None:
        for name, vector in vectors.items():
            for p, part in zip(self.variables, self.split(vector)):
                state[p][name] = shard_like(part.to(p.device, copy=True), p)


def flatten(groups: list[Group], snapshot: Snapshot) -> Flat | None:
    """The ``groups`` that may move, as one vector whose start is saved, or ``None`` if there are none."""
    moving = [group for group in groups if group.lr]
    snapshot.save(moving)
    return Flat(moving) if moving else None


def norm(x: Tensor) -> float:
    return float(torch.linalg.vector_norm(x))
