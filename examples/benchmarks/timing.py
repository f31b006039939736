"""Timing and reporting for the benchmarks."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any


def timed(fn: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = fn()
    return time.perf_counter() - start, result


def in_turn(contestants: dict[str, Callable[[], Any]], rounds: int, calls: int = 1) -> dict[str, float]:
    """Each contestant's median time a call. They take turns of ``calls`` calls, so as to share the machine's drift."""
    times: dict[str, list[float]] = {name: [] for name in contestants}
    for _ in range(rounds):
        for name, fn in contestants.items():
            times[name] += [timed(fn)[0] for _ in range(calls)]
    return {name: statistics.median(values) for name, values in times.items()}


def memory(field: str) -> float:
    """This process's resident (``VmRSS``) or peak (``VmHWM``) memory in MB. Linux only."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def row(*cells: Any) -> None:
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )
