"""From covariates to the columns that the kernels take, and back to the effects that the user asked for.

The user's columns are in treatment coding. Ours are centred, cleared of the terms that they contain, and of unit
variance, so that neither a covariate's units nor the reference level can reach the smoothing or the priors.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._display import listing
from .._support import Array, pd
from ..data.curves import Curves
from ..errors import DataError
from .formula import AS_IN_R, Rules, Term, Variable, covariates_of, parse

MAX_EFFECTS = 30
_FUNCTIONS: dict[str, Any] = {"": np.asarray, "log": np.log, "sqrt": np.sqrt, "square": np.square}
_COLLINEAR = 1e-7  # of a column's own spread
Table = Mapping[str, Array]  # each covariate's values, by curve


@dataclass(frozen=True, eq=False)
class Terms:
    terms: tuple[Term, ...]
    levels: dict[Variable, list[Any]]  # of each factor, the reference first
    training: Table
    smoothing: Array | None = None  # (q,): α of each of our columns, once learned; until then, the mean's
    rules: Rules = AS_IN_R

    @classmethod
    def of(cls, formula: str, curves: Curves, rules: Rules = AS_IN_R) -> Terms:
        terms = parse(formula, rules)
        training = _table(curves, covariates_of(terms))
        levels = {}
        for variable in {variable for term in terms for variable in term.variables}:
            column = curves._covariates[variable.covariate]
            if variable.function in ("C", "factor") or column.dtype.kind not in "iuf":
                levels[variable] = _levels(variable, column)
        found = cls(terms, levels, training, rules=rules)
        if len(found.labels) > min(MAX_EFFECTS, len(curves) - 2):
            raise DataError(
                f"mean= has {len(found.labels)} effects, too many for {len(curves)} curves or over the limit of "
                f"{MAX_EFFECTS}. Use fewer terms, or merge rare levels."
            )
        return found

    @cached_property
    def _recipes(self) -> list[tuple[int, tuple[tuple[Variable, Any], ...]]]:
        """For each column, its term and its variables. A factor has its level, and a number None."""
        recipes = []
        for index, term in enumerate(self.terms):
            first = {v: self.rules.drops_reference(self.terms, term, v) for v in term.variables}
            choices = [self.levels[v][first[v] :] if v in self.levels else [None] for v in term.variables]
            for levels in itertools.islice(itertools.product(*choices), 10 * MAX_EFFECTS):
                recipes.append((index, tuple(zip(term.variables, levels, strict=True))))
        return recipes

    @cached_property
    def labels(self) -> list[str]:
        return [
            ":".join(v.name if level is None else f"{v.name}[{level}]" for v, level in parts)
            for _, parts in self._recipes
        ]

    @cached_property
    def owners(self) -> Array:
        """(q,): each column's term."""
        return np.array([index for index, _ in self._recipes])

    @cached_property
    def constant(self) -> Array:
        return np.array([self.terms[index].constant for index in self.owners])

    def _raw(self, table: Table) -> Array:
        variables = {variable for term in self.terms for variable in term.variables}
        values = {variable: self._values(variable, table[variable.covariate]) for variable in variables}
        columns = [
            np.prod([values[v] if level is None else values[v] == self.levels[v].index(level) for v, level in parts], 0)
            for _, parts in self._recipes
        ]
        return np.column_stack(columns).astype(float)

    def _values(self, variable: Variable, column: Array) -> Array:
        """Numbers, or a factor's codes. Levels match as text, since a file does not say what type they have."""
        if variable in self.levels:
            known = {_text(level): code for code, level in enumerate(self.levels[variable])}
            codes, seen = pd.factorize(column, use_na_sentinel=False)
            if unseen := [level for level in seen.tolist() if _text(level) not in known]:
                raise DataError(
                    f"The covariate {variable.covariate!r} has the level {listing(unseen)}, which the training curves "
                    f"lack. Their levels are {listing(self.levels[variable], 20)}: use one of those, or refit."
                )
            return np.array([known[_text(level)] for level in seen.tolist()])[codes]
        try:
            with np.errstate(all="ignore"):
                numbers = _FUNCTIONS[variable.function](column.astype(float))
        except (TypeError, ValueError):
            raise DataError(f"The covariate {variable.covariate!r} must hold numbers, as it did in the fit.") from None
        if not (usable := np.abs(numbers) < 1e100).all():
            raise DataError(f"{variable.name} is undefined or too large at {column[~usable][0]}. Correct that value.")
        return numbers

    @cached_property
    def _standardiser(self) -> tuple[Array, Array]:
        """Our columns are (the user's − center) @ matrix."""
        raw = self._raw(self.training)
        center = raw.mean(axis=0)
        raw = raw - center
        spread = raw.std(axis=0)
        spread[spread <= 1e-13 * np.abs(center)] = np.inf
        self._check_rank(raw / spread)
        matrix = np.diag(1 / spread)
        for index, term in enumerate(self.terms):
            # A term that is constant cannot stand in for part of one that varies.
            contained = [set(t.variables) < set(term.variables) and t.constant <= term.constant for t in self.terms]
            own, lower = self.owners == index, np.array(contained)[self.owners]
            if lower.any():
                matrix[:, own] -= matrix[:, lower] @ np.linalg.lstsq(raw @ matrix[:, lower], raw @ matrix[:, own])[0]
            columns = raw @ matrix[:, own]
            matrix[:, own] = matrix[:, own] @ np.linalg.inv(np.linalg.cholesky(columns.T @ columns / len(raw))).T
        return center, matrix

    def _check_rank(self, columns: Array) -> None:
        triangle = np.asarray(np.linalg.qr(columns / np.sqrt(len(columns)), mode="r"))
        if not len(lost := np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR)):
            return
        k = lost[0]
        if not columns[:, k].any():
            raise DataError(f"{self.labels[k]} is the same for every curve, so it has no effect. Drop its term.")
        amounts = np.linalg.lstsq(columns[:, :k], columns[:, k])[0]
        others = [self.labels[j] for j in np.flatnonzero(np.abs(amounts) > 1e-4)]
        evidence = f"{self.labels[k]} is collinear with {listing(others)}, so their effects cannot be told apart."
        cure = "Drop one of the terms, merge levels that leave a cell empty, or write a * b for a:b."
        raise DataError(f"{evidence} {cure}")

    def _standardised(self, table: Table) -> Array:
        center, matrix = self._standardiser
        return (self._raw(table) - center) @ matrix

    def columns(self, curves: Curves) -> Array:
        """(curves, q)."""
        return self._standardised(_table(curves, list(self.training)))

    def at(self, covariates: Any) -> Array:
        """(q,): our columns at these values, averaged over the training curves' other covariates."""
        if not hasattr(covariates, "keys"):
            raise DataError(f"covariates= takes a mapping such as {{'sex': 'female'}}, not {covariates!r}.")
        table = dict(self.training)
        for name, value in dict(covariates).items():
            if name not in table:
                raise DataError(f"mean= has no covariate {name!r}. It has {listing(list(table), 20)}.")
            if not pd.api.types.is_scalar(value):
                raise DataError(f"Give one value for the covariate {name!r}, not {value!r}.")
            table[name] = np.full(len(table[name]), value, dtype=object)
        return self._standardised(table).mean(axis=0)

    def typical_values(self, covariate: str) -> list[Any]:
        """A factor's levels, the values of a number that has few, or else its 10%, 50% and 90% points."""
        if covariate not in self.training:
            raise DataError(f"mean= has no covariate {covariate!r}. It has {listing(list(self.training), 20)}.")
        for variable, levels in self.levels.items():
            if variable.covariate == covariate:
                return levels
        values = self.training[covariate].astype(float)
        return (np.unique(values) if len(np.unique(values)) <= 5 else np.quantile(values, [0.1, 0.5, 0.9])).tolist()

    @property
    def effects(self) -> Array:
        """(q, q): row k takes our coefficients to the effect of the user's column k."""
        return self._standardiser[1]

    def find(self, name: Any) -> list[int]:
        """The columns of the term, or the one column, that has this name."""
        for index, term in enumerate(self.terms):
            spellings = [term.name, term._replace(constant=False).name, ":".join(v.covariate for v in term.variables)]
            if _factors(name) in map(_factors, spellings):
                return np.flatnonzero(self.owners == index).tolist()
        if name in self.labels:
            return [self.labels.index(name)]
        if len(alike := [k for k, label in enumerate(self.labels) if _factors(label) == _factors(name)]) == 1:
            return alike
        raise DataError(f"There is no term {name!r}. The terms are {listing([term.name for term in self.terms], 20)}.")

    def contrast(self, name: Any, between: Any, covariates: Any) -> Array:
        """(q,): takes our coefficients to a term's effect, or to the difference between two of its values."""
        columns = self.find(name)
        variables = self.terms[self.owners[columns[0]]].variables
        if between is None and covariates is None and len(columns) == 1:
            return self.effects[columns[0]]
        if between is None and len(columns) > 1:
            raise DataError(
                f"The term {name!r} has several effects. Name one of {listing([self.labels[k] for k in columns], 20)}, "
                "or give contrast=(a, b) for the difference between two levels."
            )
        if len(variables) > 1 or not isinstance(between, tuple | list) or len(between) != 2:
            raise DataError("contrast= is a pair of values of one covariate, and covariates= goes with it.")
        first, second = (self.at({**(covariates or {}), variables[0].covariate: value}) for value in between)
        return first - second

    def stands_alone(self, name: Any) -> bool:
        """Whether the term has one covariate, which no other term has."""
        own = {variable.covariate for variable in self.terms[self.owners[self.find(name)[0]]].variables}
        return len(own) == 1 == sum(any(v.covariate in own for v in term.variables) for term in self.terms)

    def sides(self, name: Any, between: Any, covariates: Any) -> tuple[Array, Array, float]:
        """Our columns at two points whose means differ by the :meth:`contrast` times the number that comes last.

        Without ``between``, the points are a level and the reference, or a number's averages above and below its mean.
        """
        contrast = self.contrast(name, between, covariates)
        k = self.find(name)[0]
        if between is not None:
            second = self.at({**(covariates or {}), self.terms[self.owners[k]].variables[0].covariate: between[1]})
            return second + contrast, second, 1.0
        if not self.stands_alone(name):
            raise DataError(
                f"The term {name!r} has several covariates, or shares one, so its effect in the data's units depends "
                "on their values. Name one covariate and give contrast=(a, b), or use scale='model'."
            )
        center, column = self._standardiser[0], self._raw(self.training)[:, k]
        at_zero = -(center * (self.owners == self.owners[k])) @ self.effects
        high, low = column[column > center[k]].mean(), column[column <= center[k]].mean()
        return at_zero + high * contrast, at_zero + low * contrast, high - low


def leverages(columns: Array) -> Array:
    """Each curve's share in the mean that is fitted at its own covariates."""
    return np.sum(np.linalg.qr(np.column_stack([np.ones(len(columns)), columns]))[0] ** 2, axis=1)


def satterthwaite_df(columns: Array, contrasts: Array) -> float:
    """Behind the sandwich covariance of ``contrasts`` (k, 1 + q) of the mean and the effects. A small group leaves few.

    With several, they are those of the Wishart distribution that has the same total variance.
    """
    (n, q), k = columns.shape, len(contrasts)
    shares = np.linalg.qr((contrasts @ np.linalg.pinv(np.column_stack([np.ones(n), columns]))).T)[0]
    return max(k * (k + 1) / 2 / np.sum(np.sum(shares**2, axis=1) ** 2) * (n - 1 - q) / n, 1.0)


def _factors(name: Any) -> tuple[bool, list[str]]:
    """What a term's name says, whatever its spaces and the order of its variables."""
    constant = re.fullmatch(r"constant\((.*)\)", text := str(name).replace(" ", ""))
    return bool(constant), sorted((constant[1] if constant else text).split(":"))


def _text(level: Any) -> str:
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def _table(curves: Curves, names: list[str]) -> Table:
    have = [] if curves._covariates is None else list(curves._covariates)
    if absent := [name for name in names if name not in have]:
        evidence = f"mean= needs the covariate {listing(absent)}, but the curves have {listing(have, 20) or 'none'}."
        cure = "Name it in covariates= when you make them."
        raise DataError(f"{evidence} {cure}")
    return {name: curves._covariates[name].to_numpy() for name in names}


def _levels(variable: Variable, column: pd.Series) -> list[Any]:
    """In a categorical's own order, and otherwise sorted."""
    if variable.function not in ("", "C", "factor") or (column.dtype.kind in "Mm" and not variable.function):
        raise DataError(f"{variable.name} needs numbers, but {variable.covariate!r} holds {column.dtype}. Convert it.")
    try:
        levels = column.drop_duplicates().sort_values().tolist()
    except TypeError:  # of kinds that do not compare
        levels = sorted(column.drop_duplicates(), key=str)
    if len(levels) > MAX_EFFECTS:
        cure = "If it is a number, convert its text; otherwise merge levels."
        raise DataError(f"{variable.name} has {len(levels)} levels, such as {listing(levels[-3:])}. {cure}")
    if len(levels) == 1:
        raise DataError(f"{variable.name} is {levels[0]!r} for every curve, so it has no effect to find. Drop it.")
    return levels
