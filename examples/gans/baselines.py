"""The loop that most GANs are trained in: one optimizer a player, and the players moving in turn."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from training import AVERAGE, Trainer

import torchvi as vi


class InFloat32(TorchFunctionMode):
    """Keeps torch's Muon in float32. On a CPU with no instructions for bfloat16, its products take 60 times as long."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return args[0].clone() if func is Tensor.bfloat16 else func(*args, **kwargs or {})


class Muon:
    """``torch.optim.Muon`` on the weights, seen as matrices, and Adam on the rest, both at one rate."""

    def __init__(self, params: list[Tensor], lr: float, betas: tuple[float, float]) -> None:
        # Muon's authors leave a vocabulary's embedding to Adam.
        self.views = {p: p.detach().view(len(p), -1) for p in params if p.ndim > 1 and 1 < len(p) < 10_000}
        self.parts = [
            torch.optim.Muon(self.views.values(), lr, 0.0, momentum=betas[0], adjust_lr_fn="match_rms_adamw"),
            torch.optim.Adam([p for p in params if p not in self.views], lr, betas, fused=True),
        ]
        self.param_groups = [group for part in self.parts for group in part.param_groups]

    def step(self) -> None:
        for p, view in self.views.items():
            view.grad = p.grad.reshape(view.shape)
        with InFloat32():
            self.parts[0].step()
        self.parts[1].step()


class Alternating(Trainer):
    """The opponent moves, then the model. The two gradients together count as one evaluation."""

    def build(self, method: str) -> list[Any]:
        self.count, self.params = 0, [list(player.parameters()) for player in (self.task.model, self.task.opponent)]
        self.average = [] if self.task.pretrained else [p.detach().clone() for p in self.params[0]]
        return [self.build_one(method, params) for params in self.params]

    def build_one(self, method: str, params: list[Tensor]) -> Any:
        if method == "Adam":
            return torch.optim.Adam(params, self.lr, self.betas, fused=True)
        if method == "Muon":
            return Muon(params, self.lr, self.betas)
        if method == "Prodigy":
            from prodigyopt import Prodigy

            return Prodigy(params, self.lr, self.betas)
        return getattr(vi.optim, method)(params, self.lr)

    @property
    def evaluations(self) -> int:
        return self.count

    def update(self, batch: Any) -> None:
        task = self.task
        for player, loss in ((1, lambda *arguments: task.losses(*arguments)[1]), (0, task.model_loss)):
            for p in self.params[player]:
                p.grad = None
            loss(task.model, task.opponent, batch).backward(inputs=self.params[player])
            self.optimizers[player].step()
        self.count += 1
        if self.average:
            with torch.no_grad():
                torch._foreach_lerp_(self.average, self.params[0], 1 - AVERAGE)

    @contextmanager
    def averaged(self) -> Iterator[None]:
        latest = [p.detach().clone() for p in self.params[0]]
        with torch.no_grad():
            torch._foreach_copy_(self.params[0], self.average)
            yield
            torch._foreach_copy_(self.params[0], latest)
