"""The parts of a result as a record of JSON and arrays, and back."""

from dataclasses import asdict, fields, replace
from typing import Any, NamedTuple

import numpy as np

from .._support import Array, pd, xr
from ..bayes.stacks import coordinates
from ..core.basis import Basis
from ..core.formula import AS_IN_R, Rules
from ..core.parameters import Draws, Parameters
from ..core.priors import Priors, SavedDistribution, describe, given_distributions
from ..core.settings import Settings, given_smoothing
from ..core.space import Space
from ..core.terms import Terms
from ..data.covariates import Subjects
from ..data.curves import Curves
from ..data.outcomes import for_each_outcome
from ..data.ragged import Names
from ..data.timeaxis import TimeAxis
from ..em.solver import Scaling
from ..observation import transform
from ..observation.discrete import FAMILIES
from ..observation.outcomes import Outcome, Outcomes
from ..observation.points import GrossErrors, Points
from ..observation.problem import Problem, kind_of_noise
from ..outliers.null import RARE
from ..robust.estimate import Estimate
from ..robust.trimming import FirstFit, NoTrimming, Trimming
from . import labels
from .early_formulas import EARLY_RULES

_BY_ROW = ("errors", "sound", "censored", "outcome", "trials", "exposure")
_NO_EFFECTS = np.empty((0, 0))


class Record(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, Array]
    groups: dict[str, Any]  # a posterior's datasets for ArviZ


def make_record(kind: str, problem: Problem, estimate: Estimate, run_time: float, **earlier: bool) -> Record:
    """``earlier`` says which ways of earlier releases the result keeps."""
    parameters, selection = estimate.parameters, estimate.selection
    settings, curves, space = problem.settings, problem.curves, problem.space
    options = {f.name: labels.encode(getattr(settings, f.name)) for f in fields(Settings) if f.name != "priors"}
    priors = {field.name: getattr(settings.priors, field.name) for field in fields(Priors)}
    header: dict[str, Any] = {
        "kind": kind,
        "settings": options,
        "priors": priors | {name: describe(given) for name, given in given_distributions(settings.priors).items()},
        "ids": None if curves._ids is None else labels.encode_index(curves._ids),
        "names": curves.names,
        "axis": asdict(curves.axis),
        "period": curves.period,
        "noise_variance": parameters.noise_variance,
        "nu": parameters.nu,
        "selection": {name: column.tolist() for name, column in selection.items()},
        "run_time": run_time,
        "ties": estimate.scaling,
        "noise": problem.noise.saved(),
        **earlier,
        "has_prior": estimate.has_prior,
    }
    header |= {"outcomes": list(map(_outcome_header, problem.outcomes)), "smoothing": space.relative_smoothing.tolist()}
    arrays = {"times": curves.times, "values": curves.values, "offsets": curves.offsets, "pilot": space.pilot}
    arrays |= {"counted": problem.statistics.included, "coefficients": parameters.coefficients}
    arrays |= {"strengths": estimate.smoothing, "trace": estimate.trace} | problem.points.saved()
    if curves.errors is not None:
        arrays["errors"], header["error_name"] = curves.errors, curves.error_name
    if curves.censored is not None:
        arrays["censored"] = curves.censored
        header["censoring"] = labels.encode([curves._censored_name, curves._limits])
    if curves._outcome_codes is not None:
        arrays["outcome"] = curves._outcome_codes
        header["outcome_labels"] = labels.encode([curves._outcome_names, curves._outcome_column, curves._limits])
    if sizes := {name: own for name in ("trials", "exposure") if (own := getattr(curves, name)) is not None}:
        arrays, header["size_names"] = arrays | sizes, labels.encode(curves._size_names)
    if (subjects := curves._subjects) is not None:
        arrays["subject"] = subjects.codes
        header["subjects"] = [subjects.labels.name, labels.encode_index(subjects.labels)]
    if estimate.share is not None:
        arrays["share"], header["gain"] = estimate.share, estimate.gain
    if curves._reading:
        header["reading"] = labels.encode(curves._reading)
    if curves._covariates is not None:
        header["covariates"] = {name: labels.encode_column(column) for name, column in curves._covariates.items()}
    if space.terms is not None:
        arrays["effects"], header["formula_as_in_r"] = parameters.effects, type(space.terms.rules) is Rules
        header["effect_strengths"] = None if space.terms.smoothing is None else space.terms.smoothing.tolist()
    if isinstance(estimate.shrinkage, np.ndarray):
        arrays["shrinkage"] = estimate.shrinkage
    if isinstance(trimming := estimate.trimming, Trimming):
        arrays["kept"] = trimming.kept
        header["trimming"] = {"level": trimming.level, "factors": trimming.factors}
        first, arrays["first_strengths"], arrays["majority"], share = trimming.first
        arrays |= {} if share is None else {"first_share": share}
        arrays["first_columns"], header["first"] = first.columns, [first.noise_variance, first.nu]
    return Record(header, arrays, {})


def _outcome_header(outcome: Outcome) -> dict[str, Any]:
    return {
        "interior_knots": outcome.space.basis.interior,
        "stiffness": outcome.space.basis.stiffness,
        "space": {name: getattr(outcome.space, name) for name in ("start", "stop", "level", "scale")},
        "transform": transform.saved(outcome.transform),
        "family": asdict(outcome.family),
    }


def with_draws(record: Record, draws: Draws, groups: dict[str, Any], em_noise_variance: float) -> Record:
    arrays = {f"draws_{name}": values for name, values in draws._asdict().items() if values.size}
    return Record(record.header | {"em_noise_variance": em_noise_variance}, record.arrays | arrays, groups)


def problem_of(record: Record) -> Problem:
    header, arrays = record.header, record.arrays
    options = {name: labels.decode(value) for name, value in header["settings"].items()}
    priors: Any = {key: SavedDistribution(x) if isinstance(x, str) else x for key, x in header["priors"].items()}
    settings, axis = Settings(**options, priors=Priors(**priors)), TimeAxis(**header["axis"])
    ids = None if header["ids"] is None else labels.decode_index(header["ids"])
    names = Names(*header["names"])
    curves = Curves(arrays["times"], arrays["values"], arrays["offsets"], ids, names, axis, header["period"])
    outcomes = header.get("outcomes", [header])
    bases = [
        Basis(tuple(own["interior_knots"]), settings.degree, settings.periodic, tuple(own.get("stiffness", ())))
        for own in outcomes
    ]
    _check_shapes(arrays, bases)
    curves = replace(curves, errors=arrays.get("errors"), error_name=header.get("error_name", "error"))
    if "censored" in arrays:
        name, limits = labels.decode(header["censoring"])
        curves = replace(curves, censored=arrays["censored"], _censored_name=name, _limits=limits)
    if "outcome" in arrays:
        named, column, limits = labels.decode(header["outcome_labels"])
        curves = replace(curves, _outcome_codes=arrays["outcome"], _outcome_names=named)
        curves = replace(curves, _outcome_column=column, _limits=limits)
    if "size_names" in header:
        sizes = {name: arrays.get(name) for name in ("trials", "exposure")}
        curves = replace(curves, **sizes, _size_names=labels.decode(header["size_names"]))  # type: ignore[arg-type]
    if "subjects" in header:
        name, stored = header["subjects"]
        by_curve = labels.decode_index(stored)[arrays["subject"]]
        curves = replace(curves, _subjects=Subjects.of(by_curve, name, curves.ids))
    if "reading" in header:
        curves = replace(curves, _reading=labels.decode(header["reading"]))
    if "covariates" in header:
        table = pd.DataFrame({name: labels.decode_column(column) for name, column in header["covariates"].items()})
        curves = replace(curves, _covariates=table)
    terms, pilots = _terms_of(record, settings, curves), np.split(arrays["pilot"], np.cumsum([b.size for b in bases]))
    parts = []
    families = for_each_outcome(settings.family, curves.outcomes, "family")
    for name, basis, pilot, own, kind in zip(curves.outcomes, bases, pilots, outcomes, families, strict=False):
        space = Space(basis, axis, pilot=pilot, terms=terms, **own["space"])
        scale, family = transform.restored(**own.get("transform", {})), replace(FAMILIES[kind], **own.get("family", {}))
        parts.append(Outcome(name, space, scale, family))
    whole, noise = Outcomes.of(parts), kind_of_noise(settings, curves).restored(header.get("noise", {}), settings)
    points = GrossErrors(arrays["sound"]) if "sound" in arrays else Points()
    problem = Problem.of(settings, curves, whole, whole.space(np.array(header.get("smoothing"))), noise, points)
    return problem.including(arrays["counted"]) if "counted" in arrays else problem


def _terms_of(record: Record, settings: Settings, curves: Curves) -> Terms | None:
    effects = [values.shape[-2:] for name, values in record.arrays.items() if name.endswith("effects")]
    if settings.mean is None and not effects:
        return None
    rules = AS_IN_R if record.header.get("formula_as_in_r") else EARLY_RULES
    terms, learned = Terms.of(str(settings.mean), curves, rules), record.header["effect_strengths"]
    q, holders = len(terms.labels), sum(name.endswith("coefficients") for name in record.arrays)
    if effects != [(len(record.arrays["pilot"]), q)] * holders or len(learned or range(q)) != q:
        raise ValueError("its effects do not fit its formula")
    return terms if learned is None else replace(terms, smoothing=np.array(learned))


def estimate_of(record: Record, problem: Problem) -> Estimate:
    header, arrays = record.header, record.arrays
    effects = arrays.get("effects", _NO_EFFECTS)
    parameters = Parameters(arrays["coefficients"], header["noise_variance"], header["nu"], effects)
    selection = {name: np.array(column) for name, column in header["selection"].items()}
    selection.setdefault("n_components", np.arange(len(selection["df"])))  # before version 4, no row is absent
    d, scaling = parameters.n_components, Scaling(*header.get("ties", ()))
    smoothing = arrays["strengths"] if "strengths" in arrays else _version_1_smoothing(record, problem, d)
    trace, trimming = arrays.get("trace", np.empty(0)), _trimming_of(record, parameters, smoothing)
    shrinkage, has_prior = arrays.get("shrinkage", 1.0), header.get("has_prior", False)
    nesting = (arrays.get("share"), header.get("gain", 0.0))
    return Estimate(parameters, smoothing, selection, trace, trimming, scaling, shrinkage, has_prior, *nesting)


def _version_1_smoothing(record: Record, problem: Problem, d: int) -> Array:
    """A posterior's were not saved, but they were either given or sampled."""
    if problem.settings.smoothing != "auto":
        return given_smoothing(problem.settings, d) * problem.space.penalty_unit
    names = ["mean_smoothing", *["loading_smoothing"] * d]
    return np.array([np.median(record.groups["posterior"][name]) for name in names]) * problem.space.penalty_unit


def _trimming_of(record: Record, own: Parameters, smoothing: Array) -> Trimming | NoTrimming:
    if not (stored := record.header.get("trimming")):
        return NoTrimming()
    # Versions 1 and 2 have a level for each part of the distance.
    level = stored["level"] if "level" in stored else sum(stored["levels"])
    arrays, kept, q = record.arrays, record.arrays["kept"], own.effects.shape[1]
    # Before version 4 there is no first fit, so the flags come from this one.
    first = FirstFit(own, smoothing, kept | (kept.mean() > 1 - RARE))
    if "first" in record.header:
        coefficients, effects = np.split(arrays["first_columns"], [len(arrays["first_strengths"])], axis=1)
        if len(coefficients) != len(own.coefficients) or effects.shape[1] != q or not coefficients.size:
            raise ValueError("its first fit does not fit its splines")
        variance, nu = record.header["first"]
        parameters = Parameters(coefficients.copy(), variance, nu, effects.copy() if q else _NO_EFFECTS)
        first = FirstFit(parameters, arrays["first_strengths"], arrays["majority"], arrays.get("first_share"))
    return Trimming(kept, level, tuple(stored["factors"]), first)


def draws_of(record: Record) -> Draws:
    return Draws(**{name: record.arrays[key] for name in Draws._fields if (key := f"draws_{name}") in record.arrays})


def tree_of(record: Record, problem: Problem) -> Any:
    """The groups, with the user's own ids and times back in place."""
    real, groups = coordinates(problem), {}
    for name, group in record.groups.items():
        groups[name] = group.assign_coords({dim: values for dim, values in real.items() if dim in group.coords})
    return xr.DataTree.from_dict(groups)


def _check_shapes(arrays: dict[str, Array], bases: list[Basis]) -> None:
    """The kernels do not check their indices, so nothing inconsistent may reach them."""
    offsets, times, (rows, columns) = arrays["offsets"], arrays["times"], arrays["coefficients"].shape
    p = sum(basis.size for basis in bases)
    consistent = (
        offsets[0] == 0 and offsets[-1] == len(times) == len(arrays["values"]) and (np.diff(offsets) > 0).all(),
        np.isfinite(times).all() and all((np.diff(basis.breaks) > 0).all() for basis in bases),
        all(len(basis.stiffness) in (0, len(basis.interior) + 1) for basis in bases),
        np.array_equal(np.unique(arrays.get("outcome", 0)), np.arange(len(bases))),
        rows == len(arrays["pilot"]) == p,
        "strengths" not in arrays or len(arrays["strengths"]) == columns,
        all(len(arrays[name]) == len(offsets) - 1 for name in ("counted", "kept", "majority") if name in arrays),
        all(len(arrays[name]) == len(times) for name in _BY_ROW if name in arrays),
        "sound" not in arrays or np.logical_or.reduceat(arrays["sound"], offsets[:-1]).all(),
        "shrinkage" not in arrays or arrays["shrinkage"].shape == (columns - 1,),
        "draws_coefficients" not in arrays or arrays["draws_coefficients"].shape[1:] == (p, columns),
    )
    if not all(consistent):
        raise ValueError("its arrays do not fit together")
