"""Solving to a tolerance."""

from .layer import EquilibriumLayer
from .solution import Solution
from .solve import solve
from .stabilize import stabilize

__all__ = ["EquilibriumLayer", "Solution", "solve", "stabilize"]
