"""A formula's terms. Nothing in a formula is ever evaluated.

Every name and call is replaced by a placeholder first, so the library that expands the operators sees nothing else.
"""

from __future__ import annotations

import math
import re
from functools import lru_cache
from typing import Any, NamedTuple

from ..errors import DataError

_NAME = r"`[^`]+`|[^\W\d][\w.]*"
_TOKEN = re.compile(
    rf"\s*(?:(?P<constant>constant\s*\()|(?P<function>C|factor|log|sqrt|square)\s*\(\s*(?P<argument>{_NAME})\s*\)"
    rf"|(?P<name>{_NAME})(?![\w.]|\s*\()|(?P<sign>[-+*:()]|1(?![\w.])))\s*"
)
_MOST_CHARACTERS, _MOST_PRODUCTS, _MOST_TERMS = 1000, 24, 1000
_VOCABULARY = (
    "A formula may hold the covariates' names (in backticks if they have spaces), + - * : and brackets, constant(…), "
    "and C(), log(), sqrt() or square() of one name. Compute anything else as a column of its own."
)


class Variable(NamedTuple):
    covariate: str
    function: str = ""

    @property
    def name(self) -> str:
        return f"{self.function}({self.covariate})" if self.function else self.covariate


class Term(NamedTuple):
    variables: tuple[Variable, ...]
    constant: bool  # whether its effect is the same at all times

    @property
    def name(self) -> str:
        product = ":".join(variable.name for variable in self.variables)
        return f"constant({product})" if self.constant else product


@lru_cache(maxsize=64)
def parse(formula: str) -> tuple[Term, ...]:
    """Main effects first. An interaction is constant if any of its variables is."""
    from formulae import model_description

    if len(formula) > _MOST_CHARACTERS or formula.count("*") + formula.count(":") > _MOST_PRODUCTS:
        raise DataError("mean= is too long. Use fewer terms.")
    text, meanings = _placeholders(formula)
    if _most_terms(text) > _MOST_TERMS:
        raise DataError("mean= crosses too many covariates. Use fewer terms.")
    try:
        expanded = model_description(text).terms
    except Exception:  # the library has a class for each stage
        raise DataError(f"mean={formula!r} is not a complete formula. {_VOCABULARY}") from None
    products = [getattr(term, "components", None) for term in expanded]
    if None not in products:
        raise DataError("mean= cannot remove the intercept, which is the mean curve. Leave out '- 1'.")
    terms: dict[Any, Term] = {}
    for product in filter(None, products):
        variables, constants = zip(*(meanings[part.name] for part in product), strict=True)
        term = Term(tuple(dict.fromkeys(variables)), any(constants))
        terms.setdefault((frozenset(variables), term.constant), term)
    return tuple(sorted(terms.values(), key=lambda term: len(term.variables)))


def _placeholders(formula: str) -> tuple[str, dict[str, tuple[Variable, bool]]]:
    """The formula with a placeholder for each variable, and for each its variable and whether that is constant."""
    text, position = formula.strip().removeprefix("~"), 0
    parts: list[str] = []
    brackets: list[bool] = []  # for each that is open, whether it belongs to constant(…)
    names: dict[tuple[Variable, bool], str] = {}
    while position < len(text):
        if (token := _TOKEN.match(text, position)) is None:
            raise DataError(f"mean={formula!r} cannot be read from {text[position:].strip()!r} on. {_VOCABULARY}")
        position = token.end()
        if token["constant"] or token["sign"] == "(":
            brackets.append(bool(token["constant"]))
            parts.append("(")
        elif token["sign"]:
            brackets = brackets[:-1] if token["sign"] == ")" else brackets
            parts.append(token["sign"])
        else:
            variable = Variable((token["name"] or token["argument"]).strip("`"), token["function"] or "")
            parts.append(names.setdefault((variable, any(brackets)), f"v{len(names)}"))
    if re.search(r"[\d)] [v1(]", " ".join(parts)) or parts.count("(") != parts.count(")"):
        raise DataError(f"mean={formula!r} lacks an operator or a bracket. {_VOCABULARY}")
    return " ".join(parts), {name: meaning for meaning, name in names.items()}


def _most_terms(text: str) -> int:
    """How many terms the formula could expand to, found without expanding it."""

    def count(flat: str) -> int:
        total = 0
        for summand in re.split("[-+]", flat):
            factors = [math.prod(map(int, re.findall(r"\d+", factor))) for factor in summand.split("*")]
            total += math.prod(factor + 1 for factor in factors) - 1
        return total

    text = re.sub(r"v\d+", "1", text)
    while inner := re.search(r"\(([^()]*)\)", text):
        text = f"{text[: inner.start()]} {count(inner[1])} {text[inner.end() :]}"
    return count(text)


def covariates_in(formula: str | None) -> list[str]:
    terms = () if formula is None else parse(formula)
    return list(dict.fromkeys(variable.covariate for term in terms for variable in term.variables))
