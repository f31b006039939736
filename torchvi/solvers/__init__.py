"""Solving to a tolerance."""

from .flow import flow
from .layer import EquilibriumLayer
from .quantal import quantal_response
from .solution import Solution
from .solve import solve
from .stabilize import stabilize

__all__ = ["EquilibriumLayer", "Solution", "flow", "quantal_response", "solve", "stabilize"]
