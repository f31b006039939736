"""Progress bars, which appear only when they would help."""

from __future__ import annotations

import math
import sys
import time
from typing import Any

from .._stacks import is_rank_zero

_DELAY = 2.0  # seconds


class Bar:
    """Shown at once if ``wanted``, never if that is false, and by default after a delay if a person is looking."""

    def __init__(self, wanted: bool | None, **options: Any) -> None:
        delay = 0.0 if wanted else _DELAY if wanted is None and _is_watched() else math.inf
        self._due = time.monotonic() + delay
        self._options = options
        self._bar: Any = None

    def update(self, count: int, note: str = "") -> None:
        if self._bar is None and self._due < math.inf and time.monotonic() >= self._due:
            from tqdm.auto import tqdm

            self._bar = tqdm(initial=count, leave=False, **self._options)
        if self._bar is not None:
            self._bar.set_postfix_str(note, False)
            self._bar.update(count - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def _is_watched() -> bool:
    """Whether a person is looking at standard error, in a terminal or a notebook."""
    if not is_rank_zero():
        return False
    notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
