"""Where the examples put their pictures."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure


def panels(count: int = 1) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.8 * count, 4), layout="constrained")
    return figure, figure.subplots(1, count)


def save(figure: Figure, name: str) -> None:
    path = Path("runs") / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path)
    print(f"plot: {path}")
