"""One of several FSDP2 processes. It counts what a step of OptimisticMuon on 100 tensors exchanges and works on."""

import datetime
import json
import sys
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor.debug import CommDebugMode

import torchvi as vi
from torchvi.optim.relative import orthogonal


def trained(wrap):
    """The weights after three steps, and the counts of the last."""
    torch.manual_seed(0)
    widths = [3, 16, 9, 24, 16] * 10 + [3]
    model = wrap(nn.Sequential(*map(nn.Linear, widths, widths[1:])).double())
    optimizer, plain, entries = vi.optim.OptimisticMuon(model.parameters()), orthogonal._in_blocks, []
    for _ in range(3):
        model.zero_grad()
        model(torch.randn(4, 3).double()).square().sum().backward()
        entries.clear()
        orthogonal._in_blocks = lambda x, rms: entries.append(x.numel() * (x.shape[1] <= x.shape[2])) or plain(x, rms)
        with CommDebugMode() as exchanges:
            optimizer.step()
        orthogonal._in_blocks = plain
    weights = [p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters()]
    return weights, {"exchanges": exchanges.get_total_counts(), "entries": sum(entries)}


def main(rank, folder, size):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", datetime.timedelta(seconds=120), size, rank)
    expected, alone = trained(lambda model: model)
    found, counts = trained(lambda model: fully_shard(model, mesh=init_device_mesh("cpu", (size,))))
    torch.testing.assert_close(found, expected, atol=1e-7, rtol=1e-6)
    (folder / f"{rank}.json").write_text(json.dumps(counts | {"share": counts["entries"] / alone["entries"]}))
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]))
