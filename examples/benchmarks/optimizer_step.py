"""The time of a whole step beside cooper-optim's, with a closure that only sets ``.grad``."""

from __future__ import annotations

import argparse
import warnings

import cooper
import torch
from timing import in_turn, row

import torchvi as vi

MODELS = {"200 small tensors": ([(64, 64), (64,)] * 100, 300), "10M in 20 tensors": ([(500, 1000)] * 20, 100)}
PAIRS = [
    (vi.optim.ExtraAdam, cooper.optim.ExtraAdam, {"lr": 1e-3, "eps": 1e-16}),
    (vi.optim.Extragradient, cooper.optim.ExtraSGD, {"lr": 1e-3}),
]


def compare(model: str, ours: type, theirs: type, options: dict[str, float], device: torch.device) -> None:
    shapes, rounds = MODELS[model]
    grads = [torch.randn(shape, device=device) for shape in shapes]
    mine, peers = ([torch.zeros_like(grad, requires_grad=True) for grad in grads] for _ in range(2))
    optimizer = ours(mine, **options)
    peer = theirs(peers, **options)

    def set_grads(params: list[torch.Tensor]) -> None:
        for p, grad in zip(params, grads):
            p.grad = grad

    def our_step() -> None:
        optimizer.step(lambda: set_grads(mine))
        torch.get_device_module(device).synchronize()

    def peer_step() -> None:
        for half in (peer.extrapolation, peer.step):
            set_grads(peers)
            half()
        torch.get_device_module(device).synchronize()

    times = in_turn({"ours": our_step, "peer": peer_step}, rounds // 10, 10)
    for grad, *results in zip(grads, mine, peers):  # under a constant gradient, Adam's direction is its sign
        expected = -rounds * options["lr"] * (grad.sign() if "eps" in options else grad)
        torch.testing.assert_close(results, [expected] * 2, rtol=1e-3, atol=1e-6)
    row(ours.__name__, model, 1e3 * times["ours"], 1e3 * times["peer"], times["peer"] / times["ours"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "This overload")
    torch.manual_seed(0)
    row("method", "model", "torchvi ms", "cooper ms", "ratio")
    for pair in PAIRS:
        for name in MODELS:
            compare(name, *pair, args.device)
