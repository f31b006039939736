"""The methods for games in sequence form."""

from .method import ExtensiveMethod

__all__ = ["ExtensiveMethod"]
