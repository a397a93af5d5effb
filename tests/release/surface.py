"""What a released program can rely on, as plain data.

A release is pinned by running this module with that release installed, and is never pinned again:

    python -m tests.release.surface tests/fixtures/release-COMMIT.json

Entries are only ever added here, so that each earlier record is a part of today's.
"""

import argparse
import contextlib
import functools
import importlib
import inspect
import io
import json
import math
import sys
import tempfile
import warnings
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_rrt as brt
from bayes_rrt.cli import main
from bayes_rrt.cli.arguments import parser

MODULES = ("bayes_rrt", "bayes_rrt.datasets", "bayes_rrt.studies", "bayes_rrt.bayes", "bayes_rrt.sklearn")
EXPLICIT_FITS = {  # data, settings
    "cauchy": ("elnino", {"n_components": 3, "knots": 4}),
    "normal": ("pbc", {"n_components": 2, "knots": 3, "nu": math.inf, "smoothing": 0}),
    "placed knots": ("pbc", {"n_components": 2, "knots": [1, 3, 7], "nu": 4, "degree": 2, "domain": (0, 15)}),
    "lines": ("pbc", {"n_components": 2, "knots": 0, "degree": 1}),
    "penalised": ("pbc", {"n_components": 2, "knots": 8, "smoothing": 30.0}),
    "unequal penalties": ("elnino", {"n_components": 2, "knots": 6, "smoothing": [0.1, 1.0, 3.0]}),
    "separate": ("elnino", {"n_components": 2, "knots": 3, "tails": "separate", "nu": 3}),
    "periodic": ("elnino", {"n_components": 2, "knots": 5, "periodic": True, "domain": (1, 13)}),
    "covariates": ("growth", {"n_components": 2, "knots": 4, "mean": "sex + constant(ga)"}),
    "penalised covariates": ("growth", {"n_components": 2, "knots": 6, "smoothing": 0.01, "mean": "sex * ga"}),
    "errors": ("growth with errors", {"n_components": 2, "knots": 4}),
    "varying noise": ("pbc", {"n_components": 2, "knots": 3, "noise": "varying"}),
    "robust points": ("growth with slips", {"n_components": 2, "knots": 4, "robust_points": True}),
    "log": ("bilirubin", {"n_components": 2, "knots": 3, "transform": "log"}),
    "power": ("bilirubin", {"n_components": 2, "knots": 6, "smoothing": 30.0, "transform": -0.25, "mean": "sex"}),
    "logit": ("elnino", {"n_components": 2, "knots": 3, "transform": "logit", "bounds": (15, 35)}),
    "limits": ("bilirubin with limits", {"n_components": 2, "knots": 2, "transform": "log", "nu": 4}),
    "normal limits": ("bilirubin with limits", {"n_components": 1, "knots": 1, "transform": "sqrt", "nu": math.inf}),
    "outcomes": ("liver", {"n_components": 3, "knots": 1, "transform": {"bili": "log"}}),
    "outcomes with limits": ("liver with limits", {"n_components": 2, "knots": 0, "transform": "log", "mean": "sex"}),
    "the paper's design": ("simulated", {"n_components": 2, "knots": 5}),
    "the paper's design in two groups": ("simulated", {"n_components": 2, "knots": 5, "mean": "sex"}),
}
EVERY_OPTION = {"mean": "sex + constant(ga)", "noise": "varying", "robust_points": True}
BUILT_MODELS = {
    "default": {},
    "given knots": {"n_components": 2, "knots": 3},
    "lines": {"n_components": 1, "degree": 1},
    "no components": {"n_components": 0, "nu": math.inf},
    "all learned": {"n_components": 2, "knots": 5, "nu": "auto", "smoothing": "auto", "tails": "separate"},
    "unequal penalties": {"n_components": 2, "knots": 5, "smoothing": [0.1, 1.0, 3.0]},
    "covariates": {"n_components": 1, "knots": 2, "mean": "sex + constant(ga)"},
    "every option": {"n_components": 1, "knots": 2, **EVERY_OPTION},
}
BUILT_MEASUREMENTS = ("log", "limits", "outcomes", "outcomes with limits")  # among the explicit fits


def example(name, subjects=200):
    """A shipped data set. The growth data may have known errors, or some heights in inches."""
    if name == "simulated":
        return brt.simulate(seed=0).curves.with_covariates({"sex": np.resize(["f", "m"], 100)})
    if name.startswith(("bilirubin", "liver")):
        return _liver_tests(name, subjects)
    if not name.startswith("growth"):
        return getattr(brt.datasets, name)()
    visits = brt.datasets.growth_frame().dropna(subset="hgt")
    visits = visits[visits["id"].isin(visits["id"].unique()[:subjects])].reset_index(drop=True)
    visits["se"] = 0.2 + 0.1 * (visits.index % 7)
    if "slips" in name:
        visits.loc[20::97, "hgt"] /= 2.54
    error = "se" if "errors" in name else None
    return brt.Curves.from_frame(visits, "id", "age", "hgt", error=error, covariates=["sex", "ga"])


def _liver_tests(name, subjects):
    """Bilirubin, alone or beside albumin. The limits censor its lowest and its highest values."""
    visits, limits = brt.datasets.pbc_frame().query(f"id <= {subjects}"), (0.55, 20) if "limits" in name else None
    if name.startswith("bilirubin"):
        return brt.Curves.from_frame(visits, "id", "years", "bili", limits=limits, covariates="sex")
    limits = limits and {"bili": limits}
    return brt.Curves.from_frame(visits, "id", "years", ["bili", "albumin"], limits=limits, covariates="sex")


def last_outcome(result):
    """As an argument, which the first two releases lack."""
    outcomes = getattr(result.curves, "outcomes", ())
    return {"outcome": outcomes[-1]} if len(outcomes) > 1 else {}


def _explicit(name, subjects=200):
    data, settings = EXPLICIT_FITS[name]
    return brt.ReducedRankT(**settings), example(data, subjects)


@functools.cache
def _results():
    curves, model = brt.datasets.elnino(), brt.ReducedRankT(2, knots=3)
    separate, quick = model.replace(tails="separate"), {"seed": 0, "tune": 30, "progressbar": False}
    (censored, bilirubin), (joint, liver) = _explicit("limits", 60), _explicit("outcomes with limits", 60)
    return {
        "fit": model.fit(curves),
        "cv": model.replace(n_components="cv").fit(curves),
        "reweighted": model.fit(curves, reweight=True),
        "separate": separate.fit(curves),
        "separate reweighted": separate.fit(curves, reweight=True),
        "automatic": brt.ReducedRankT().fit(curves),
        "every option": model.replace(**EVERY_OPTION).fit(example("growth with errors and slips", 40)),
        "posterior": model.sample(curves, 30, 2, **quick),
        "learned posterior": separate.replace(nu="auto", smoothing="auto").sample(curves, 30, 2, **quick),
        "limits": censored.fit(bilirubin),
        "outcomes": joint.fit(liver),
        "outcomes posterior": joint.sample(liver, 30, 2, **quick),
    }


def _arguments(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _members(kind):
    """Methods map to their arguments, and other members to None."""
    own = {name for base in kind.__mro__ if base.__module__.startswith("bayes_rrt") for name in vars(base)}
    names = own | {field.name for field in fields(kind)} if is_dataclass(kind) else own
    public = {name: getattr(kind, name, None) for name in sorted(names) if not name.startswith("_")}
    return {name: _arguments(item) if callable(item) else None for name, item in public.items()}


def names():
    found, results = {}, _results()
    fit, posterior = results["fit"], results["posterior"]
    kinds = {"plot": fit.plot, "comparison": brt.compare(fit, posterior), "diagnostics": posterior.diagnostics()}
    kinds["findings"] = fit.diagnostics()
    kinds = {name: type(instance) for name, instance in kinds.items()}
    for module in MODULES:
        imported = brt.datasets if module.endswith("datasets") else importlib.import_module(module)
        for name in imported.__all__:
            item, path = getattr(imported, name), f"{module}.{name}"
            made_by_users = inspect.isfunction(item) or name in ("ReducedRankT", "Priors", "Study", "RobustFPCA")
            found[path] = _arguments(item) if made_by_users else None
            if inspect.isclass(item):
                kinds[path] = item
                found |= {f"{path} is a {base.__name__}": None for base in item.__mro__ if issubclass(base, Exception)}
    for path, kind in kinds.items():
        found |= {f"{path}.{name}": member for name, member in _members(kind).items()}
    return found


def flags():
    (commands,) = (action for action in parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {
        f"{name} {flag}": {"nargs": action.nargs, "default": repr(action.default), "choices": action.choices or []}
        for name, command in commands.choices.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }


def output_files():
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch), contextlib.redirect_stdout(io.StringIO()):
        brt.datasets.elnino().to_frame().to_csv("years.csv", index=False)
        assert main(["fit", "--example", "elnino", "--components", "2", "--knots", "3", "--out", "fit"]) == 0
        assert main(["score", "fit", "years.csv", "--out", "score"]) == 0
        example("growth", 40).to_frame().to_csv("infants.csv", index=False)
        columns = ["--id", "id", "--time", "age", "--value", "hgt", "--mean", "sex", "--robust-points"]
        assert main(["fit", "infants.csv", *columns, "--components", "1", "--knots", "2", "--out", "groups"]) == 0
        example("liver", 60).to_frame().to_csv("liver.csv", index=False)
        columns = ["--id", "id", "--time", "years", "--value", "value", "--outcome", "outcome", "--mean", "sex"]
        columns += ["--transform", "bili=log", "--limits-of", "bili", "0.55", "none"]
        assert main(["fit", "liver.csv", *columns, "--components", "2", "--knots", "0", "--out", "outcomes"]) == 0
        assert main(["study", "table1", "--replicates", "2", "--jobs", "1", "--out", "study"]) == 0
        return {
            path.as_posix(): pd.read_csv(path).columns.tolist() if path.suffix == ".csv" else []
            for path in sorted(Path().glob("*/*"))
        }


def columns():
    found, results = {}, _results()
    for name, result in results.items():
        grid, own = result.grid(3), last_outcome(result)
        tables = {
            "outliers": result.outliers(),
            "scores": result.scores(),
            "predict": result.predict(times=grid),
            "residuals": result.residuals(),
            "selection": result.selection,
            "variances": result.variances(),
            "mean_band": result.mean_band(grid, **own),
            "component_band": result.component_band(0, grid, **own),
            "point_outliers": result.point_outliers(),
            "to_frame": result.curves.to_frame(),
        }
        if name in ("every option", "outcomes"):
            tables |= {"effect_band": result.effect_band("sex", grid, **own), "test": result.test()}
            tables["findings"] = result.diagnostics().table
        if isinstance(result, brt.Posterior):
            tables |= {"loo": result.loo(), "diagnostics": result.diagnostics().table}
            for group in ("posterior", "sample_stats", "log_likelihood"):
                for variable, values in result.idata[group].data_vars.items():
                    found[f"{name}: idata.{group}.{variable}"] = list(values.dims)
        found |= {f"{name}: {call}": [*table.index.names, *table.columns] for call, table in tables.items()}
    comparison = brt.compare(results["fit"], results["posterior"])
    found["compare: table"] = comparison.table.columns.tolist()
    found["compare: agreement"] = comparison.agreement.index.tolist()
    return found


def variables():
    found, simulated = {}, brt.simulate(30, points=10, seed=0).curves
    growth = example("growth with errors and slips", 30)
    cases = {
        name: (brt.ReducedRankT(**settings), growth if "mean" in settings else simulated)
        for name, settings in BUILT_MODELS.items()
    }
    for name, (model, curves) in (cases | {name: _explicit(name, 60) for name in BUILT_MEASUREMENTS}).items():
        for latent in ("none", "weights", "all"):
            graph = model.build(curves, latent)
            for role in ("free_RVs", "observed_RVs", "deterministics", "potentials"):
                for variable in getattr(graph, role):
                    dims = graph.named_vars_to_dims.get(variable.name, ())
                    found[f"{name}, {latent}: {variable.name}"] = [role, *dims]
    return found


def numbers(name):
    model, curves = _explicit(name)
    fit = model.fit(curves)
    grid, first, own = fit.grid(5), fit.curves.select(fit.curves.ids[:3]), last_outcome(fit)
    table = fit.outliers(first, reference="normal").sort_index()
    found = {
        "criteria": [fit.log_likelihood, fit.aic, fit.bic],
        "scatter": [*fit.eigenvalues, *np.ravel(fit.noise_variance), fit.variance_factor],
        "mean": fit.mean(grid, **own),
        "components": fit.components(grid, **own),
        "scores": fit.scores(first),
        "distances": table[["weight", "distance", "score_distance", "residual_distance"]],
        "p-values": table["p_value"],
        "mean band": fit.mean_band(grid, **own),
        "variances": fit.variances(),
        "prediction": fit.predict(first, grid)[["estimate", "lower", "upper"]],
        "noise sd": fit.noise_sd(grid, **own),
        "new observation": fit.predict(first, grid, noise=True)[["lower", "upper"]],
        "points": fit.point_outliers(first).sort_index()[["expected", "z"]],
    }
    if model.mean:
        found |= {"effect band": fit.effect_band("sex", grid, **own), "tests": fit.test()}
    if model.robust_points:
        found["discounted"] = fit.point_outliers().query("discounted").index.sort_values()
    return {what: np.ravel(values).tolist() for what, values in found.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    pinned = {part.__name__: part() for part in (names, flags, output_files, columns, variables)}
    pinned["numbers"] = {name: numbers(name) for name in EXPLICIT_FITS}
    parts = []
    for part, entries in pinned.items():
        lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        parts.append(f'"{part}": {{\n{lines}\n}}')
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(parts) + "\n}\n")
