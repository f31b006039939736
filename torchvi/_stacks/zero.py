"""torch's ``ZeroRedundancyOptimizer``, and FairScale's ``OSS``.

They build the optimizer themselves, on a share of the parameters, and pass it nothing that says so.
"""

from __future__ import annotations

from .wrappers import callers, imported


def refuse_partition(method: str) -> None:
    """Raise if the optimizer being built is to get only this process's share of the parameters."""
    kinds = imported("ZeroRedundancyOptimizer", "torch.distributed.optim") + imported("OSS", "fairscale.optim.oss")
    for _ in callers(kinds, "__init__", "_init_local_optimizer", "refresh_trainable") if kinds else ():
        raise ValueError(
            f"{method} cannot run under ZeroRedundancyOptimizer, which shows each process only some of the parameters "
            "and shares the others after the step. Shard the model with fully_shard, which shards the optimizer's "
            "state too, or use OptimisticAdam."
        )
