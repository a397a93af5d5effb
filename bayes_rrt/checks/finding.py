"""The report of the assumptions that do not hold."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from .._display import Overview, Shown
from .._support import pd
from ..errors import Finding


def merged(findings: Iterable[Finding]) -> list[Finding]:
    """For reading: what holds word for word of several outcomes is said once."""
    outcomes: dict[Finding, list[Any]] = {}
    for finding in findings:
        outcomes.setdefault(finding._replace(outcome=None), []).append(finding.outcome)
    return [one._replace(outcome=own if len(set(own)) > 1 else own[0]) for one, own in outcomes.items()]


@dataclass(frozen=True, eq=False, repr=False)
class Findings(Shown):
    """From ``fit.diagnostics()``. ``table`` has a row for each finding, and ``advice`` a sentence or two."""

    _found: tuple[Finding, ...] = ()
    _several_outcomes: bool = False

    @property
    def table(self) -> pd.DataFrame:
        """``evidence`` and ``cure`` by finding. ``serious`` marks those that make the answer wrong."""
        table = pd.DataFrame(list(self._found), columns=list(Finding._fields)).set_index("finding")
        return table if self._several_outcomes else table.drop(columns="outcome")

    @property
    def advice(self) -> tuple[str, ...]:
        """The evidence and the cure of each finding."""
        return tuple(finding.advice for finding in self._found)

    @property
    def ok(self) -> bool:
        """Whether nothing was found."""
        return not self._found

    def _overview(self) -> Overview:
        title = "Model diagnostics: " + ("nothing found" if self.ok else "the data depart from the model")
        return Overview.of(title, [(finding.finding, finding.advice) for finding in merged(self._found)])
