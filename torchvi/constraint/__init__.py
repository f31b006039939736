"""Training under constraints: ``Constraint`` is the module that users call, and rule.py moves its multipliers."""

from .module import Constraint

__all__ = ["Constraint"]
