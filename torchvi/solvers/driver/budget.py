"""The steps and the time that a run may use."""

from __future__ import annotations

import math
import time

from ..._common.inputs import count, number


class Budget:
    """Counts steps from 0, and time from now."""

    def __init__(self, max_steps: int | None = None, max_seconds: float | None = None) -> None:
        self.max_steps = None if max_steps is None else count("max_steps", max_steps, 0)
        self.max_seconds = math.inf if max_seconds is None else number("max_seconds", max_seconds, at_least=0)
        self.steps = 0
        self._started = time.monotonic()

    def seconds_left(self) -> float:
        return self.max_seconds - (time.monotonic() - self._started)

    def exhausted(self, default_steps: float = math.inf) -> str | None:
        """The name of a limit that has been reached. ``default_steps`` applies if the user has set neither."""
        if self.max_steps is not None:
            default_steps = self.max_steps
        elif self.max_seconds < math.inf:
            default_steps = math.inf
        return "max_steps" if self.steps >= default_steps else "max_seconds" if self.seconds_left() <= 0 else None
