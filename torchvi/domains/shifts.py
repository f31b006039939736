"""The prox steps of a simplex that has a cap or a ``KL`` term. Each shifts all entries alike, until their sum is right.

Vectors lie along the last dimension, entries of ``-inf`` come out as 0, and every result is differentiable.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

_MAX_STEPS = 100  # Newton's method takes about five, and bisection alone would finish within these
_OMEGA_STEPS = 4  # each squares an error that starts below 0.3

Response = Callable[[Tensor], tuple[Tensor, Tensor]]
"""An increasing function of each entry, with its slope."""


def pivot(values: Tensor, cap: Tensor, total: Tensor) -> Tensor:
    """The value at which the total is reached, if entries are filled to their caps from the largest value down."""
    values = values.detach()
    last = (values > -math.inf).sum(-1, keepdim=True).clamp(min=1) - 1  # rounding may leave the caps a little short
    if values.is_cpu and cap.numel() == total.numel() == 1 == last.numel():  # selecting is faster than sorting
        rank = min(max(math.ceil(float(total.detach() / cap.detach())), 1), int(last) + 1)
        return values.kthvalue(values.shape[-1] + 1 - rank, keepdim=True).values
    ordered, order = values.sort(descending=True)
    filled = cap.expand_as(values).gather(-1, order).cumsum(-1)
    return ordered.gather(-1, (filled < total).sum(-1, keepdim=True).minimum(last))


def capped_projection(x: Tensor, cap: Tensor, total: Tensor) -> Tensor:
    """The nearest z with 0 <= z <= cap and the sum ``total``."""

    def respond(shifted: Tensor) -> tuple[Tensor, Tensor]:
        free = (shifted > 0) & (shifted < cap)
        return torch.where(shifted < cap, shifted.relu(), cap), free.to(x.dtype)

    x = x - pivot(x, cap, total)
    # The shift is at most the cap, and often just that, so the search starts there.
    high = torch.zeros_like(x[..., :1]) + 2 * cap.detach().amax(-1, keepdim=True)
    return _shifted(respond, x, total, torch.zeros_like(high), high)


def capped_log_softmax(logits: Tensor, cap: Tensor, total: Tensor) -> Tensor:
    """``logits`` plus the shift at which min(exp(.), cap) has the sum ``total``."""
    logits = logits - pivot(logits - cap.log(), cap, total)
    logits = logits.clamp(min=torch.finfo(logits.dtype).min / 4)  # logcumsumexp has no gradient at -inf
    order = (logits - cap.log()).argsort(descending=True)
    caps = cap.expand_as(logits).gather(-1, order)
    # If the first k entries are at their caps, the others share what is left. The right k gives the largest shift.
    left = total - (caps.cumsum(-1) - caps)
    others = logits.gather(-1, order).flip(-1).logcumsumexp(-1).flip(-1)
    possible = (left > 0) & (others > torch.finfo(logits.dtype).min / 8)
    shifts = torch.where(possible, left, 1).log() - others
    return logits + shifts.masked_fill(~possible, -math.inf).amax(-1, keepdim=True)


def entropic_projection(x: Tensor, weight: Tensor, cap: Tensor, total: Tensor) -> Tensor:
    """The z with z <= cap and the sum ``total`` that minimises |z - x|^2 / 2 + weight * sum of z log z."""
    largest = torch.finfo(x.dtype).max / 4
    allowed = x > -math.inf

    def inverse(z: Tensor) -> Tensor:
        return z + weight * z.log()

    def respond(shifted: Tensor) -> tuple[Tensor, Tensor]:
        scaled = torch.where(allowed, shifted, 0) / weight - weight.log()
        z = allowed * weight * _wright_omega(scaled.clamp(-largest, largest))
        return z.minimum(cap), torch.where(z < cap, z / (z + weight), 0)

    x = x - pivot(x - inverse(cap), cap, total)
    low = inverse(total / x.shape[-1]) - x.amax(-1, keepdim=True)  # no entry is above the mean there
    return _shifted(respond, x, total, low.detach(), torch.zeros_like(low))


def _wright_omega(r: Tensor) -> Tensor:
    """The w with w + log w = r, by Newton's method on log w."""
    log_w = torch.where(r < -10, r, torch.nn.functional.softplus(r.clamp(min=-10)).log())
    for _ in range(_OMEGA_STEPS):
        w = log_w.exp()
        log_w = log_w - (w + log_w - r) / (w + 1)
    return torch.where(r > 1, r - log_w, log_w.exp())


def _shifted(respond: Response, x: Tensor, total: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The response to x + shift that has the sum ``total``, by Newton's method within the bounds on the shift."""
    rounding = 2 * torch.finfo(x.dtype).eps
    with torch.no_grad():
        shift = (low + high) / 2
        for _ in range(_MAX_STEPS):
            z, slopes = respond(x + shift)
            excess = z.sum(-1, keepdim=True) - total
            newton = shift - excess / slopes.sum(-1, keepdim=True)
            going = (excess.abs() > rounding * total) & ((newton - shift).abs() > rounding * shift.abs())
            going &= high - low > rounding * shift.abs()
            if not going.any():
                break
            low = torch.where(excess < 0, shift, low)
            high = torch.where(excess > 0, shift, high)
            inside = (low < newton) & (newton < high)
            shift = torch.where(going, torch.where(inside, newton, (low + high) / 2), shift)
    if not torch.is_grad_enabled():
        return z
    # One more step of Newton's method, whose length is next to 0, gives the shift its derivative.
    excess = respond(x + shift)[0].sum(-1, keepdim=True) - total
    slope = slopes.sum(-1, keepdim=True)
    return respond(x + shift - (excess - excess.detach()) / torch.where(slope > 0, slope, math.inf))[0]
