"""Time a step and optimizer memory against the number of parameters, each measured in a process of its own."""

from __future__ import annotations

import multiprocessing

import torch
from timing import in_turn, memory, row

import torchvi as vi


def measure(name: str, size: int) -> tuple[float, float]:
    """The time of a step in ms, and the peak memory beyond parameters and gradients, in copies of the parameters."""
    for entries in (20, size):  # the first round loads the kernels
        params = [torch.ones(entries // 20, requires_grad=True) for _ in range(20)]
        grads = [torch.ones_like(p) for p in params]
        before = memory("VmRSS")
        optimizer = getattr(vi.optim, name)(params, lr=0.01)

        def closure(params: list[torch.Tensor] = params, grads: list[torch.Tensor] = grads) -> None:
            for p, grad in zip(params, grads):
                p.grad = grad.copy_(p.detach())

        time = in_turn({name: lambda optimizer=optimizer, closure=closure: optimizer.step(closure)}, 9)[name]
    return 1e3 * time, (memory("VmHWM") - before) * 1e6 / (4 * size)


if __name__ == "__main__":
    row("method", "parameters", "ms a step", "copies")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for method in ("Extragradient", "ExtraAdam", "AdaptiveMirrorProx"):
            for count in (10**6, 10**7, 10**8):
                row(method, f"{count:,}", *pool.apply(measure, (method, count)))
