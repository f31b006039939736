"""A matrix game as a linear program, for HiGHS and PDLP, and an independent check of any answer."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import linprog

Strategies = tuple[np.ndarray, np.ndarray]


def gap(payoff: Any, strategies: Any) -> float:
    row, column = (np.maximum(np.asarray(z, dtype=float), 0) for z in strategies)
    return float((payoff @ column).max() / column.sum() - (payoff.T @ row).min() / row.sum())


def highs(payoff: np.ndarray, method: str = "highs", seconds: float = 60.0) -> Strategies | None:
    """min v subject to A y <= v. The row player's strategy is the dual solution. ``None`` if time runs out."""
    m, n = payoff.shape
    result = linprog(
        np.r_[np.zeros(n), 1],
        np.c_[payoff, -np.ones(m)],
        np.zeros(m),
        [np.r_[np.ones(n), 0]],
        [1],
        [(0, None)] * n + [(None, None)],
        method=method,
        options={"time_limit": seconds},
    )
    return (-result.ineqlin.marginals, result.x[:n]) if result.success else None


def pdlp(payoff: np.ndarray, tol: float) -> Strategies:
    from ortools.pdlp import solvers_pb2
    from ortools.pdlp.python import pdlp as solver

    m, n = payoff.shape
    program = solver.QuadraticProgram()
    program.objective_vector = np.r_[np.zeros(n), 1]
    program.constraint_matrix = scipy.sparse.csc_matrix(np.r_[np.c_[payoff, -np.ones(m)], [np.r_[np.ones(n), 0]]])
    program.constraint_lower_bounds = np.r_[np.full(m, -np.inf), 1]
    program.constraint_upper_bounds = np.r_[np.zeros(m), 1]
    program.variable_lower_bounds = np.r_[np.zeros(n), -np.inf]
    program.variable_upper_bounds = np.full(n + 1, np.inf)
    options = solvers_pb2.PrimalDualHybridGradientParams(num_threads=2)
    limits = options.termination_criteria.simple_optimality_criteria
    limits.eps_optimal_absolute = tol
    limits.eps_optimal_relative = 0.0
    result = solver.primal_dual_hybrid_gradient(program, options)
    return -result.dual_solution[:m], result.primal_solution[:n]
