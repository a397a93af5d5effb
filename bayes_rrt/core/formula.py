"""A formula's terms, as R expands them. Nothing in a formula is ever evaluated."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from ..errors import DataError

_NAME = r"`[^`]+`|[^\W\d][\w.]*"
_TOKEN = re.compile(
    rf"\s*(?:(?P<constant>constant\s*\()|(?P<function>C|factor|log|sqrt|square)\s*\(\s*(?P<argument>{_NAME})\s*\)"
    rf"|(?P<name>{_NAME})(?![\w.]|\s*\()|(?P<sign>[-+*:()]|1(?![\w.])))\s*"
)
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, ":": 3}
_MOST_CHARACTERS, _MOST_TERMS = 1000, 1000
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


Product = tuple[tuple[Variable, bool], ...]  # each variable, and whether it stands inside constant(…)
INTERCEPT: Product = ()


def interactions(left: list[Product], right: list[Product]) -> list[Product]:
    return [tuple(dict.fromkeys(first + second)) for first in left for second in right]


class Rules:
    """R's rules, under which a term is a set of variables."""

    def combine(self, operator: str, left: list[Product], right: list[Product]) -> list[Product]:
        if operator == "-":
            removed = set(map(frozenset, right))
            return [product for product in left if frozenset(product) not in removed]
        if operator != "+" and (INTERCEPT in left + right or not left or not right):
            raise DataError("mean= has a product with 1, or with brackets that leave no term. Write its terms out.")
        products = [] if operator == ":" else left + right
        products += [] if operator == "+" else interactions(left, right)
        distinct: dict[Any, Product] = {}
        for product in products:
            distinct.setdefault(frozenset(product), product)
        return list(distinct.values())

    def drops_reference(self, terms: Sequence[Term], term: Term, factor: Variable) -> bool:
        """A factor keeps all its levels, unless an earlier term contains the rest of this one."""
        rest = set(term.variables) - {factor}
        return not rest or any(rest <= set(other.variables) for other in terms[: terms.index(term)])


AS_IN_R = Rules()


@lru_cache(maxsize=64)
def parse(formula: str, rules: Rules = AS_IN_R) -> tuple[Term, ...]:
    """Main effects first. An interaction is constant if any of its variables is."""
    if len(formula) > _MOST_CHARACTERS:
        raise DataError("mean= is too long. Use fewer terms.")
    tokens = _tokens(formula)
    pending = [INTERCEPT, *([] if tokens[:1] == ["-"] else ["+"]), *tokens, "end"][::-1]
    try:
        products = _expression(pending, rules)
        if pending != ["end"]:
            raise SyntaxError
    except (SyntaxError, RecursionError):
        raise DataError(
            f"mean={formula!r} is not a complete formula: it lacks a name, an operator or a bracket. {_VOCABULARY}"
        ) from None
    if INTERCEPT not in products:
        raise DataError("mean= cannot remove the intercept, which is the mean curve. Leave out '- 1'.")
    terms: dict[Any, Term] = {}
    for product in filter(None, products):
        variables, constants = zip(*product, strict=True)
        term = Term(tuple(dict.fromkeys(variables)), any(constants))
        terms.setdefault((frozenset(variables), term.constant), term)
    return tuple(sorted(terms.values(), key=lambda term: len(term.variables)))


def _tokens(formula: str) -> list[str | Product]:
    text, position = formula.strip().removeprefix("~"), 0
    tokens: list[str | Product] = []
    brackets: list[bool] = []  # for each that is open, whether it belongs to constant(…)
    while position < len(text):
        if (token := _TOKEN.match(text, position)) is None:
            raise DataError(f"mean={formula!r} cannot be read from {text[position:].strip()!r} on. {_VOCABULARY}")
        position = token.end()
        if token["constant"] or token["sign"] == "(":
            brackets.append(bool(token["constant"]))
            tokens.append("(")
        elif token["sign"]:
            brackets = brackets[:-1] if token["sign"] == ")" else brackets
            tokens.append(INTERCEPT if token["sign"] == "1" else token["sign"])
        else:
            variable = Variable((token["name"] or token["argument"]).strip("`"), token["function"] or "")
            tokens.append(((variable, any(brackets)),))
    return tokens


def _expression(pending: list[Any], rules: Rules, above: int = 0) -> list[Product]:
    """Takes tokens from the end of ``pending``, for as long as its operators have a precedence ``above`` this."""
    left = _operand(pending, rules)
    while _PRECEDENCE.get(pending[-1], 0) > above:
        operator = pending.pop()
        right = _expression(pending, rules, _PRECEDENCE[operator])
        if operator in "*:" and len(left) * len(right) > _MOST_TERMS:
            raise DataError("mean= crosses too many covariates. Use fewer terms.")
        left = rules.combine(operator, left, right)
    return left


def _operand(pending: list[Any], rules: Rules) -> list[Product]:
    token = pending.pop()
    if isinstance(token, tuple):
        return [token]
    if token == "+":
        return _operand(pending, rules)
    if token == "(":
        inside = _expression(pending, rules)
        if pending.pop() == ")":
            return inside
    raise SyntaxError


def covariates_of(terms: Sequence[Term]) -> list[str]:
    return list(dict.fromkeys(variable.covariate for term in terms for variable in term.variables))


def covariates_in(formula: str | None) -> list[str]:
    return covariates_of(() if formula is None else parse(formula))
