"""Modules that turn a loss, a payoff or a bifunction into a field."""

from .base import Operator
from .constraints import Lagrangian, Penalized
from .fields import Equilibrium, Field
from .finite.extensive import ExtensiveGame
from .finite.matrix import MatrixGame
from .finite.normal_form import NormalFormGame
from .finite_sum import FiniteSum
from .function import as_function
from .games import Game, Saddle
from .inexact import InexactOracle
from .noise import BiasNoise, BoundedNoise, GaussianNoise, Noise, QuantizationNoise, RelativeNoise
from .player import Player

__all__ = [
    "BiasNoise",
    "BoundedNoise",
    "Equilibrium",
    "ExtensiveGame",
    "Field",
    "FiniteSum",
    "Game",
    "GaussianNoise",
    "InexactOracle",
    "Lagrangian",
    "MatrixGame",
    "Noise",
    "NormalFormGame",
    "Operator",
    "Penalized",
    "Player",
    "QuantizationNoise",
    "RelativeNoise",
    "Saddle",
    "as_function",
]
