"""What each subcommand does."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from .. import studies
from .._display import Overview, plural, printable
from .._support import pd
from ..checks.finding import Findings
from ..core.formula import covariates_in
from ..data import datasets
from ..data.curves import Curves
from ..data.long_table import with_limits
from ..errors import DataError
from ..limits import check_probability
from ..model import ReducedRankT
from ..outliers.reference import MIN_CURVES
from ..reading.reader import read_curves
from ..results.assembly import load
from ..results.fit import Fit
from ..results.posterior import Posterior
from ..results.summaries import KINDS
from .output import staged, write_csv

_SCORE_FILES = ("outliers.csv", "scores.csv", "points.csv")
_FIT_FILES = (*_SCORE_FILES, "mean.csv", "components.csv", "overview.png", "fit.nc")
_LEVEL_FILES = ("between_scores.csv", "within_scores.csv", "between_outliers.csv", "within_outliers.csv")
_EFFECT_FILES = ("effects.csv", "summaries.csv", "tests.csv")


def _read(arguments: Namespace, *columns: Any) -> Curves:
    options: tuple[str, ...] = ("sheet", "encoding", "delimiter", "decimal", "dayfirst", "missing")
    options += ("columns", "header_rows", "year", "serial_dates", "period", "where", "time_labels", "origin")
    options += ("error", "trials", "exposure", "covariates", "censored", "limits", "outcome", "subject", "not_missing")
    id, time, value = columns
    value = value[0] if isinstance(value, list) and len(value) == 1 else value
    curves = read_curves(arguments.file, id, time, value, **{name: getattr(arguments, name) for name in options})
    return curves.drop_duplicates() if arguments.drop_duplicates else curves


@contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    if address is None:
        yield
        return
    import joblib

    try:
        from distributed import Client
    except ImportError:
        raise DataError("--scheduler needs Dask. Install bayes-rrt with its extra, [dask].") from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise DataError(f"No Dask scheduler answers at {address} ({error}). Check the address.") from None
    with client, joblib.parallel_config(backend="dask", n_jobs=-1):
        yield


def _write_curve_tables(
    result: Fit | Posterior, curves: Curves, outliers: pd.DataFrame, fdr: float, folder: Path
) -> None:
    write_csv(result.point_outliers(curves, fdr).set_index("id").rename_axis(curves.names.id), folder / "points.csv")
    write_csv(outliers, folder / "outliers.csv")
    write_csv(result.scores(curves).add_prefix("component_"), folder / "scores.csv")
    if result._estimate.share is not None and curves.subjects is not None:
        for level in (result.between, result.within):
            write_csv(level.scores(curves).add_prefix("component_"), folder / f"{level._name}_scores.csv")
            if result._problem.outcomes.noisy.all():
                write_csv(level.outliers(curves, fdr), folder / f"{level._name}_outliers.csv")


def _over_time(result: Fit | Posterior, table_of: Callable[..., pd.DataFrame]) -> pd.DataFrame:
    """Each outcome's table on its own grid, one below another."""
    tables = [table_of(result.grid(outcome=name), outcome=name) for name in result.curves.outcomes]
    for table, name in zip(tables, result._problem.outcomes.labels, strict=False):
        table.insert(0, "outcome", name)
    return pd.concat(tables).rename_axis(result.curves.names.time)


def _write_functions(result: Fit | Posterior, folder: Path) -> None:
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    def components(grid: Any, outcome: Any) -> pd.DataFrame:
        table = pd.DataFrame(index=grid)
        for k in range(result.n_components):
            band = result.component_band(k, grid, outcome=outcome).to_numpy()
            table[[f"component_{k}{end}" for end in ("", "_lower", "_upper")]] = band
        return table

    write_csv(_over_time(result, result.mean_band), folder / "mean.csv")
    write_csv(_over_time(result, components), folder / "components.csv")
    figure = result.plot.overview()
    figure.savefig(folder / "overview.png", dpi=110)
    plt.close(figure)


def _write_effects(result: Fit | Posterior, folder: Path) -> None:
    labels = result._terms.labels
    bands = [_over_time(result, partial(result.effect_band, name, simultaneous=True)) for name in labels]
    named = (band.assign(effect=name) for band, name in zip(bands, labels, strict=True))
    write_csv(pd.concat(named), folder / "effects.csv")


def _write_summaries(result: Fit | Posterior, over: Any, folder: Path) -> None:
    """On the model's scale and, with a transform, also in the data's units where an effect has a single size there."""
    rows, terms = [], result._terms
    for outcome, name, kind in product(result._problem.outcomes, terms.labels, KINDS):
        has_units = not outcome.transform._is_identity and terms.stands_alone(name)
        for scale in ("model", "data") if has_units else ("model",):
            row = result.effect_summary(name, kind, over, scale=scale, outcome=outcome.name)
            rows.append(row.assign(kind=kind, scale=scale, outcome=outcome.name))
    write_csv(pd.concat(rows).rename_axis("effect"), folder / "summaries.csv")


def _write_tests(fit: Fit, folder: Path) -> None:
    table = fit.test()
    table["p_value_constant"] = math.nan if fit._terms.constant.all() else fit.test(null="constant")["p_value"]
    for name in fit._problem.outcomes.labels:
        table[f"p_value_of_{name}"] = fit.test(outcome=name)["p_value"]
    write_csv(table, folder / "tests.csv")


def _announce(folder: Path | None, names: tuple[str, ...]) -> None:
    if folder is not None:
        print(f"\nWrote {', '.join(name for name in names if (folder / name).exists())} in {printable(folder)}")


def fit(arguments: Namespace) -> None:
    check_probability(arguments.fdr, "--fdr")
    settings = ["nu", "knots", "degree", "domain", "periodic", "smoothing", "tails", "max_components"]
    settings += ["noise", "robust_points", "mean", "transform", "bounds", "family"]
    model = ReducedRankT(arguments.components, **{name: getattr(arguments, name) for name in settings})
    arguments.covariates = arguments.covariates or covariates_in(model.mean)
    if arguments.over and (model.mean is None or arguments.out is None):
        raise DataError("--over is for the effects in summaries.csv. Give --mean and --out with it, or leave it out.")
    arguments.reweight |= arguments.bayes_reweighted
    files = _FIT_FILES if model.mean is None else (*_FIT_FILES, *_EFFECT_FILES)
    with staged(arguments.out, (*files, *_LEVEL_FILES), arguments.overwrite) as folder:
        if arguments.example:
            curves = with_limits(getattr(datasets, arguments.example)(), arguments.limits)
        else:
            curves = _read(arguments, arguments.id, arguments.time, arguments.value)
        with _cluster(arguments.scheduler):
            options = {name: getattr(arguments, name) for name in ("reweight", "seed", "max_iter")}
            start = model.fit(curves, n_jobs=arguments.jobs, **options)
        result: Fit | Posterior = start
        if arguments.bayes or arguments.bayes_reweighted:
            run = {name: getattr(arguments, name) for name in ("draws", "chains", "seed", "tune", "target_accept")}
            result = model.sample(curves, start=start, reweight=arguments.bayes_reweighted, **run)
        if folder is not None:
            table = result.outliers(fdr=arguments.fdr, reference=arguments.reference)
            _write_curve_tables(result, curves, table, arguments.fdr, folder)
            _write_functions(result, folder)
            if model.mean is not None:
                _write_tests(start, folder)
                _write_summaries(result, arguments.over, folder)
                _write_effects(result, folder)
            result.save(folder / "fit.nc")
    print(result.summary(fdr=arguments.fdr, reference=arguments.reference))
    if not arguments.reweight and len(curves) >= MIN_CURVES:
        print("\nLooking for outliers? Add --reweight, which also keeps them out of the mean and the components.")
    if isinstance(result, Posterior):
        print(f"\n{replace(result.diagnostics(), findings=Findings())}")  # the summary has shown those
    _announce(arguments.out, (*files, *_LEVEL_FILES))


def _read_like(training: Curves, arguments: Namespace) -> Curves:
    """Whatever is not given is as it was for the training curves."""
    id, time, value = arguments.id, arguments.time, arguments.value
    in_columns = bool(training._outcome_names) and training._outcome_column is None
    if not (id or time or value):
        id, time, value = *training.names[:2], list(training.outcomes) if in_columns else training.names.value
    if value is not None and not (isinstance(value, list) and len(value) > 1):
        arguments.outcome = arguments.outcome or training._outcome_column
    if arguments.error is None and training.errors is not None and not in_columns:
        arguments.error = training.error_name
    if training.subjects is not None and arguments.period is None:
        arguments.subject = arguments.subject or training.subjects.name
    arguments.trials = arguments.trials or training._size_names[0]
    arguments.exposure = arguments.exposure or training._size_names[1]
    arguments.censored = arguments.censored or training._censored_name
    arguments.limits = arguments.limits or training._limits
    where, time_labels, origin = training._reading or ((), (), None)
    arguments.where, arguments.origin = arguments.where or dict(where), arguments.origin or origin
    arguments.time_labels = dict(time_labels) | (arguments.time_labels or {})
    return _read(arguments, id, time, value)


def score(arguments: Namespace) -> None:
    with staged(arguments.out, (*_SCORE_FILES, *_LEVEL_FILES), arguments.overwrite) as folder:
        result = load(arguments.fit / "fit.nc" if arguments.fit.is_dir() else arguments.fit)
        arguments.covariates = arguments.covariates or covariates_in(result._problem.settings.mean)
        curves = _read_like(result.curves, arguments)
        if arguments.drop_outside:
            curves = result.within_domain(curves)
        table = result.outliers(curves, arguments.fdr, reference=arguments.reference)
        if folder is not None:
            _write_curve_tables(result, curves, table, arguments.fdr, folder)
    flagged = int(table["outlier"].sum())
    facts = result._flag_facts(table, arguments.fdr, arguments.reference)
    shown = table.filter(["n_obs", "weight", "distance", "p_value", "q_value", "outlier", "reason", "outcome"])
    tables = [("Most outlying curves", shown.head(max(20, flagged))), *result._level_tables(arguments.fdr, curves)]
    print(Overview.of(f"Scored {plural(len(curves), 'curve')}", facts, tables))
    _announce(arguments.out, (*_SCORE_FILES, *_LEVEL_FILES))


def _cell(row: pd.Series) -> str:
    digits = 1 if "%" in row["measure"] or row["measure"].startswith("d =") else 3
    printed = "" if math.isnan(row.get("printed", math.nan)) else f" [{row['printed']:.{digits}f}]"
    return f"{row['estimate']:.{digits}f} ±{row['se']:.{digits}f}{printed}"


def study(arguments: Namespace) -> None:
    name = arguments.name
    with staged(arguments.out, [f"{name}.csv"], arguments.overwrite) as folder, _cluster(arguments.scheduler):
        checkpoint = None if folder is None else arguments.out / f"{name}-seed{arguments.seed}.checkpoint.jsonl"
        jobs = -1 if arguments.jobs is None else arguments.jobs
        plan = studies.Study(replicates=arguments.replicates, seed=arguments.seed, n_jobs=jobs, checkpoint=checkpoint)
        table = getattr(studies, name.replace("-", "_"))(plan)
        if folder is not None:
            write_csv(table, folder / f"{name}.csv")
    if checkpoint is not None:
        checkpoint.unlink()
    *outer, last = table.index.names
    cells = table.reset_index().assign(cell=lambda rows: rows.apply(_cell, axis=1))
    print(f"Estimate ± Monte Carlo standard error{' [as printed in the paper]' if 'printed' in table else ''}")
    for _, part in cells.groupby("design" if "design" in outer else lambda _: 0, sort=False):
        wide = part.pivot(index=outer, columns=last, values="cell")[part[last].unique()]
        print(f"\n{wide.fillna('').to_string()}")
    _announce(arguments.out, (f"{name}.csv",))


COMMANDS = {"fit": fit, "score": score, "study": study}
