"""Convex minimisation over a product of domains: the inner problems of gap functions."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .product import Product

Smooth = Callable[[Tensor], tuple[float, Tensor]]
"""A function that returns its value and its gradient."""

_MAX_EVALUATIONS = 5000


def minimize(space: Product, smooth: Smooth, x: Tensor, enough: float = -math.inf) -> tuple[float, Tensor]:
    """The least value found of ``smooth`` plus the regularizers, and its point; ``-inf`` if it falls without end.

    Proximal gradient with Barzilai-Borwein steps and a non-monotone acceptance test. Every point tried is feasible.
    It stops early at a value of ``enough``.
    """
    value, g = smooth(x)
    value += space.value(x)
    best = (value, x)
    recent = [value]
    size = max(float(x.norm()), 1.0)
    step = size / max(float(g.norm()), 1e-30)
    for _ in range(_MAX_EVALUATIONS):
        z = space.prox(x, g, step, euclidean=True)
        move = float((z - x).norm())
        if best[0] <= enough or not move > 4 * space.eps * float(x.norm()):
            break
        value, gz = smooth(z)
        value += space.value(z)
        curvature = float(torch.dot(gz - g, z - x))
        # The curvature test implies descent for a convex function, and still works when values differ by rounding.
        descends = value <= max(recent) - 1e-4 * move**2 / step or 0 <= curvature <= move**2 / (2 * step)
        if not (descends and math.isfinite(value + curvature)):
            step /= 4
            continue
        x = z
        g = gz
        recent = [*recent[-9:], value]
        step = min(move**2 / curvature if curvature > 0 else 10 * step, 1e30)
        if value <= best[0] + 4 * space.eps * abs(value):
            best = (value, x)
        if float(x.norm()) > size / space.eps:
            return -math.inf, x
        if len(recent) == 10 and max(recent) - min(recent) <= space.eps * abs(value):
            break
    return best


def minimize_power(space: Product, g: Tensor, eps: float, power: float) -> Tensor:
    """argmin over v in the domain of <g, v> + f(v) + eps |v|^power.

    It is the prox step from 0 of length 1 / t, where t = eps * power * |v|^(power - 2): one scalar root.
    """
    origin = torch.zeros_like(g)

    def attempt(log_t: float) -> tuple[float, Tensor]:
        v = space.prox(origin, g, math.exp(-log_t), euclidean=True)
        return log_t - math.log(eps * power) - (power - 2) * math.log(max(float(v.norm()), 1e-30)), v

    a = math.log(eps * power)
    miss_a, v = attempt(a)
    if power == 2 or not math.isfinite(miss_a) or not v.any():
        return v
    b = min(max(a - miss_a, -80.0), 80.0)  # the miss has slope >= 1, so this lies beyond the root
    miss_b, v = attempt(b)
    if abs(miss_b) <= 16 * space.eps or not miss_a * miss_b < 0:
        return v
    from scipy.optimize import brentq

    return attempt(brentq(lambda log_t: attempt(log_t)[0], a, b, xtol=16 * space.eps, disp=False))[1]
