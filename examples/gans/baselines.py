"""The study's peers: Adam and Prodigy, with one optimizer a player and the players moving in turn."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from training import AVERAGE, BETAS, Trainer


class Alternating(Trainer):
    """The opponent moves, then the model. The two gradients together count as one evaluation."""

    def build(self, method: str) -> list[Any]:
        self.count, self.params = 0, [list(player.parameters()) for player in (self.task.model, self.task.opponent)]
        self.average = [p.detach().clone() for p in self.params[0]]
        if method == "Adam":
            return [torch.optim.Adam(params, self.lr, BETAS, fused=True) for params in self.params]
        from prodigyopt import Prodigy

        return [Prodigy(params, self.lr, BETAS) for params in self.params]

    @property
    def evaluations(self) -> int:
        return self.count

    def update(self, batch: Any) -> None:
        task = self.task
        for player, loss in ((1, lambda *arguments: task.losses(*arguments)[1]), (0, task.model_loss)):
            self.optimizers[player].zero_grad()
            loss(task.model, task.opponent, batch).backward(inputs=self.params[player])
            self.optimizers[player].step()
        self.count += 1
        with torch.no_grad():
            torch._foreach_lerp_(self.average, self.params[0], 1 - AVERAGE)

    @contextmanager
    def averaged(self) -> Iterator[None]:
        latest = parameters_to_vector(self.params[0]).detach()
        vector_to_parameters(parameters_to_vector(self.average), self.params[0])
        yield
        vector_to_parameters(latest, self.params[0])
