"""A constraint for any training loop."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._common.errors import ConvergenceWarning
from .._common.inputs import count, wide
from .._common.replay import overwrite
from .._stacks import gather_rows, is_distributed, known_mean
from ..operators._autograd.call import current_call
from . import rule

_MISSING = (
    "A Constraint was given NaN, as the mean over a group that the batch lacks is. That entry was left out, and its "
    "multiplier kept. Pass only the groups that are present, with index=..., and never divide by a count of 0: that "
    "makes the model's gradients NaN too."
)
_UNMET = (
    "A Constraint stays violated although its multiplier now far outweighs the loss, so the multiplier has stopped "
    "growing. The constraint may be infeasible. Check its sign (met when <= 0 or = 0) and that value has a gradient, "
    "relax the limit, or raise the learning rate."
)


class Constraint(nn.Module):
    """A limit to train under, with any optimizer and no rate to tune: ``loss = constraint(loss, value)``.

    It adds its multipliers times ``value`` to the loss. As with BatchNorm, its state is buffers, which a call updates
    in training mode and leaves alone in ``eval()``. So keep it in the model, and it is saved with the model.
    ``multiplier`` holds the multipliers, and ``violation`` the running mean of what was measured.

    Args:
        size: the number of constraints, or their shape. By default there is one.
        equality: whether ``value`` is to be 0, and not at most 0.
        process_group: the processes whose measurements move the multipliers. By default they are all that
            ``torch.distributed`` has, and each must make every call. ``False`` keeps this process to itself.

    Example:
        >>> x, limit = torch.zeros((), requires_grad=True), vi.Constraint()
        >>> opt = torch.optim.Adam([x], lr=0.01)
        >>> for _ in range(1000):
        ...     opt.zero_grad()
        ...     limit((x - 2) ** 2, x - 1).backward()
        ...     opt.step()
        >>> round(x.item(), 2), round(limit.multiplier.item(), 1)
        (1.0, 2.0)
    """

    multiplier: Tensor
    violation: Tensor
    _memory: Tensor
    _history: Tensor
    _pool: Tensor
    _alarms: Tensor

    def __init__(self, size: int | Sequence[int] = (), equality: bool = False, *, process_group: Any = None) -> None:
        super().__init__()
        if not isinstance(equality, bool):
            raise TypeError(f"equality is {equality!r}. Pass True or False, and one Constraint for each kind.")
        self.size = torch.Size(count("size", n) for n in (size if isinstance(size, Sequence) else [size]))
        self.equality, self._group = equality, process_group
        shapes = {"multiplier": self.size, "violation": self.size, "_memory": (*self.size, rule.MEMORY)}
        for name, shape in (shapes | {"_history": (rule.HISTORY,), "_pool": (rule.POOL,), "_alarms": (2,)}).items():
            zeros = torch.zeros(shape, dtype=wide(torch.get_default_dtype()))
            self.register_buffer(name, zeros, persistent=name != "_alarms")
        self._told = [False, False]
        self._arrived: Tensor | None = None
        self._journaled = False

    def forward(self, loss: Tensor, value: Tensor, measured: Any = None, index: Any = None) -> Tensor:
        """The loss plus the sum of the multipliers times ``value``, after the multipliers have moved.

        Args:
            loss: the scalar to minimise.
            value: what is to be at most 0, or 0, with its gradient. It has the shape ``size``, or one row an index.
            measured: the true values, if ``value`` is only a smooth stand-in. They need no gradient.
            index: which constraints this batch has seen, along the first axis of ``size``. One that is repeated counts
                in the loss each time, and moves its multiplier once, by the mean.
        """
        loss, value, measured, index = self._checked(loss, value, measured, index)
        if self.training:
            with torch.no_grad():
                self._update(loss.detach(), measured, index, value.detach())
        weights = self.multiplier.clone() if index is None else self.multiplier[index]
        return loss + (weights * value.nan_to_num(0.0, 0.0, 0.0)).sum().to(
            torch.promote_types(wide(loss.dtype), value.dtype)
        )

    def reset_parameters(self) -> None:
        """Start afresh."""
        for buffer in self.buffers():
            buffer.zero_()
        self._told, self._arrived = [False, False], None

    def train(self, mode: bool = True) -> Constraint:
        self._warn()  # compiled code cannot, and neither can a call that must not wait for the device
        return super().train(mode)

    def extra_repr(self) -> str:
        return f"size={tuple(self.size)}, equality={self.equality}"

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        """Follow the model to a device or to float64, but not to 16 bits, which could not hold the state."""

        def converted(buffer: Tensor) -> Tensor:
            new = fn(buffer)
            return new if new.dtype == wide(new.dtype) else buffer.to(new.device, torch.float32)

        return super()._apply(converted, *args, **kwargs)

    def _checked(self, loss: Any, value: Any, measured: Any, index: Any) -> tuple[Tensor, Tensor, Tensor, Any]:
        like = self.multiplier
        if not isinstance(value, Tensor) or not value.is_floating_point():
            raise TypeError("value is not a floating tensor. Pass what is to be <= 0 or = 0, and not a comparison.")
        loss = like.new_full((), float(loss)) if isinstance(loss, numbers.Real) else loss
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise ValueError("loss is not a scalar tensor. Reduce it with .mean(), and pass it first.")
        shape = self.size
        if index is not None:
            index = self._checked_index(torch.as_tensor(index))
            shape = index.shape + shape[1:]
        measured = value.detach() if measured is None else torch.as_tensor(measured, device=like.device).detach()
        for name, given in (("value", value), ("measured", measured)):
            if given.shape != shape and not given.numel() == math.prod(shape) == 1:
                raise ValueError(
                    f"{name} has shape {tuple(given.shape)}, but this Constraint expects {tuple(shape)}. Pass one "
                    "value a constraint: set size to their number, and index to those that the batch has seen."
                )
        if index is not None:
            index, shape = index.flatten().to(like.device, torch.long), torch.Size([index.numel()]) + self.size[1:]
        return loss, value.reshape(shape), measured.reshape(shape).to(like.dtype), index

    def _checked_index(self, index: Tensor) -> Tensor:
        if not self.size:
            raise ValueError("index was given to a single Constraint. Build it with size, the number of constraints.")
        if index.dtype == torch.bool or (index.numel() and index.is_floating_point()):
            raise TypeError(f"index has the dtype {index.dtype}. Pass integers; for a mask, mask.nonzero()[:, 0].")
        if index.is_cpu and index.numel() and not torch.compiler.is_compiling():  # elsewhere, torch's own check serves
            places = index.numpy()
            if places.min() < 0 or places.max() >= self.size[0]:
                raise IndexError(
                    f"index runs from {places.min()} to {places.max()}, but there are {self.size[0]} constraints. "
                    f"Pass indices from 0 to {self.size[0] - 1}, or raise size."
                )
        return index

    def _update(self, loss: Tensor, c: Tensor, index: Tensor | None, value: Tensor) -> None:
        eager = not torch.compiler.is_compiling()
        if self._journaled != eager:  # it tells an optimizer that evaluates twice whether to copy the buffers
            self._journaled = eager
        steps, loss = current_call().share if eager else 1.0, loss.reshape(()).to(wide(loss.dtype))
        missing = (c + value).isnan().any()
        if is_distributed() and self._group is not False:
            loss, c, index = self._shared(loss, c, index)
        buffers = [self._memory, self.violation, self.multiplier]
        if index is None:
            old = buffers
        elif len(index):
            old, c = [buffer[index] for buffer in buffers], _mean_of_repeats(c, index)
            steps *= max(self.size[0] / len(index), 1)  # how long it is, on average, since each was last seen
        else:
            return
        arrays: list[Any] = [loss, c, self._history, self._pool, *old]
        if on_host := eager and type(c) is Tensor and c.is_cpu:
            arrays = [array.numpy()[()] for array in arrays]
        with np.errstate(all="ignore") if on_host else nullcontext():
            history = rule.follow_loss(arrays[2], arrays[0])
            pool = None if index is None else rule.follow_pool(arrays[3], arrays[4], arrays[1], self.equality)
            *new, capped = rule.advance(arrays[4:], arrays[1], history, pool, self.equality, steps)
        writes = [(self._history, None, history), *([] if pool is None else [(self._pool, None, pool)])]
        for buffer, rows, values in [*writes, *zip(buffers, [index] * 3, new)]:
            overwrite(buffer, rows, torch.as_tensor(values, dtype=buffer.dtype))
        if not on_host or capped or missing.numpy():
            self._alarms.add_(torch.stack([missing, torch.as_tensor(bool(capped) if on_host else capped)]))
            if eager:
                self._warn()

    def _shared(self, loss: Tensor, c: Tensor, index: Tensor | None) -> tuple[Tensor, Tensor, Tensor | None]:
        """The mean loss and the measurements of all the processes."""
        if index is not None:
            return known_mean(loss.to(torch.promote_types(loss.dtype, c.dtype)), self._group), *gather_rows(
                c, index, self._group
            )
        joined = known_mean(torch.cat([loss[None], c.flatten()]), self._group)
        return joined[0], joined[1:].view(c.shape).to(c.dtype), None

    def _warn(self) -> None:
        """Give each warning once. From an accelerator, the alarms are copied without waiting, and read a call later."""
        alarms = self._alarms
        if alarms.is_meta:
            return
        if not alarms.is_cpu:
            if self._arrived is None:
                self._arrived = torch.zeros(2, dtype=alarms.dtype, device="cpu", pin_memory=alarms.is_cuda)
            alarms = self._arrived.copy_(alarms, non_blocking=True)
        for i, raised in enumerate(alarms.numpy()):
            if raised and not self._told[i]:
                self._told[i] = True
                warnings.warn(*((_MISSING, UserWarning), (_UNMET, ConvergenceWarning))[i], stacklevel=2)


def _mean_of_repeats(c: Tensor, index: Tensor) -> Tensor:
    """Each row replaced by the mean of the finite values in all rows with its index, or by NaN if there are none."""
    first, known = torch.searchsorted(index.sort().values, index.contiguous()), c.isfinite()
    sums, counts = (torch.zeros_like(c).index_add_(0, first, x) for x in (torch.where(known, c, 0), known.to(c.dtype)))
    return (sums / counts)[first]
