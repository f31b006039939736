"""A GAN on several processes, which learns the mean of its data.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py [--fsdp]
"""

import argparse

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import torchvi as vi

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--fsdp", action="store_true", help="shard the networks instead of replicating them")
sharded = parser.parse_args().fsdp
dist.init_process_group("gloo")


def distribute(module: nn.Module) -> nn.Module:
    if sharded:
        return fully_shard(module, mesh=init_device_mesh("cpu", (dist.get_world_size(),)))
    return nn.parallel.DistributedDataParallel(module)


def objective(generator: nn.Module, critic: nn.Module, real: Tensor) -> Tensor:
    on_real, on_fake = critic(torch.cat([real, generator(torch.randn_like(real))])).chunk(2)
    return on_real.mean() - on_fake.mean()


torch.manual_seed(0)
generator = distribute(nn.Linear(2, 2))
critic = distribute(nn.Linear(2, 1))
torch.manual_seed(1 + dist.get_rank())  # each process draws its own data
op = vi.Saddle(objective, generator, critic)
optimizer = vi.optim.Extragradient(op, lr=0.3, average=True)
with vi.Monitor("runs/distributed", every=10).attach(optimizer):  # only rank 0 writes
    for _ in range(300):
        optimizer.step(op.closure(torch.tensor([2.0, -1.0]) + torch.randn(256, 2)))
with optimizer.averaged(), torch.no_grad():
    mean = generator(torch.zeros(1, 2))[0]
if dist.get_rank() == 0:
    print(f"generated mean {mean[0]:.1f}, {mean[1]:.1f}; the data's is 2.0, -1.0")
dist.barrier()  # gloo can abort a process that exits while its last collective is being released
dist.destroy_process_group()
