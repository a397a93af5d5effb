"""Times written with words around them: ``Day -14``, ``24h``, ``hba1c_12``, Baseline, or R's ``X.7``."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support import pd
from .cells import Cells, Spelling, parse_numbers
from .timeaxis import MONTHS, SECONDS

_NUMBER = re.compile(r"\d+(?:[.,]\d+)?")
_ARM = re.compile(r"_arm_\d+$")  # REDCap ends the name of each event so
_RESHAPED = re.compile(r"(.*[^\W\d_])([1-9]\d*)\.\d+")  # R names the column of cd4 at time 12 cd4.12
_BASELINE = re.compile(r"(?<![^\W\d_])(base ?line|bl)(?![^\W\d_])", re.IGNORECASE)
_SHORT = dict(
    zip(SECONDS | MONTHS, ("s sec secs", "min mins", "h hr hrs", "d", "w wk wks", "mo", "y yr yrs"), strict=True)
)
_NAMES = {word: name for name, short in _SHORT.items() for word in (*short.split(), name.removesuffix("s"), name)}
_UNITS = [{word: sizes[name] for word, name in _NAMES.items() if name in sizes} for sizes in (SECONDS, MONTHS)]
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

    @property
    def parts(self) -> tuple[str, str]:
        """The name of what was measured, and the unit of time. Either may be empty."""
        words = re.findall(r"[^\W_]+", self.words)
        beside = len(words) - len(re.findall(r"[^\W_]+", self.after))
        if beside < len(words) and words[beside] in _NAMES:
            unit = words.pop(beside)
        elif beside and words[beside - 1] in _NAMES and (len(words) == 1 or len(words[beside - 1]) > 1):
            unit = words.pop(beside - 1)  # the d of vit_d_3 is no day
        else:
            unit = ""
        return " ".join(words), unit


def labels_of(texts: Sequence[str]) -> dict[str, Label]:
    """Of a label's numbers, the time is the one that varies among the labels. A label with two such is left out."""
    numbers = {text: list(_NUMBER.finditer(plain)) for text, plain in _plain(texts).items()}

    def slot(text: str, number: re.Match[str]) -> tuple[str, int]:
        return _NUMBER.sub("#", number.string[: number.start()]).casefold(), len(numbers[text])

    seen = defaultdict(set)
    for text, own in numbers.items():
        for number in own:
            seen[slot(text, number)].add(number[0])
    labels = {}
    for text, own in numbers.items():
        varying = [number for number in own if len(seen[slot(text, number)]) > 1] or own[-1:]
        if len({number[0] for number in varying}) == 1 and (len(own) == 1 or re.search(r"[^\W\d_]", text)):
            first = varying[0]
            before = first.string[: first.start()].rstrip(" _.+-−–")
            joint, after = first.string[len(before) : first.start()], first.string[first.end() :]
            after = (after.replace(first[0], "") if len(varying) > 1 else after).lstrip(" _.")
            if (before or after) and len(first[0].split(".")[0]) < 10:
                labels[text] = Label(before, joint, first[0], after)
    return labels


def _plain(texts: Sequence[str]) -> dict[str, str]:
    plain = {text: text for text in texts if not re.search("[<>≤≥]", text)}
    plain |= {text: short for text in plain if _NUMBER.search(short := _ARM.sub("", text))}
    reshaped = {text: found.groups() for text in plain if (found := _RESHAPED.fullmatch(text))}
    if len(reshaped) > 1 and len(stems := set(reshaped.values())) == 1:
        word = stems.pop()[0].casefold()
        plain |= {} if word in ("x", "t") or word in _NAMES else {text: text.replace(".", "_") for text in reshaped}
    return plain


def baselines(texts: Sequence[str]) -> list[str]:
    joined = "\n".join(texts).casefold()
    return [text for text in texts if _BASELINE.search(text)] if "base" in joined or "bl" in joined else []


def is_baseline_of(text: str, visits: Sequence[str]) -> bool:
    """Its other words are those of the numbered visits: hba1c_baseline goes with hba1c_3, and age_baseline does not."""

    def words(label: str) -> set[str]:
        return set(re.findall(r"[^\W\d_]+|\d+", _ARM.sub("", label).casefold()))

    shared = set.intersection(*map(words, visits)) if visits else set()
    return words(_BASELINE.sub(" ", text)) <= shared | {"visit", "0"}


def name_them(cells: Cells, texts: list[str]) -> str:
    """The cure for labels that say no time."""
    entries = ", ".join(f"{text[:60]!r}: TIME" for text in texts[:10])
    return f"Correct it, or give such labels their times with time_labels={{{entries}}}."


def parse_labels(cells: Cells, texts: list[str], spelling: Spelling) -> tuple[dict[str, Any], str]:
    """Numbers, and the unit or other words that they share. Mixed units become durations, or with years, months."""
    found = labels_of(texts) | {text: Label("", "", "0", "") for text in texts if re.fullmatch("0+", text)}
    if unread := [text for text in texts if text not in found]:
        raise cells.error(unread[0], f"which has no number like the other times. {name_them(cells, unread)}")
    labels = [found[text] for text in texts]
    digits = Cells([label.number for label in labels], lambda i: cells.place(list(cells.texts).index(texts[i])))
    sizes = parse_numbers(digits, Spelling(spelling.decimal))
    numbers = sizes * _signs(cells, texts, labels, sizes)
    parts = [label.parts for label in labels]
    used = [own for own, number in zip(parts, numbers, strict=True) if any(own) or number]
    stem, unit = used[0] if used else ("", "")
    if len(set(used)) < 2:
        return dict(zip(texts, numbers, strict=True)), _NAMES.get(unit, stem)
    for units in _UNITS:
        if len({stem for stem, _ in used}) == 1 and all(unit in units for _, unit in used):
            factors = np.array([units.get(unit, 0) for _, unit in parts])
            if len({units[unit] for _, unit in used}) == 1:
                return dict(zip(texts, numbers, strict=True)), _NAMES[unit]
            if np.abs(numbers * factors).max() > _MOST_SECONDS:
                break
            if units is _UNITS[0]:
                return dict(zip(texts, pd.to_timedelta(numbers * factors, unit="s"), strict=True)), ""
            return dict(zip(texts, numbers * factors, strict=True)), "months"
    usual = Counter(used).most_common(1)[0][0]
    others = [text for text, own in zip(texts, parts, strict=True) if own != usual and own in used]
    raise cells.error(
        others[0], f"which is not in the unit of {texts[parts.index(usual)]!r}. {name_them(cells, others)}"
    )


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
