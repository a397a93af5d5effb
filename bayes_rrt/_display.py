"""What the user is shown: overviews for a terminal or a notebook, notices, and a status line."""

from __future__ import annotations

import html
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from ._support import pd

_DELAY = 2.0  # seconds


def printable(text: Any) -> str:
    """User text with control characters spelled out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def _number(value: float) -> str:
    return f"{value:.1f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


class Overview(str):
    """Text that also shows itself as tables in a notebook."""

    _html: str

    @classmethod
    def of(
        cls, title: str, facts: Sequence[tuple[str, Any]], tables: Sequence[tuple[str, pd.DataFrame]] = ()
    ) -> Overview:
        width = max((len(name) for name, _ in facts), default=0)
        lines = [printable(title), *(f"  {name:<{width}}  {printable(value)}" for name, value in facts)]
        left = 'style="text-align:left"'
        rows = "".join(f"<tr><th {left}>{_escape(n)}</th><td {left}>{_escape(v)}</td></tr>" for n, v in facts)
        markup = f"<b>{_escape(title)}</b><table>{rows}</table>"
        for caption, table in tables:
            lines += ["", caption, *map(printable, table.to_string(float_format=_number).split("\n"))]
            markup += f"<b>{_escape(caption)}</b>{table.to_html(float_format=_number, border=0)}"
        overview = cls("\n".join(lines))
        # The classes stop MathJax from typesetting dollar signs in the user's text.
        overview._html = f'<div class="tex2jax_ignore mathjax_ignore">{markup}</div>'
        return overview

    def __str__(self) -> str:
        """An id that the output stream cannot encode is spelled out, as on standard error."""
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        return self.encode(encoding, "backslashreplace").decode(encoding)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


class Shown(ABC):
    """Whatever shows itself by an overview."""

    @abstractmethod
    def _overview(self) -> Overview: ...

    def __repr__(self) -> str:
        return str(self._overview())

    def _repr_html_(self) -> str:
        return self._overview()._repr_html_()


def _escape(text: Any) -> str:
    return html.escape(printable(text))


def either(*cures: str | bool) -> str:
    """One sentence from the cures that apply, each given as ``condition and "do this"``."""
    *first, last = (cure for cure in cures if isinstance(cure, str))
    sentence = f"{', '.join(first)}, or {last}" if first else last
    return f"{sentence[0].upper()}{sentence[1:]}."


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listing(items: Sequence[Any], most: int = 5) -> str:
    shown = ", ".join(repr(item) if isinstance(item, str) else str(item) for item in items[:most])
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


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
