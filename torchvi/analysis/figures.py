"""Figures, from a matplotlib that may not be installed."""

from __future__ import annotations

from typing import Any


def new_figure(width: float = 5.6, height: float = 4.2) -> tuple[Any, Any]:
    """A figure and its axes. pyplot does not know of it, so none piles up, and no window opens."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("Plots need matplotlib. Install it with: pip install matplotlib") from None
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots()
