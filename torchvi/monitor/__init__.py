"""TensorBoard: ``Monitor`` writes, watcher.py follows an optimizer, and charts.py names and describes the charts."""

from .monitor import Monitor

__all__ = ["Monitor"]
