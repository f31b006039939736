"""The methods for general-sum games in normal form."""

from .method import NormalFormMethod

__all__ = ["NormalFormMethod"]
