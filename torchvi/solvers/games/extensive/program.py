"""A game in sequence form as a linear program, for HiGHS."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ....domains.treeplex import Treeplex

_TOLERANCE = 1e-10  # the tightest that HiGHS takes


def solve_program(payoff: Tensor, treeplexes: Sequence[Treeplex], seconds: float) -> list[Tensor] | None:
    """Both players' plans, or ``None`` if HiGHS has not finished within ``seconds``.

    With E x = e and F y = f the two treeplexes, it is min e'v subject to A y <= E'v. The duals of those rows are x.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    values = payoff.values().cpu().numpy()
    values = values / (np.median(np.abs(values[values != 0])) if values.any() else 1)
    matrix = sparse.csr_array((values, payoff.indices().cpu().numpy()), tuple(payoff.shape))
    first, second = map(_flow_constraints, treeplexes)
    count, _ = first.shape
    rows, plans = second.shape
    options = {"primal_feasibility_tolerance": _TOLERANCE, "dual_feasibility_tolerance": _TOLERANCE}
    result = linprog(
        np.eye(1, plans + count, plans)[0],
        sparse.hstack([matrix, -first.T]),
        np.zeros(matrix.shape[0]),
        sparse.hstack([second, sparse.csr_array((rows, count))]),
        np.eye(1, rows)[0],
        np.c_[np.r_[np.zeros(plans), np.full(count, -np.inf)], np.full(plans + count, np.inf)],
        options=options | ({"time_limit": max(seconds, 1e-3)} if seconds < math.inf else {}),
    )
    if not result.success:
        return None
    return [payoff.values().new_tensor(plan) for plan in (-result.ineqlin.marginals, result.x[:plans])]


def _flow_constraints(treeplex: Treeplex) -> Any:
    """Row 0 picks the empty sequence, and each decision's row is its actions' mass less its parent's."""
    from scipy import sparse

    decision = treeplex.decision.cpu().numpy()
    parent = treeplex.parent.cpu().numpy()
    rows = np.r_[0, decision + 1, np.arange(len(parent)) + 1]
    columns = np.r_[np.arange(len(decision) + 1), parent]
    return sparse.csr_array((np.r_[np.ones(len(decision) + 1), -np.ones(len(parent))], (rows, columns)))
