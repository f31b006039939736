"""The fast path for matrix games."""

from .method import MatrixMethod

__all__ = ["MatrixMethod"]
