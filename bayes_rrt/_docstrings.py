"""Arguments that mean the same in many public calls are described once, here.

A docstring lists only its own. :func:`documented` adds the rest, and a return type that needs no more words.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")
_RETURNS = {"Axes": "matplotlib.axes.Axes", "Figure": "matplotlib.figure.Figure", "pm.Model": "pymc.Model"}
_SHARED = """
ax : matplotlib.axes.Axes, optional
    Where to draw. New axes by default.
contrast : pair, optional
    Two of the term's levels or values (a, b), for the mean at a less the mean at b.
covariates : mapping, optional
    Values of covariates, such as ``{"sex": "female"}``. Those not named are averaged over the training curves.
curve_draws : int or "auto"
    How many draws a chain keep their per-curve weights, scores and log-likelihood in ``idata``. ``"auto"``
    keeps all that fit in 160 MB, and 0 keeps none.
curves : Curves, optional
    New curves, which are scored without a refit. The training curves by default.
derivative : int
    0 for the function itself, 1 for its slope in the curves' unit of time, and so on up to the degree.
exposure : column name, optional
    Of the time or the size over which each count was taken. For several columns of values, a list or a mapping.
fdr : float
    The false-discovery rate at which to flag.
k : int
    The component, counting from 0.
label : int
    How many of the outliers to name.
level : float
    The coverage, between 0 and 1.
limits : pair of numbers, optional
    The limits of detection. Values at or past one are censored there. Either may be None.
method : {"sandwich", "bootstrap"}
    The bootstrap refits to resamples of whole curves.
n_bootstrap : int
    The number of resamples.
n_jobs : int, optional
    joblib's workers, or -1 for all cores. The result does not depend on it.
origin : {"first"}, optional
    Counts time from each curve's first observation. Dates become durations.
outcome : optional
    Which outcome, if there are several.
s : array_like
    Times within the domain, for the rows.
scale : {"data", "model"}
    With a transform or a family: in the data's units, or on the scale of the transform or the link. For the mean,
    ``"average"`` gives the average over curves in the data's units.
seed : int
    Of the resamples.
simultaneous : bool
    Whether the band holds at all times of the domain at once, or at each time alone.
study : Study, optional
    How many replicates, and how to run them.
subject : column name, or list of them, optional
    Who or what each curve belongs to, such as the person whose day it is. It may be a part of ``id``.
t : array_like, shape (n_times,)
    Times within the domain, of the same kind as the curves'.
term : str
    As in the formula. Of a term with several effects, name one, as ``"diet[B]"``.
time_labels : mapping, optional
    The times of visits that have names, as in ``{"Screening": -14}``. None leaves a visit out.
trials : column name, optional
    Of the number of trials behind each binomial value. For several columns of values, a list or a mapping.
where : mapping, optional
    Keeps the rows that have these values, as in ``{"PARAMCD": "SYSBP", "MDV": 0}``. A list allows several
    values, and None stands for a blank.
X : array_like or DataFrame, shape (n_curves, n_features)
    A column for each time, with NaN where nothing was observed.
y : None
    Ignored.
"""
_SECTIONS = re.compile(r"(.*?)(?:\n\nParameters\n-+\n(.*?))?(\n\n(?:Returns|Examples)\n---.*)", re.DOTALL)


def documented(own: str = "") -> Callable[[T], T]:
    """For a function, or a class's methods. ``own`` describes arguments that mean something else there."""

    def complete(thing: Any) -> Any:
        for member in vars(thing).values() if inspect.isclass(thing) else [thing]:
            function = getattr(member, "__func__", member)
            if inspect.isfunction(function) and (found := _SECTIONS.fullmatch(inspect.getdoc(function) or "")):
                function.__doc__ = _completed(inspect.unwrap(function), shared, *found.groups(""))
        return thing

    shared = _entries(f"{_SHARED}{own}")
    return complete


def _entries(text: str) -> dict[str, str]:
    return {entry.split()[0].lstrip("*"): entry for entry in re.split(r"\n(?=\S)", text.strip()) if entry}


def _completed(function: Any, shared: dict[str, str], summary: str, arguments: str, rest: str) -> str:
    entries, returned = shared | _entries(arguments), function.__annotations__["return"]
    listed = "\n".join(entries[name] for name in inspect.signature(function).parameters if name not in ("self", "cls"))
    if not rest.startswith("\n\nReturns") and returned != "None":
        rest = f"\n\nReturns\n-------\n{_RETURNS.get(returned, returned)}{rest}"
    return summary + (listed and f"\n\nParameters\n----------\n{listed}") + rest
