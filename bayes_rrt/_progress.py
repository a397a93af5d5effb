"""Notices and a status line on standard error, shown only where someone is watching."""

from __future__ import annotations

import sys
import time
from typing import Any

_DELAY = 2.0  # seconds


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, and not a file, a pipe or nothing."""
    stream = sys.stderr
    if stream is None or getattr(stream, "closed", False):
        return False
    return type(stream).__module__.startswith("ipykernel") or (hasattr(stream, "isatty") and stream.isatty())


def notice(text: str) -> None:
    if is_watched():
        print(f"bayes-rrt: {text}", file=sys.stderr)


class Progress:
    """The line appears only once the work has taken a while."""

    def __init__(self, shown: bool = False) -> None:
        self._shown = shown and is_watched()
        self._began: float | None = None
        self._line: Any = None

    def step(self, text: str) -> None:
        """Announce the next piece of work. The first is not timed, as it may include compiling."""
        if not self._shown:
            return
        if self._began is None:
            self._began = float("inf")
            return
        self._began = min(self._began, time.perf_counter())
        if self._line is None and time.perf_counter() - self._began >= _DELAY:
            from tqdm import tqdm

            self._line = tqdm(bar_format="bayes-rrt: {desc} [{elapsed}]", desc=f"fitting {text}", leave=False)
        if self._line is not None:
            self._line.set_description_str(f"fitting {text}")

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._line is not None:
            self._line.close()
