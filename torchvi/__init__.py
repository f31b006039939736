"""Games, saddle points and variational inequalities in PyTorch."""

from . import criteria, optim, problems
from ._common import moved as _moved
from ._common.errors import ConvergenceWarning, LineSearchError, NonFiniteError
from .analysis import Comparison, Diagnosis, compare, diagnose, plot_field
from .constraint import Constraint
from .domains import (
    KL,
    L1,
    Ball,
    Box,
    Domain,
    Hinge,
    L1Ball,
    NonNegative,
    Reals,
    SecondOrderCone,
    Semidefinite,
    Simplex,
)
from .monitor import Monitor
from .operators import (
    BiasNoise,
    BoundedNoise,
    Equilibrium,
    ExtensiveGame,
    Field,
    FiniteSum,
    Game,
    GaussianNoise,
    InexactOracle,
    Lagrangian,
    MatrixGame,
    Noise,
    NormalFormGame,
    Operator,
    Penalized,
    Player,
    QuantizationNoise,
    RelativeNoise,
    Saddle,
    as_function,
)
from .solvers import EquilibriumLayer, Solution, flow, game_value, quantal_response, solve, stabilize

_moved.restore_old_paths()

__version__ = "0.1.0"

__all__ = [
    "Ball",
    "BiasNoise",
    "BoundedNoise",
    "Box",
    "Comparison",
    "Constraint",
    "ConvergenceWarning",
    "Diagnosis",
    "Domain",
    "Equilibrium",
    "EquilibriumLayer",
    "ExtensiveGame",
    "Field",
    "FiniteSum",
    "Game",
    "GaussianNoise",
    "Hinge",
    "InexactOracle",
    "KL",
    "L1",
    "L1Ball",
    "Lagrangian",
    "LineSearchError",
    "MatrixGame",
    "Monitor",
    "Noise",
    "NonFiniteError",
    "NonNegative",
    "NormalFormGame",
    "Operator",
    "Penalized",
    "Player",
    "QuantizationNoise",
    "Reals",
    "RelativeNoise",
    "Saddle",
    "SecondOrderCone",
    "Semidefinite",
    "Simplex",
    "Solution",
    "as_function",
    "compare",
    "criteria",
    "diagnose",
    "flow",
    "game_value",
    "optim",
    "plot_field",
    "problems",
    "quantal_response",
    "solve",
    "stabilize",
]
