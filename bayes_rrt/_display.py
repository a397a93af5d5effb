"""One overview, rendered as text for a terminal and as HTML for a notebook."""

from __future__ import annotations

import html
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from ._support import pd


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
