"""Draws as arrays, from any sampler: checked against their model, read, and rotated so that they are identified."""

import os
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._support import Array, xr
from ..core.parameters import Draws, Parameters, principal_axes
from ..core.priors import given_distributions
from ..core.settings import Settings, working_nu
from ..errors import DataError, DataWarning, warn
from ..observation.noise import Noise
from ..observation.problem import Problem
from .stacks import means_on_grid

MIN_DRAWS = 8
_STATISTICS = {  # nutpie's names, where ArviZ has others
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "mean_tree_accept": "acceptance_rate",
}
_KEPT_STATISTICS = ("diverging", "energy", "n_steps", "step_size", *_STATISTICS.values())
_CURE = "Pass the curves and the model from which the graph was built."
PARTS = ("curves", "settings", "priors")


class Sample(NamedTuple):
    """Arrays run over all chains' draws, chain by chain."""

    chains: int
    parameters: Draws  # loadings in the sampler's own rotation
    statistics: dict[str, Array]  # (chains, draws); whichever the sampler gave
    roughness: dict[str, Array]  # τ, where it was learned
    weights: Array | None = None  # (draws, 2, curves), where the sampler drew them
    scores: Array | None = None  # (draws, curves, d), likewise
    library: str = "nutpie"
    noises: Sequence[Noise] = ()  # by draw, unless it is the same in all
    subject_weights: Array | None = None  # (draws, subjects)
    factors: Array | None = None  # (draws, d, d): with these, the loadings are those within subjects
    factor_entries: Array | None = None  # as their prior has them

    def by_noise(self, named: Callable[[Noise], dict[str, Any]]) -> dict[str, Array]:
        """Whatever each draw's noise names, stacked."""
        each = [named(noise) for noise in self.noises]
        return {name: np.array([one[name] for one in each]) for name in (each[0] if each else ())}


def groups_of(idata: Any) -> dict[str, Any]:
    """The Datasets of an InferenceData, a DataTree or a netCDF file; a lone Dataset is the posterior."""
    if isinstance(idata, str | os.PathLike):
        try:
            with xr.open_datatree(idata, engine="h5netcdf") as tree:
                idata = tree.load()
        except (OSError, ValueError) as error:
            raise DataError(f"{Path(idata).name} cannot be read as netCDF ({error}). Check the file.") from None
    if isinstance(idata, xr.DataTree):
        groups = {name: node.to_dataset() for name, node in idata.children.items()}
        return groups or {"posterior": idata.to_dataset()}
    if isinstance(idata, xr.Dataset):
        return {"posterior": idata}
    if isinstance(idata, Mapping) and all(isinstance(group, xr.Dataset) for group in idata.values()):
        return dict(idata)
    cure = "After pm.fit, pass approximation.sample(1000)."
    raise DataError(f"Expected draws as InferenceData, a DataTree or a netCDF file, not {type(idata).__name__}. {cure}")


def sampler_statistics(group: Mapping[str, Any]) -> dict[str, Array]:
    named = {_STATISTICS.get(name, name): values for name, values in group.items()}
    kept = [name for name in _KEPT_STATISTICS if name in named and named[name].dims == ("chain", "draw")]
    return {name: np.array(named[name]) for name in kept if named[name].dtype != object}


def check_origin(problem: Problem, groups: dict[str, Any]) -> None:
    if "bayes_rrt" in groups:
        raise DataError("This file is a result that bayes-rrt saved. Open it with bayes_rrt.load.")
    if "posterior" not in groups:
        raise DataError(f"There are no posterior draws, only {', '.join(groups)}. Pass what pm.sample returned.")
    if "fingerprint" not in groups.get("constant_data", ()):
        warn(
            "These draws lack the group constant_data, so their shapes and scale were checked, but not their other "
            "settings, such as nu. Pass all that pm.sample returned.",
            DataWarning,
        )
        return
    theirs = np.asarray(groups["constant_data"]["fingerprint"])
    for part, own, other in zip(PARTS, fingerprint(problem), theirs, strict=True):
        if not np.isclose(own, other, rtol=1e-7):  # a sampler may keep single precision
            raise DataError(f"These draws are of a model with other {part}. {_CURE}")


def read_sample(problem: Problem, start: Parameters, groups: dict[str, Any]) -> Sample:
    """A variable that ``pm.do`` fixed is found among the constants."""
    posterior, space, settings = groups["posterior"], problem.space, problem.settings
    if not {"chain", "draw"} <= set(posterior.dims) or posterior.sizes["draw"] < MIN_DRAWS:
        raise DataError(f"The draws need the dimensions chain and draw, and at least {MIN_DRAWS} draws a chain.")
    chains, size = posterior.sizes["chain"], posterior.sizes["chain"] * posterior.sizes["draw"]
    n, p, d = len(problem.curves), space.basis.size, start.n_components
    q = len(space.constant_effects)

    def optional(name: str, *shape: int) -> Array | None:
        if name in posterior:
            values = posterior[name].transpose("chain", "draw", ...).values
            values = values.reshape(size, *values.shape[2:])
        elif name in groups.get("constant_data", ()):
            values = np.repeat(groups["constant_data"][name].values[None], size, axis=0)
            values = values.reshape(size) if values.size == size and not shape else values
        else:
            return None
        if values.shape[1:] != shape:
            raise DataError(f"The draws of {name} have shape {values.shape[1:]}, where this model has {shape}. {_CURE}")
        if not np.isfinite(values).all():
            raise DataError(f"Some draws of {name} are missing or infinite. Drop the chains that failed.")
        return values.astype(float)

    def required(name: str, *shape: int) -> Array:
        if (values := optional(name, *shape)) is None:
            raise DataError(
                f"The draws have no {name!r}. Sample model.build(curves) without var_names=, and fix a variable with "
                "pm.do(…, make_interventions_shared=True), so that its value is recorded."
            )
        return values

    coefficients = required("mean_coefficients", p)[..., None]
    if d or "loadings" in posterior:
        coefficients = np.concatenate([coefficients, required("loadings", p, d)], axis=2)
    means = problem.outcomes.stacked(means_on_grid(problem, coefficients[..., 0]))[1]
    if (mean := optional("mean", *means.shape[1:])) is not None:
        reach = np.std(means, axis=(0, -1), keepdims=True)
        if not np.allclose(means, mean, rtol=1e-6, atol=1e-4 * np.maximum(reach, space.scale)):
            raise DataError(f"These draws are of a model with other curves or knots. {_CURE}")
    nu = required("nu") if settings.nu == "auto" else np.full(size, working_nu(settings))
    learned = {name: optional(name) for name in ("mean_roughness", "loading_roughness")}
    weights, score_weights = optional("weight", n), optional("score_weight", n)
    if weights is not None and (score_weights is not None or settings.tails == "joint"):
        weights = np.stack([weights, weights if score_weights is None else score_weights], axis=1)
    else:
        weights = None
    variances = required("noise_sd") ** 2 if problem.outcomes.noisy.any() else np.full(size, start.noise_variance)
    variances, noises = problem.noise.drawn(variances, required, space, problem.modelled)
    dispersions = np.tile(problem.outcomes.dispersions, (size, 1))
    for own in (drawn := [own for own in problem.outcomes if own.family.n_parameters]):
        dispersions[:, own.code] = required(f"dispersion{problem.outcomes.suffix(own)}")
    effects = required("effect_coefficients", p, q) if q else np.empty((size, p, 0))
    subjects = problem.statistics.subjects
    return Sample(
        chains,
        Draws(coefficients, variances, nu, effects, dispersions if drawn else dispersions[:0]),
        sampler_statistics(groups.get("sample_stats", {})),
        {name: tau for name, tau in learned.items() if tau is not None},
        weights,
        optional("z", n, d),
        str(posterior.attrs.get("inference_library", "unknown")),
        noises,
        None if subjects is None else optional("subject_weight", int(subjects.max()) + 1),
        required("subject_factor", d, d) if d and subjects is not None else None,
        optional("factor_entries", d * (d + 1) // 2),
    )


def fingerprint(problem: Problem) -> Array:
    """Only what the user gave goes in, since what EM chose can differ in its last digits between machines."""
    curves, settings = problem.curves, problem.settings
    arrays: list[Any] = [curves.times, curves.values, curves.offsets, curves.errors, curves.censored]
    arrays += [curves._outcome_codes, curves.trials, curves.exposure, problem.statistics.subjects]
    data = b"".join(np.asarray(array, "<f8").tobytes() for array in arrays if array is not None)
    if problem.space.terms is not None:
        data += repr([column.tolist() for column in problem.space.terms.training.values()]).encode()
    # Settings that an earlier release lacked count only if they are used.
    unused = [name for name in ("transform", "bounds", "family") if getattr(settings, name) == getattr(Settings, name)]
    options = [str(getattr(settings, f.name)) for f in fields(Settings) if f.name not in ("priors", *unused)]
    priors = {field.name: getattr(settings.priors, field.name) for field in fields(settings.priors)}
    priors |= dict.fromkeys(given_distributions(settings.priors), "given")
    return np.array([zlib.crc32(part) for part in (data, repr(options).encode(), repr(priors).encode())], dtype=float)


def central_parameters(problem: Problem, draws: Draws) -> Parameters:
    """The mean of the means; the orthonormal set nearest the mean components; medians of the rest."""
    basis, loadings = problem.space.basis, draws.coefficients[..., 1:]
    norms = np.linalg.norm(basis.gram_root @ loadings, axis=1, keepdims=True)
    left, _, right = np.linalg.svd(basis.gram_root @ (loadings / norms).mean(axis=0), full_matrices=False)
    loadings = basis.orthonormal @ left @ right * np.sqrt(np.median(norms**2, axis=0))
    coefficients = np.column_stack([draws.coefficients[..., 0].mean(axis=0), loadings])
    center = Parameters(coefficients, float(np.median(draws.noise_variance)), float(np.median(draws.nu)))
    return center._replace(effects=draws.effects.mean(axis=0)) if draws.effects.size else center


def identified(problem: Problem, sample: Sample, start: Parameters) -> Sample:
    """Rotate each draw to its principal axes, in falling order, signed like the EM fit ``start``."""
    basis, draws = problem.space.basis, sample.parameters
    reference = start.coefficients[:, 1:]
    for _ in range(3):
        reference = central_parameters(problem, draws.aligned(basis, reference)).coefficients[:, 1:]
    # The sign rule, applied afresh, could fall the other way for a component that is nearly balanced.
    reference = reference * np.where(np.diag(reference.T @ basis.gram @ start.coefficients[:, 1:]) < 0, -1.0, 1.0)
    scores = sample.scores
    if scores is not None:
        scores = scores @ principal_axes(basis, draws.coefficients[..., 1:], reference).rotation
    return sample._replace(parameters=draws.aligned(basis, reference), scores=scores)
