"""The command's flags."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any, NoReturn

from ..core.settings import DEFAULT_CAP, DEFAULT_NU, FAMILIES
from ..observation.problem import NOISES
from ..version import __version__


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
        setattr(
            namespace, self.dest, {**(earlier if isinstance(earlier, dict) else {}), name: value} if name else value
        )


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


def _add_pair_by_outcome(group: Any, name: str, ends: tuple[str, str]) -> None:
    options = {"action": _ByOutcome, "const": _optional, "nargs": 3, "metavar": ("OUTCOME", *ends)}
    group.add_argument(f"--{name}-of", dest=name, help="the same for one outcome; repeatable", **options)


def _add_reading(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group(
        "reading the file", "Name all three columns for a long table; --id or --time alone for a wide one."
    )
    group.add_argument("--id", metavar="C", action="append", help="column that names the curve; repeatable")
    group.add_argument("--subject", metavar="C", action="append", help="column that says whose curve it is; repeatable")
    group.add_argument("--time", metavar="C", action="append", help="column of times; repeat it for a date and a time")
    group.add_argument("--value", metavar="C", action="append", help="column of values; repeat it for several outcomes")
    group.add_argument("--outcome", metavar="C", help="column that says which outcome a row measures")
    beside = {
        "error": "known standard errors",
        "trials": "the trials behind each value",
        "exposure": "each count's exposure",
    }
    for name, what in beside.items():
        group.add_argument(f"--{name}", metavar="[OUTCOME=]C", action=_ByOutcome, const=str, help=f"column of {what}")
    group.add_argument(
        "--covariates", nargs="+", metavar="C", help="columns constant in a curve; default: the formula's"
    )
    group.add_argument(
        "--censored",
        metavar="[OUTCOME=]C",
        action=_ByOutcome,
        const=str,
        help="column with 1 for at most the value, and -1 for at least",
    )
    group.add_argument(
        "--limits", type=_optional, nargs=2, metavar=("LOW", "HIGH"), help="of detection; either may be none"
    )
    _add_pair_by_outcome(group, "limits", ("LOW", "HIGH"))
    group.add_argument(
        "--where", metavar="C=VALUE", action=_Pairs, help="keep only such rows; repeat it for more values or columns"
    )
    group.add_argument(
        "--time-labels",
        "--time-label",
        metavar="LABEL=TIME",
        action=_Pairs,
        const=_optional,
        help="the time of a named visit, or none to leave it out; repeatable",
    )
    group.add_argument("--origin", choices=["first"], help="count time from each curve's first observation")
    group.add_argument("--sheet", help="sheet of a workbook, file in a zip archive, or SAS data set")
    group.add_argument("--encoding", help="such as cp1250")
    group.add_argument(
        "--delimiter",
        type=lambda text: {"tab": "\t", r"\t": "\t", "space": " "}.get(text, text),
        help="one character, tab or space",
    )
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="decimal mark, . or ,")
    group.add_argument("--dayfirst", action="store_true", default=None, help="01/02/2024 is in February")
    group.add_argument(
        "--monthfirst", dest="dayfirst", action="store_false", default=None, help="01/02/2024 is in January"
    )
    group.add_argument(
        "--missing", action="append", default=[], metavar="TEXT", help="also marks a missing value; repeatable"
    )
    group.add_argument(
        "--not-missing", action="append", default=[], metavar="CODE", help="an SPSS missing code to keep"
    )
    group.add_argument("--columns", nargs="+", metavar="C", help="the only columns of a wide table to read")
    group.add_argument(
        "--header-rows",
        type=int,
        default=1,
        metavar="N",
        help="rows in the header (default 1); with 0, columns are 0, 1, …",
    )
    group.add_argument("--year", type=int, help="of the first date, where dates have none")
    group.add_argument(
        "--serial-dates", action="store_true", default=None, help="times are a spreadsheet's day numbers"
    )
    group.add_argument("--drop-duplicates", action="store_true", help="count rows with one id, time and value once")
    group.add_argument("--period", metavar="D|W", help="cut a long series, or that of each --id, into days or weeks")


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
    model = fit.add_argument_group(
        "the model",
        "--knots, --smoothing, --family, --transform and --noise also take OUTCOME=VALUE, once for each outcome.",
    )
    model.add_argument(
        "--components",
        "--n-components",
        type=_setting,
        default="auto",
        metavar="D",
        help="a number, a share of the variance such as 0.95, auto (default), bic, aic or cv",
    )
    model.add_argument(
        "--max-components",
        type=int,
        default=DEFAULT_CAP,
        metavar="D",
        help="cap of that search (default 10 an outcome)",
    )
    model.add_argument(
        "--nu", type=_setting, default=DEFAULT_NU, help="degrees of freedom, inf or auto; default: 1 for Normal values"
    )
    model.add_argument(
        "--family",
        action=_ByOutcome,
        const=str,
        choices=_ChoicesByOutcome(FAMILIES),
        default="normal",
        help="of the values",
    )
    model.add_argument(
        "--knots",
        action=_ByOutcome,
        const=_setting,
        default="auto",
        help="a count, positions with commas, or auto (default)",
    )
    model.add_argument("--degree", type=int, default=3, help="of the splines (default 3)")
    model.add_argument(
        "--domain", type=_setting, nargs=2, metavar=("START", "STOP"), help="default: the observed times"
    )
    _add_pair_by_outcome(model, "domain", ("START", "STOP"))
    model.add_argument("--periodic", action="store_true", help="the domain is one cycle")
    model.add_argument(
        "--smoothing",
        action=_ByOutcome,
        const=_setting,
        help="a number, several with commas, or auto; default: auto, or 0 with --knots",
    )
    model.add_argument("--tails", choices=["joint", "separate"], default="joint", help="one weight a curve, or two")
    model.add_argument("--mean", metavar="FORMULA", help="such as 'sex + constant(age)'")
    model.add_argument(
        "--over", type=_setting, nargs=2, metavar=("A", "B"), help="the times over which effects are summarised"
    )
    model.add_argument(
        "--transform", action=_ByOutcome, const=_optional, help="log, sqrt, logit, a Box-Cox power, or auto"
    )
    model.add_argument("--bounds", type=float, nargs=2, metavar=("LOW", "HIGH"), help="of the values, for logit")
    _add_pair_by_outcome(model, "bounds", ("LOW", "HIGH"))
    model.add_argument(
        "--noise", action=_ByOutcome, const=str, choices=_ChoicesByOutcome(NOISES), default="constant", help="over time"
    )
    model.add_argument("--robust-points", action="store_true", help="discount gross errors, not their whole curves")
    model.add_argument(
        "--reweight",
        action="store_true",
        help="keep outliers out of the mean and the components; with --bayes, its start",
    )
    model.add_argument("--max-iter", type=int, default=5000, metavar="N", help="of EM (default 5000)")
    bayes = fit.add_argument_group("full Bayes")
    bayes.add_argument("--bayes", action="store_true", help="sample the posterior with NUTS")
    bayes.add_argument("--bayes-reweighted", action="store_true", help="sample that of the reweighted estimator")
    bayes.add_argument("--draws", type=int, default=1000, help="for each chain (default 1000)")
    bayes.add_argument("--tune", type=int, default=500, help="for each chain (default 500)")
    bayes.add_argument("--chains", type=int, default=4, help="default 4")
    bayes.add_argument("--target-accept", type=float, default=0.9, metavar="P", help="default 0.9")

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

    for command in (fit, score):
        command.add_argument(
            "--reference",
            choices=["auto", "normal", "fitted"],
            default="auto",
            help="what p-values take typical curves to be like (default auto: as the training curves show)",
        )
        command.add_argument("--fdr", type=float, default=0.05, help="false-discovery rate of the flag (default 0.05)")
    for command in (fit, study):
        command.add_argument("--seed", type=int, default=0, help="default 0")
        command.add_argument(
            "--jobs", "--n-jobs", type=int, metavar="N", help="workers for replicates or folds; -1 for all cores"
        )
    fit.add_argument("--scheduler", metavar="ADDRESS", help="run cross-validation on this Dask cluster")
    return root
