"""What many public docstrings have in common is written once, here.

A docstring has a summary, a paragraph of its own arguments as ``name : type``, any paragraph that begins ``Returns``,
and an example. :func:`documented` makes that a NumPy docstring. It adds the headings, the shared arguments, a return
type that needs no more words, and the lines that make the objects that the example uses.
"""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")
_RETURNS = {"Axes": "matplotlib.axes.Axes", "Figure": "matplotlib.figure.Figure", "pm.Model": "pymc.Model"}
_RETURNS |= {"pd.DataFrame": "DataFrame", "Array": "ndarray", "Fit | Posterior": "Fit or Posterior"}
_RETURNS |= {"list[Curves]": "list of Curves", "Overview": "str", "Design": "bayes_rrt.bayes.Design"}
_BAND = "DataFrame, shape (n_times, 3)\n    ``estimate``, ``lower`` and ``upper``, indexed by time."
_STUDY = """DataFrame
    Each cell's ``estimate``, its Monte Carlo ``se`` and its ``replicates``, with any value ``printed`` in the paper."""
_RETURNS_BY_CALL = {
    **dict.fromkeys(("mean_band", "effect_band", "component_band"), _BAND),
    **dict.fromkeys(("table1", "table2", "robustness", "map_vs_bayes", "detection"), _STUDY),
    "variances": """DataFrame
    A row for each eigenvalue, and one for σ². ``scatter`` is the paper's estimate. ``variance`` is corrected for
    Theorem 1's factor, and estimates the variance among typical curves if those are Normal. Each has a ``…_lower`` and
    an ``…_upper``.""",
}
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
    The limits of detection. Values at or past one are censored there. Either may be None. For a table of several
    outcomes, a mapping gives each its own pair.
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
outcomes : pair, optional
    In the place of ``outcome``: the one at ``s``, and the one at ``t``.
s : array_like
    Times within the domain, for the rows. Those in ``t`` are for the columns.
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
TABLES = """censored : column name, optional
    True, 1 or "left" where the true value is at most the one given; -1 or "right" where it is at least that.
covariates : column name or list of them, optional
    Columns that have one value for each curve, on some or all of its rows. In a text file, one that is not all
    numbers is read as text.
error : column name, optional
    Of known standard errors. For several columns of values, this and ``censored`` are lists, or mappings by outcome.
outcome : column name, optional
    In a long table, it says which of several outcomes each row measures."""
_SETUPS = {
    "fit": ["fit = brt.ReducedRankT(2).fit(brt.datasets.elnino())"],
    "posterior": ["posterior = brt.ReducedRankT(2).sample(brt.datasets.elnino(), seed=1)"],
    "design": ["design = brt.ReducedRankT(2, knots=3).design(brt.datasets.elnino())"],
    "nested": ["nested = brt.ReducedRankT(3).fit(brt.datasets.activity())"],
    "by_sex": [
        'visits = brt.datasets.growth_frame().dropna(subset="hgt")',
        'curves = brt.Curves.from_frame(visits, "id", "age", "hgt", covariates="sex")',
        'by_sex = brt.ReducedRankT(2, mean="sex").fit(curves)',
    ],
    "X": ["from bayes_rrt.sklearn import RobustFPCA", "X = brt.datasets.elnino().values.reshape(61, 12)"],
    "studies": ["from bayes_rrt import studies"],
}
_SECTIONS = re.compile(r"(.*?)(?:\n\n((?:\w+ : |\*\*\w+\n).*?))?(?:\n\nReturns (.*))?", re.DOTALL)


def documented(own: str = "") -> Callable[[T], T]:
    """For a function, or a class and its methods. ``own`` describes arguments that mean something else there."""

    def complete(thing: Any) -> Any:
        members = vars(thing).values() if inspect.isclass(thing) else ()
        functions = filter(inspect.isfunction, (getattr(member, "__func__", member) for member in members))
        for call in (thing, *functions):
            text, prompt, example = inspect.cleandoc(call.__doc__ or "").partition("\n\n>>> ")
            if prompt:
                text = _completed(inspect.unwrap(call), shared, text) if inspect.isfunction(call) else text
                call.__doc__ = f"{text}\n\nExamples\n--------\n>>> {_with_setup(example)}"
        return thing

    shared = _entries(f"{_SHARED}{own}")
    return complete


def _with_setup(example: str) -> str:
    used = [name for name in _SETUPS if re.search(rf"(?<![\w.'\"]){name}\b", example) and f"{name} = " not in example]
    return "\n>>> ".join([*(line for name in used for line in _SETUPS[name]), example])


def _entries(text: str) -> dict[str, str]:
    return {entry.split()[0].lstrip("*"): entry for entry in re.split(r"\n(?=\S)", text.strip()) if entry}


def _completed(function: Any, shared: dict[str, str], text: str) -> str:
    sections: Any = _SECTIONS.fullmatch(text)
    summary, arguments, returns = sections.groups("")
    entries, kind = shared | _entries(arguments), function.__annotations__["return"]
    listed = "\n".join(entries[name] for name in inspect.signature(function).parameters if name not in ("self", "cls"))
    returns = returns or _RETURNS_BY_CALL.get(function.__name__) or _RETURNS.get(kind, kind)
    parameters = listed and f"\n\nParameters\n----------\n{listed}"
    return summary + parameters + (f"\n\nReturns\n-------\n{returns}" if kind != "None" else "")
