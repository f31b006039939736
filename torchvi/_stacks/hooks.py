"""torch's wrapper of ``step``, which runs the hooks and marks the step for the profiler."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch.autograd import _profiler_enabled
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks


def hooked(step: Callable[..., Any]) -> Callable[..., Any]:
    """An optimizer's ``profile_hook_step``. The mark costs a tenth of a small step, so it needs someone to see it."""
    watched = torch.optim.Optimizer.profile_hook_step(step)

    @functools.wraps(step)
    def wrapper(optimizer: Any, *args: Any, **kwargs: Any) -> Any:
        has_hooks = optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks
        if has_hooks or _global_optimizer_pre_hooks or _global_optimizer_post_hooks or _profiler_enabled():
            return watched(optimizer, *args, **kwargs)
        return step(optimizer, *args, **kwargs)

    return wrapper
