"""How the scripts in this folder show a comparison."""

from pathlib import Path
from typing import Any


def save(figure: Any, name: str) -> None:
    path = Path("runs") / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path)
    print(f"plot: {path}")


def show(comparison: Any, name: str) -> None:
    print(comparison)
    save(comparison.plot(), name)
