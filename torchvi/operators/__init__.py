"""Modules that turn a loss, a payoff or a bifunction into a field."""

from .base import Operator
from .constraints import Lagrangian, Penalized
from .fields import Equilibrium, Field
from .games import Game, Saddle
from .inexact import InexactOracle
from .matrix import MatrixGame
from .noise import BiasNoise, BoundedNoise, GaussianNoise, Noise, QuantizationNoise, RelativeNoise
from .player import Player

__all__ = [
    "BiasNoise",
    "BoundedNoise",
    "Equilibrium",
    "Field",
    "Game",
    "GaussianNoise",
    "InexactOracle",
    "Lagrangian",
    "MatrixGame",
    "Noise",
    "Operator",
    "Penalized",
    "Player",
    "QuantizationNoise",
    "RelativeNoise",
    "Saddle",
]
