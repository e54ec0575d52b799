"""Progress on standard error: one line that is redrawn in a terminal or a notebook, and otherwise a line now and then."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable

# A log's first line comes after the shorter of these seconds. The gaps then double up to the longer.
GAPS = (2, 30)


class Progress:
    def __init__(self, wanted: bool | Callable[[str], object] | None) -> None:
        self._wanted, self._began, self._width, self._message = wanted, time.monotonic(), 0, ""
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._redrawn = watched or wanted is True
        self._due = 0 if wanted else 1 if watched else GAPS[0]

    def __call__(self, line: str, message: str) -> None:
        spent = time.monotonic() - self._began
        if callable(self._wanted):
            if message != self._message:
                self._wanted(message)
            self._message = message
        elif self._wanted is False or spent < self._due:
            return
        elif not self._redrawn:
            print(f"progress: {spent:.0f} s, {line}", file=sys.stderr, flush=True)
            self._due += min(self._due, GAPS[1])
        elif line != self._message:
            print(f"\r{line:{self._width}}", end="", file=sys.stderr, flush=True)
            self._width, self._message = len(line), line

    def wipe(self) -> None:
        if self._width:
            print(f"\r{'':{self._width}}\r", end="", file=sys.stderr, flush=True)
