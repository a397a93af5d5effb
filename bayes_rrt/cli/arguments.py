"""The command's flags."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from ..core.settings import DEFAULT_CAP, DEFAULT_NU, FAMILIES
from ..observation.problem import NOISES
from ..version import __version__

_DELIMITERS = {"tab": "\t", r"\t": "\t", "space": " "}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would stop working when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"bayes-rrt: error: {message}. See `{self.prog} --help`.\n")


def _setting(text: str) -> Any:
    """A number, a word, or several of them with commas between. The model checks it."""
    if "," in text:
        return [_setting(part.strip()) for part in text.split(",") if part.strip()]
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _optional(text: str) -> Any:
    return None if text.casefold() == "none" else _setting(text)


class _ByOutcome(argparse.Action):
    """VALUE is for every outcome. OUTCOME=VALUE, or an outcome before a pair, is for one, and may be repeated."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        if self.nargs == 3:
            name, value = values[0], [self.const(text) for text in values[1:]]
        else:
            name, _, text = values.rpartition("=")
            value = self.const(text)
        earlier = getattr(namespace, self.dest)
        if earlier != self.default and isinstance(earlier, dict) != bool(name):
            parser.error(f"give {self.dest} either once for all the outcomes or by outcome, not both")
        by_name = {**(earlier if isinstance(earlier, dict) else {}), name: value}
        setattr(namespace, self.dest, by_name if name else value)


class _Pairs(argparse.Action):
    """NAME=VALUE, repeated. With ``const`` a name has one value, read by that; without, it has a list of texts."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        name, equals, text = values.rpartition("=") if self.const else values.partition("=")
        if not equals:
            parser.error(f"{option_string} takes {self.metavar}, not {values!r}")
        pairs = getattr(namespace, self.dest) or {}
        setattr(namespace, self.dest, pairs | {name: self.const(text) if self.const else [*pairs.get(name, []), text]})


class _ChoicesByOutcome(list[str]):
    def __contains__(self, text: object) -> bool:
        return super().__contains__(str(text).rpartition("=")[2])


def _adder(group: Any) -> Callable[..., None]:
    """Adds flags to a group, from their spellings, their help and the name of their value."""

    def add(flags: str, help: str, metavar: Any = None, **options: Any) -> None:
        group.add_argument(*flags.split(), help=help, **options, **({"metavar": metavar} if metavar else {}))

    return add


def _add_pair(add: Callable[..., None], name: str, help: str, ends: tuple[str, str], read: Any) -> None:
    """For all the outcomes, and for one."""
    add(f"--{name}", help, ends, type=read, nargs=2)
    options = {"dest": name, "action": _ByOutcome, "const": _optional, "nargs": 3}
    add(f"--{name}-of", "the same for one outcome; repeatable", ("OUTCOME", *ends), **options)


def _add_reading(command: argparse.ArgumentParser) -> None:
    about = "Name all three columns for a long table; --id or --time alone for a wide one."
    add = _adder(command.add_argument_group("reading the file", about))
    repeatable, by_outcome = partial(add, action="append"), partial(add, action=_ByOutcome, const=str)
    repeatable("--id", "column that names the curve; repeatable", "C")
    repeatable("--subject", "column that says whose curve it is; repeatable", "C")
    repeatable("--time", "column of times; repeat it for a date and a time", "C")
    repeatable("--value", "column of values; repeat it for several outcomes", "C")
    add("--outcome", "column that says which outcome a row measures", "C")
    by_outcome("--error", "column of known standard errors", "[OUTCOME=]C")
    by_outcome("--trials", "column of the trials behind each value", "[OUTCOME=]C")
    by_outcome("--exposure", "column of each count's exposure", "[OUTCOME=]C")
    add("--covariates", "columns constant in a curve; default: the formula's", "C", nargs="+")
    by_outcome("--censored", "column with 1 for at most the value, and -1 for at least", "[OUTCOME=]C")
    _add_pair(add, "limits", "of detection; either may be none", ("LOW", "HIGH"), _optional)
    add("--where", "keep only such rows; repeat it for more values or columns", "C=VALUE", action=_Pairs)
    about = "the time of a named visit, or none to leave it out; repeatable"
    add("--time-labels --time-label", about, "LABEL=TIME", action=_Pairs, const=_optional)
    add("--origin", "count time from each curve's first observation", choices=["first"])
    add("--sheet", "sheet of a workbook, file in a zip archive, or SAS data set")
    add("--encoding", "such as cp1250")
    add("--delimiter", "one character, tab or space", type=lambda text: _DELIMITERS.get(text, text))
    add("--decimal", "decimal mark, . or ,", "MARK", choices=[".", ","])
    add("--dayfirst", "01/02/2024 is in February", action="store_true", default=None)
    add("--monthfirst", "01/02/2024 is in January", dest="dayfirst", action="store_false", default=None)
    repeatable("--missing", "also marks a missing value; repeatable", "TEXT", default=[])
    repeatable("--not-missing", "an SPSS missing code to keep", "CODE", default=[])
    add("--columns", "the only columns of a wide table to read", "C", nargs="+")
    add("--header-rows", "rows in the header (default 1); with 0, columns are 0, 1, …", "N", type=int, default=1)
    add("--year", "of the first date, where dates have none", type=int)
    add("--serial-dates", "times are a spreadsheet's day numbers", action="store_true", default=None)
    add("--drop-duplicates", "count rows with one id, time and value once", action="store_true")
    add("--period", "cut a long series, or that of each --id, into days or weeks", "D|W")


def _add_model(command: argparse.ArgumentParser) -> None:
    about = "--knots, --smoothing, --family, --transform and --noise also take OUTCOME=VALUE, once for each outcome."
    add = _adder(command.add_argument_group("the model", about))
    switch, by_outcome = partial(add, action="store_true"), partial(add, action=_ByOutcome)
    about = "a number, a share of the variance such as 0.95, auto (default), bic, aic or cv"
    add("--components --n-components", about, "D", type=_setting, default="auto")
    add("--max-components", "cap of that search (default 10 an outcome)", "D", type=int, default=DEFAULT_CAP)
    add("--nu", "degrees of freedom, inf or auto; default: 1 for Normal values", type=_setting, default=DEFAULT_NU)
    by_outcome("--family", "of the values", const=str, choices=_ChoicesByOutcome(FAMILIES), default="normal")
    by_outcome("--knots", "a count, positions with commas, or auto (default)", const=_setting, default="auto")
    add("--degree", "of the splines (default 3)", type=int, default=3)
    _add_pair(add, "domain", "default: the observed times", ("START", "STOP"), _setting)
    switch("--periodic", "the domain is one cycle")
    about = "a number, several with commas, or auto; default: auto, or 0 with --knots"
    by_outcome("--smoothing", about, const=_setting)
    add("--tails", "one weight a curve, or two", choices=["joint", "separate"], default="joint")
    add("--mean", "such as 'sex + constant(age)'", "FORMULA")
    add("--over", "the times over which effects are summarised", ("A", "B"), type=_setting, nargs=2)
    by_outcome("--transform", "log, sqrt, logit, a Box-Cox power, or auto", const=_optional)
    _add_pair(add, "bounds", "of the values, for logit", ("LOW", "HIGH"), float)
    by_outcome("--noise", "over time", const=str, choices=_ChoicesByOutcome(NOISES), default="constant")
    switch("--robust-points", "discount gross errors, not their whole curves")
    switch("--reweight", "keep outliers out of the mean and the components; with --bayes, its start")
    add("--max-iter", "of EM (default 5000)", "N", type=int, default=5000)
    add = _adder(command.add_argument_group("full Bayes"))
    add("--bayes", "sample the posterior with NUTS", action="store_true")
    add("--bayes-reweighted", "sample that of the reweighted estimator", action="store_true")
    add("--draws", "for each chain (default 1000)", type=int, default=1000)
    add("--tune", "for each chain (default 500)", type=int, default=500)
    add("--chains", "default 4", type=int, default=4)
    add("--target-accept", "default 0.9", "P", type=float, default=0.9)


def _add_output(command: argparse.ArgumentParser, what: str) -> None:
    command.add_argument("--out", type=Path, metavar="DIR", help=f"folder for {what}")
    command.add_argument("--overwrite", action="store_true", help="replace earlier results there")


def parser() -> argparse.ArgumentParser:
    root = _Parser(prog="bayes-rrt", description="Robust functional PCA and outlier detection for sparse curves.")
    root.add_argument("--version", action="version", version=f"bayes-rrt {__version__}")
    commands = root.add_subparsers(dest="command", required=True)

    fit = commands.add_parser("fit", help="fit curves and list the outlying ones")
    source = fit.add_mutually_exclusive_group(required=True)
    source.add_argument("file", nargs="?", type=Path, metavar="FILE", help="text, xlsx, Parquet, Stata, SAS or SPSS")
    source.add_argument("--example", choices=["pbc", "elnino"], help="use shipped data in place of a file")
    _add_output(fit, "the tables, the figure and the saved fit")
    _add_reading(fit)
    _add_model(fit)

    score = commands.add_parser("score", help="score new curves against a saved fit")
    score.add_argument("fit", type=Path, metavar="FIT", help="the fit.nc that `fit` saved, or its folder")
    score.add_argument("file", type=Path, metavar="FILE", help="new curves; the columns default to the fit's")
    _add_output(score, "the outlier table and the scores")
    score.add_argument("--drop-outside", action="store_true", help="leave out points outside the fit's domain")
    _add_reading(score)

    study = commands.add_parser("study", help="run a simulation study")
    study.add_argument("name", choices=["table1", "table2", "robustness", "map-vs-bayes", "detection"])
    study.add_argument("--replicates", type=int, metavar="N", help="default: the study's full size")
    study.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    _add_output(study, "the table, and the checkpoint from which an interrupted run resumes")

    for add in map(_adder, (fit, score)):
        about = "what p-values take typical curves to be like (default auto: as the training curves show)"
        add("--reference", about, choices=["auto", "normal", "fitted"], default="auto")
        add("--fdr", "false-discovery rate of the flag (default 0.05)", type=float, default=0.05)
    for add in map(_adder, (fit, study)):
        add("--seed", "default 0", type=int, default=0)
        add("--jobs --n-jobs", "workers for replicates or folds; -1 for all cores", "N", type=int)
    fit.add_argument("--scheduler", metavar="ADDRESS", help="run cross-validation on this Dask cluster")
    return root
