"""Sets and regularizers."""

from .balls import Ball, L1Ball
from .base import Domain
from .box import Box, NonNegative, Reals
from .cone import SecondOrderCone
from .regularizers import KL, L1, Hinge
from .semidefinite import Semidefinite
from .simplex import Simplex

__all__ = [
    "Ball",
    "Box",
    "Domain",
    "Hinge",
    "KL",
    "L1",
    "L1Ball",
    "NonNegative",
    "Reals",
    "SecondOrderCone",
    "Semidefinite",
    "Simplex",
]
