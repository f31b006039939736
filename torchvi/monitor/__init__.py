"""TensorBoard: ``Monitor`` writes, curves.py measures what it writes, and charts.py names and describes the charts."""

from .monitor import Monitor

__all__ = ["Monitor"]
