"""The report of the assumptions that do not hold."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from .._display import Overview, Shown
from .._support import pd
from ..errors import Finding

_WRONG_FAMILY = ("binary values", "counts")
_OF_NOISE = ("noise changes with time", "noise differs by curve", "wild points")
_OF_SCALE = ("skew", "noise changes with level", "impossible values", *_OF_NOISE)
# The weightiest first, each with the findings that it brings about.
_CAUSES = {
    **dict.fromkeys(("ordinal values", "piled values"), _OF_SCALE),
    "overdispersion": ("excess zeros", "components left out"),
    "mean misses structure": ("components miss structure", *_OF_NOISE),
    **dict.fromkeys(_OF_SCALE[:2], (*_OF_SCALE, "second group")),
    "mean off centre": (),
    "impossible values": (),
    "curves differ in timing": ("components left out", *_OF_NOISE),
    "second group": (),
    "noise changes with time": ("components left out", "wild points"),
}


def by_cause(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """The serious ones, then the others by weight. Those that an earlier one explains are left out."""
    findings = list(findings)
    # No check of the model means much if the family is wrong.
    misread = {one.outcome for one in findings if one.finding in _WRONG_FAMILY}
    findings = [one for one in findings if one.outcome not in misread or one.finding in _WRONG_FAMILY]
    ranks, listed = {name: rank for rank, name in enumerate(_CAUSES)}, list[Finding]()
    for one in sorted(findings, key=lambda one: (not one.serious, ranks.get(one.finding, len(ranks)))):
        causes = (cause for cause in listed if one.outcome in (None, cause.outcome))
        if one.serious or not any(one.finding in _CAUSES.get(cause.finding, ()) for cause in causes):
            listed.append(one)
    return tuple(listed)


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
    _outcomes: Sequence[Any] = ()  # that a finding may name

    @property
    def table(self) -> pd.DataFrame:
        """``evidence`` and ``cure`` by finding. ``serious`` marks those that make the answer wrong."""
        table = pd.DataFrame(list(self._found), columns=list(Finding._fields)).set_index("finding")
        return table if self._outcomes else table.drop(columns="outcome")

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
