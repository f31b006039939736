"""A game's dynamics in continuous time."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.errors import non_finite_field
from .._common.inputs import as_tensor, number
from .._common.precision import full_precision
from ..operators import Operator
from .driver.problem import Problem
from .driver.randomness import is_random
from .general.integration import integrate


def flow(op: Operator, times: Any, lookahead: float = 0.0) -> tuple[Tensor, ...]:
    """The path that the players would follow from ``op``'s point with infinitely small steps::

        dx/dt = -g(x - lookahead * g(x))

    With a domain or a regularizer it is dx/dt = prox(x, g(y)) - x, where y = prox(x, lookahead * g(x)). These are the
    standard forms of the continuous method that Xu's thesis names without giving a formula. SciPy integrates them,
    each entry to its own scale, and by an implicit method where the field is stiff. A field that jumps along the path
    is refused. ``op`` is left as it was, and an oracle's noise is left out.

    Args:
        op: an operator with a deterministic field.
        times: the times at which to report the path. It starts at time 0.
        lookahead: 0 for plain descent-ascent. A positive value damps rotation, as extragradient does.

    Returns:
        One tensor for each of ``op.variables()``, with time as its first dimension.

    Example:
        >>> u, v = vi.flow(vi.Saddle(lambda u, v: u * v, 1.0, 0.0), times=[0, 10], lookahead=0.1)
        >>> torch.hypot(u, v)  # the radius falls like exp(-0.1 t)
        tensor([1.0000, 0.3679], dtype=torch.float64)
    """
    instants = as_tensor("times", times).cpu().double().numpy()
    lookahead = number("lookahead", lookahead, at_least=0)
    if instants.ndim != 1 or instants.min() < 0:
        raise ValueError("times is not a list of times from 0 on. Pass one such as torch.linspace(0, 10, 100).")
    problem = Problem(op, "residual")
    space = problem.space
    free = all(block.free for block in problem.space.blocks)

    def velocity(_: float, point: np.ndarray) -> np.ndarray:
        x = torch.tensor(point, dtype=start.dtype, device=start.device)
        inside = space.project(x)  # the integrator's trial points may lie a little outside
        g = problem.field(inside, exact=True)
        if lookahead:
            g = problem.field(space.prox(inside, g, lookahead, euclidean=True), exact=True)
        return (-g if free else space.prox(x, g, 1.0, euclidean=True) - x).cpu().double().numpy()

    with torch.inference_mode(False), torch.no_grad(), full_precision(), problem.view.left_as_it_is():
        start = problem.start()
        first = start.cpu().double().numpy()
        distinct, places = np.unique(instants, return_inverse=True)
        if is_random(problem, start):
            raise ValueError("op's field is random, so it has no path. Call .eval(), and draw samples beforehand.")
        if not np.isfinite(velocity(0, first)).all():
            raise non_finite_field("at the starting point")
        path = integrate(velocity, first, distinct, space.eps)
        points = [
            space.split(space.project(torch.tensor(point, dtype=start.dtype, device=start.device))) for point in path
        ]
        return tuple(torch.stack(parts)[places].to(x.dtype) for parts, x in zip(zip(*points), space.variables))
