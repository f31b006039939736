"""What the Adam variants share. torch's own kernels update the moments."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import compress
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import increment_version
from torch.optim.adam import adam
from torch.utils._foreach_utils import _get_fused_kernels_supported_devices
from typing_extensions import Unpack

from ..._common.inputs import number, wide
from ..._stacks import assign, whole
from .base import Optimizer, Params
from .group import Group
from .options import Options

Rates = float | list[float]
"""One learning rate for a group, or one for each of its parameters."""


class AdamBase(Optimizer):
    """Takes ``torch.optim.Adam``'s arguments, and keeps its state under the same names."""

    def __init__(
        self,
        params: Params,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        amsgrad: bool = False,
        *,
        decoupled_weight_decay: bool = False,
        foreach: bool | None = None,
        fused: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        **options: Unpack[Options],
    ) -> None:
        if capturable or differentiable:
            raise ValueError("capturable and differentiable steps are not supported. Leave both False.")
        defaults = {
            "lr": lr,
            "betas": betas,
            "eps": eps,
            "weight_decay": weight_decay,
            "amsgrad": amsgrad,
            "decoupled_weight_decay": decoupled_weight_decay,
            "foreach": foreach,
            "fused": fused,
        }
        super().__init__(params, defaults, **options)

    def _check_group(self, options: dict[str, Any]) -> None:
        if not hasattr(options["betas"], "__len__") or len(options["betas"]) != 2:
            raise ValueError(f"betas is {options['betas']!r}. Pass a pair, such as (0.5, 0.999).")
        options["betas"] = tuple(number("betas", beta, at_least=0, below=1) for beta in options["betas"])
        for name in ("eps", "weight_decay"):
            options[name] = number(name, options[name], at_least=0)

    def _adam_step(self, group: Group, grads: list[Tensor], lr: Rates, origin: list[Tensor] | None) -> None:
        """params = prox(origin, lr adam(grads)). ``origin`` is by default where the parameters are."""
        grads = self._penalized(group, grads)
        if origin is not None:
            group.copy(group.params, origin)
        self._shrink(group, lr)
        for part, clamps, pick in split_by_prox(group):
            rates = pick(lr) if isinstance(lr, list) else lr
            self._adam(part, part.params, pick(grads), rates if clamps else 0.0)
            if clamps:
                part.clamp()
            else:
                self._prox_steps(part, rates)

    def _optimistic_step(self, group: Group, lr: Rates) -> None:
        """params = prox(params, lr (2 u - u-)), for u Adam's direction, which is kept for the next step."""
        for part, clamps, pick in split_by_prox(group):
            rates = pick(lr) if isinstance(lr, list) else lr
            grads, directions = self._penalized(part, part.grads()), part.buffers(self.state, "direction")
            self._shrink(part, rates)
            if not clamps:
                self._adam(part, part.params, grads, 0.0)
                self._prox_steps(part, rates, directions)
                continue
            x, u = part.local(part.params), part.local(directions)
            # Adding the two terms in turn needs no copy, but 16 bits could round one away and keep the other.
            coarse = any(direction.element_size() < 4 for direction in u)
            previous = [direction.clone() for direction in u] if coarse else []
            if not coarse:
                _add(x, u, rates, 1)
            torch._foreach_zero_(u)
            self._adam(part, directions, grads, -1.0)
            if coarse:
                torch._foreach_add_(previous, u, alpha=-2)
            _add(x, previous if coarse else u, rates, 1 if coarse else -2)
            part.clamp()

    def _adam(self, group: Group, targets: list[Tensor], grads: list[Tensor], lr: Rates) -> None:
        """Update the moments with ``grads``, and subtract ``lr`` times Adam's direction from ``targets``."""
        options = group.options
        first, second, *largest = (group.local(group.buffers(self.state, name)) for name in _moments(group))
        targets, grads = group.local(targets), group.local(grads)
        if [grad.dtype for grad in grads] != (dtypes := [moment.dtype for moment in first]):  # as grad_dtype allows
            grads = [grad.to(dtype) for grad, dtype in zip(grads, dtypes)]
        wanted = options["fused"] if options["fused"] is not None else options["foreach"] is None
        fused = wanted and len(set(dtypes)) == 1 and _fusable(targets, grads, first)
        steps = self._counts(group, targets[0].device if fused else torch.device("cpu"))
        lists = (targets, grads, first, second, largest[0] if largest else [], steps)
        shared: dict[str, Any] = {name: options[name] for name in ("eps", "amsgrad", "maximize")}
        shared.update(beta1=options["betas"][0], beta2=options["betas"][1], weight_decay=0.0)
        if fused:
            # The public function reaches the same kernel, but its checks take longer than the kernel on small tensors.
            torch._foreach_add_(steps, torch.ones((), dtype=torch.float32, device=steps[0].device), alpha=1)
            increment_version(targets)  # the kernel does not, and autograd has to notice a graph of old weights
        kernel: Any = torch._fused_adam_ if fused else partial(adam, foreach=options["foreach"], fused=False)
        if isinstance(lr, list):
            for i, rate in enumerate(lr):
                kernel(*(tensors[i : i + 1] for tensors in lists), lr=rate, **shared)
        else:
            kernel(*lists, lr=lr, **shared)

    def _counts(self, group: Group, device: torch.device) -> list[Tensor]:
        """The step counts, on ``device``. The fused kernel reads them beside the weights, the others on the host."""
        steps = group.buffers(self.state, "step", _no_steps)
        if steps[0].device != device or steps[-1].device != device:
            for p, step in zip(group.params, steps):
                self.state[p]["step"] = step.to(device)
            steps = group.buffers(self.state, "step")
        return steps

    def _blanks(self, group: Group, p: Tensor) -> dict[str, Callable[[Tensor], Any]]:
        return super()._blanks(group, p) | dict.fromkeys(_moments(group), torch.zeros_like) | {"step": _no_steps}

    def _penalized(self, group: Group, grads: list[Tensor]) -> list[Tensor]:
        """The gradients plus coupled weight decay, at the point where they were evaluated."""
        decay = group.options["weight_decay"]
        coupled = decay and not group.options["decoupled_weight_decay"]
        if not coupled:
            return grads
        penalized = group.plus(grads, group.params, group.sign * decay)
        return [new if decays else old for decays, new, old in zip(self._decaying(group), penalized, grads)]

    def _shrink(self, group: Group, lr: Rates) -> None:
        """Apply decoupled weight decay."""
        if (decay := group.options["weight_decay"]) and group.options["decoupled_weight_decay"]:
            factors = [1 - rate * decay * decays for rate, decays in zip(_each(group, lr), self._decaying(group))]
            torch._foreach_mul_(group.local(group.params), factors)

    def _decaying(self, group: Group) -> list[bool]:
        """Decay on a multiplier would turn its constraint into a penalty."""
        return [not self._roster.is_multiplier(p) for p in group.params]

    def _prox_steps(self, group: Group, lr: Rates, previous: list[Tensor] | None = None) -> None:
        """Take the prox step, from fresh moments, for parameters whose domain is more than a clamp.

        Projecting an ordinary Adam step would move the fixed points. So entries that a set ties together share the
        mean of their second moments, and the prox step is taken at the step sizes that result. With ``previous``,
        the last directions, the step is the optimistic one.
        """
        (beta1, beta2), options = group.options["betas"], group.options
        for i, (p, block, rate) in enumerate(zip(group.params, group.blocks, _each(group, lr))):
            state = self.state[p]
            second = whole(state["max_exp_avg_sq" if options["amsgrad"] else "exp_avg_sq"])
            scale = (block.pool(second) / (1 - beta2 ** state["step"].to(wide(p.dtype)))).sqrt().to(p.dtype) + options[
                "eps"
            ]
            g = whole(state["exp_avg"]) / (1 - beta1 ** state["step"].to(wide(p.dtype))).to(p.dtype)
            if previous is not None:
                direction, g = g / scale, 2 * g - scale * whole(previous[i])
                assign(previous[i], direction)
            assign(p, block.prox(whole(p), g, rate / scale))


def _moments(group: Group) -> list[str]:
    return ["exp_avg", "exp_avg_sq", "max_exp_avg_sq"][: 3 if group.options["amsgrad"] else 2]


def _no_steps(p: Tensor) -> Tensor:
    return torch.zeros((), dtype=torch.float32, device="cpu")


def _add(targets: list[Tensor], terms: list[Tensor], lr: Rates, factor: float) -> None:
    if isinstance(lr, list):
        for target, term, rate in zip(targets, terms, lr):
            target.add_(term, alpha=factor * rate)
    else:
        torch._foreach_add_(targets, terms, alpha=factor * lr)


def _each(group: Group, lr: Rates) -> list[float]:
    return lr if isinstance(lr, list) else [lr] * len(group.params)


def split_by_prox(group: Group) -> Iterator[tuple[Group, bool, Callable[[list[Any]], list[Any]]]]:
    """The parameters whose prox step is a clamp at most, flagged true, and the others.

    Each part comes with a function that picks its entries from a list aligned with the whole group.
    """
    if group.free:
        yield group, True, list
        return
    for clamps in (True, False):
        keep = [block.clamps == clamps for block in group.blocks]
        if any(keep):
            yield group.where(keep), clamps, partial(_pick, keep)


def _pick(keep: list[bool], values: list[Any]) -> list[Any]:
    return list(compress(values, keep))


def _fusable(targets: list[Tensor], grads: list[Tensor], moments: list[Tensor]) -> bool:
    """The fused kernel walks memory in order, so it needs dense tensors with one layout, dtype and device."""
    if targets[0].device.type not in _get_fused_kernels_supported_devices() or targets[0].dtype != moments[0].dtype:
        return False
    if len(set(map(Tensor.get_device, targets))) > 1:
        return False
    contiguous = Tensor.is_contiguous
    if all(map(contiguous, targets)) and all(map(contiguous, grads)) and all(map(contiguous, moments)):
        return True
    return all(x.stride() == g.stride() == m.stride() for x, g, m in zip(targets, grads, moments))
