"""Modules that turn a loss, a payoff or a bifunction into a field."""

from .base import Operator
from .constraints import Lagrangian, Penalized
from .extensive import ExtensiveGame
from .fields import Equilibrium, Field
from .games import Game, Saddle
from .inexact import InexactOracle
from .matrix import MatrixGame
from .noise import BiasNoise, BoundedNoise, GaussianNoise, Noise, QuantizationNoise, RelativeNoise
from .normal_form import NormalFormGame
from .player import Player

__all__ = [
    "BiasNoise",
    "BoundedNoise",
    "Equilibrium",
    "ExtensiveGame",
    "Field",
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
]
