"""Solving to a tolerance."""

from .flow import flow
from .layer import EquilibriumLayer
from .quantal import quantal_response
from .solution import Solution
from .solve import solve
from .stabilize import stabilize
from .value import game_value

__all__ = ["EquilibriumLayer", "Solution", "flow", "game_value", "quantal_response", "solve", "stabilize"]
