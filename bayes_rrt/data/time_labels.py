"""Times written with words around them: ``Day -14``, ``24h``, ``week_4``, or R's ``X.7``."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np

from .._support import pd
from .cells import Cells, Spelling, parse_numbers

_LABEL = re.compile(r"(\D*?)([ _.+\-−–]*)(\d{1,9}(?:[.,]\d+)?)[ _.]*(\D*)")
_SECONDS = {"s sec secs second seconds": 1, "min mins minute minutes": 60, "h hr hrs hour hours": 3600}
_SECONDS |= {"d day days": 86_400, "w wk wks week weeks": 604_800}
_MONTHS = {"mo month months": 1, "y yr yrs year years": 12}
_UNITS = [{word: size for words, size in table.items() for word in words.split()} for table in (_SECONDS, _MONTHS)]
_MOST_SECONDS = 9e9  # that a duration can hold
_MINUS = ("-", "−", "–")


class Label(NamedTuple):
    before: str
    joint: str  # between the word and the number, where a sign may be
    number: str
    after: str

    @property
    def words(self) -> str:
        """R puts an X before a name that begins with a number."""
        return f"{'' if self.before == 'X' else self.before} {self.after}".strip().casefold()


def label_of(text: str) -> Label | None:
    match = _LABEL.fullmatch(text)
    return Label(*match.groups()) if match and (match[1] or match[4]) and not re.search("[<>≤≥]", text) else None


def is_unit(words: str) -> bool:
    return any(words in units for units in _UNITS)


def parse_labels(cells: Cells, texts: list[str], spelling: Spelling) -> dict[str, Any]:
    """Numbers if all share their words. Mixed units become durations, or months if they are months and years."""
    labels = []
    for text in texts:
        if (label := label_of(text) or (re.fullmatch("0+", text) and Label("", "", "0", ""))) is None:
            raise cells.error(text, "which has no number like the other times. Correct it.")
        labels.append(label)
    digits = Cells([label.number for label in labels], lambda i: cells.place(list(cells.texts).index(texts[i])))
    sizes = parse_numbers(digits, Spelling(spelling.decimal))
    numbers = sizes * _signs(cells, texts, labels, sizes)
    words = [label.words for label in labels]
    used = {word for word, number in zip(words, numbers, strict=True) if word or number}
    if len(used) < 2:
        return dict(zip(texts, numbers, strict=True))
    for units in _UNITS:
        if used <= units.keys():
            factors = np.array([units.get(word, 0) for word in words])
            if len({units[word] for word in used}) == 1:
                return dict(zip(texts, numbers, strict=True))
            if np.abs(numbers * factors).max() > _MOST_SECONDS:
                break
            times = pd.to_timedelta(numbers * factors, unit="s") if units is _UNITS[0] else numbers * factors
            return dict(zip(texts, times, strict=True))
    other = next(text for text, word in zip(texts, words, strict=True) if word != words[0])
    raise cells.error(other, f"which is not in the unit of {texts[0]!r}. Write all times in one unit.")


def _signs(cells: Cells, texts: list[str], labels: list[Label], sizes: Any) -> Any:
    """A hyphen may join a word to its number or be a minus, and R turns both into a dot."""
    plainest = min((label.joint for label in labels if label.words or label.before), key=len, default="")
    signs, doubtful = np.ones(len(labels)), np.zeros(len(labels), bool)
    for i, (before, joint, _, _) in enumerate(labels):
        if joint.endswith(_MINUS) and (not before or len(joint) > 1 or joint != "-"):
            signs[i] = -1
        elif joint.endswith(("-", ".")):
            longer = joint[:-1] == plainest or (before == "X" and joint == ".") or joint == ".."
            signs[i], doubtful[i] = (-1 if longer else 1), not longer
    steps = np.diff(sizes[doubtful])
    if not len(steps) or (steps > 0).all() or (sizes[doubtful] == 0).any() or labels[0].joint != "-":
        return signs
    if len({label.words for label in labels}) > 1 or (steps > 0).mean() > 0.5:
        return signs
    raise cells.error(
        texts[0], "and the numbers fall, so the hyphen may be a minus. Write 'Day -7' for minus 7, or 'Day 7' for plus."
    )
