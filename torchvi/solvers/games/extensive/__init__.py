"""The methods for games in sequence form."""

from .general import GeneralTreeMethod
from .method import ZeroSumMethod

__all__ = ["GeneralTreeMethod", "ZeroSumMethod"]
