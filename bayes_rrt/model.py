"""The one front door."""

from __future__ import annotations

import math
import secrets
import time
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ._display import Overview, Progress, is_watched
from ._docstrings import documented
from ._support import pm
from .bayes.design import Design
from .bayes.draws import MIN_DRAWS, check_origin, fingerprint, groups_of, read_sample
from .bayes.predictive import replicate
from .bayes.prior import prior_draws, scaled_prior
from .bayes.sampling import Run, sample
from .bayes.stacks import quiet_import
from .core.settings import Settings, is_automatic, values_of, working_nu
from .data.curves import Curves, check_curves
from .em.preparation import prepare
from .em.stage import Options
from .errors import DataError, interruptible
from .limits import MAX_CELLS, MAX_DRAWS, check_choice, check_count, check_probability, check_seed, check_size
from .observation.margins import margins_of
from .observation.problem import NOISES, Problem
from .results.assembly import kept_draws, make_posterior
from .results.fit import Fit
from .results.posterior import Posterior
from .robust.estimate import Estimate, estimate
from .robust.trimming import NoTrimming

_LATENT_FORMS = ("none", "weights", "all")


@documented("curves : Curves\n    The curves to fit.")
@dataclass(frozen=True, repr=False)
class ReducedRankT(Settings):
    """Gervini's (2009) reduced-rank t model: an immutable specification.

    Parameters
    ----------
    n_components : int, float or str
        A number; ``"auto"``, ``"bic"``, ``"aic"`` or ``"cv"`` to choose one; or a share of the variance, such as 0.95.
        ``"auto"`` takes the components that help to predict points within curves, and is BIC for the paper's estimator.
    nu : float or "auto"
        Degrees of freedom. 1 is Cauchy, the most robust; ``math.inf`` is Normal; ``"auto"`` estimates it. The default
        is 1, but 10 for binary values and counts.
    knots : int, sequence or "auto"
        A count of equispaced interior knots, their positions, or ``"auto"``: as many as the data resolve, placed where
        the data are.
    degree : int
        Of the splines.
    domain : pair of times, optional
        Where the functions are defined. The observed times by default; for periodic splines, one period.
    periodic : bool
        Whether time is a cycle.
    smoothing : float, sequence or "auto", optional
        The roughness penalty α: 0 for the paper's unpenalised estimator, one number for all functions, or a list with
        the mean's and then each component's. Left out, it is automatic with automatic knots, and 0 with given ones.
    tails : {"joint", "separate"}
        The paper's one weight a curve, or one for its scores and one for its noise.
    max_components : int
        Where a search for ``n_components`` stops, with a warning. The default is 10 for each outcome, up to 30.
    priors : Priors
        For :meth:`sample` and :meth:`build`.
    noise : {"constant", "varying"}
        Whether σ² is constant, or a smooth function of time.
    robust_points : bool
        Whether single observations may be gross errors, which are discounted while their curves are still used.
    mean : str, optional
        A formula in the curves' covariates, such as ``"sex + diet * dose + constant(weeks)"``. Each term's effect is a
        function of time, unless it stands in ``constant(…)``.
    transform : {"log", "sqrt", "logit", "auto"} or float, optional
        The scale on which the model holds; a number is a Box–Cox power. ``"auto"`` chooses among none, the square root
        and the logarithm. Means and predictions come back in the data's units.
    bounds : pair of numbers, optional
        Of the values, for ``"logit"``. (0, 1) by default.
    family : {"normal", "binomial", "poisson", "negative_binomial"}
        The distribution of a value given its trajectory. For all but the first, the model holds on the scale of a logit
        or a log link, and a curve's weight scales only its scores.

    Notes
    -----
    Curves with several outcomes are fitted together, with shared scores and one weight for each curve. ``knots``,
    ``domain``, ``smoothing``, ``noise``, ``transform``, ``bounds`` and ``family`` may then be mappings by outcome, as
    in ``transform={"weight": "log"}``; an outcome that is not named has the default.

    >>> fit = brt.ReducedRankT(4, knots=4).fit(brt.datasets.elnino())
    >>> sorted(fit.outliers().index[:4].tolist())
    [1982, 1983, 1997, 1998]
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        for noise in values_of(self.noise):
            check_choice(noise, "noise", list(NOISES))

    @interruptible()
    def fit(
        self,
        curves: Curves,
        *,
        reweight: bool = False,
        folds: int | str = 5,
        seed: int = 0,
        n_jobs: int | None = None,
        threads: int | None = None,
        tol: float = 1e-10,
        max_iter: int = 5000,
        progressbar: bool = True,
    ) -> Fit:
        """The point estimate, by EM. With given knots and no smoothing, it is the paper's estimator.

        reweight : bool
            Set aside the curves that a first fit, under ``nu`` and ``tails``, finds outlying, and fit the Normal model
            to the rest. This also resists extreme scores, and its mean does not lean toward the quietest curves.
        folds : int or "loo"
            For ``n_components="cv"``. ``"loo"`` leaves out one curve at a time.
        seed : int
            Of the division into folds.
        n_jobs : int, optional
            joblib's workers for the folds, or -1 for all cores.
        threads : int, optional
            For tens of thousands of curves; all cores by default. The result does not depend on it.
        tol : float
            EM stops when the log-likelihood has less than this left to gain for each curve.
        max_iter : int
            The most iterations for each number of components.
        progressbar : bool
            Whether a search that takes over two seconds shows where it is.

        >>> fit = brt.ReducedRankT().fit(brt.datasets.elnino(), reweight=True)
        >>> sorted(fit.outliers().query("set_aside").index)
        [1982, 1983, 1997, 1998]
        """
        began = time.perf_counter()
        leave_one_out = isinstance(folds, str) and folds == "loo"
        options = Options(
            tol=check_probability(tol, "tol"),
            max_iter=check_count(max_iter, "max_iter", 1, 10**7),
            folds=MAX_CELLS if leave_one_out else check_count(folds, "folds, unless 'loo',", 2, MAX_CELLS),
            seed=check_seed(seed),
            n_jobs=n_jobs,
            progress=Progress(progressbar),
        )
        problem = prepare(self, curves, None if threads is None else check_count(threads, "threads", 1, 1024))
        with options.progress:
            problem, found = estimate(problem, options, bool(reweight))
        fit = Fit(problem, time.perf_counter() - began, found)
        fit._inspection.warn_of_serious()
        return fit

    @interruptible()
    def sample(
        self,
        curves: Curves,
        draws: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        *,
        tune: int = 500,
        latent: str = "none",
        target_accept: float = 0.9,
        start: Fit | None = None,
        curve_draws: int | str = "auto",
        progressbar: bool = True,
        reweight: bool = False,
    ) -> Posterior:
        """The posterior, by NUTS. The number of components, if it is open, is chosen by EM first.

        draws : int
            Draws to keep from each chain.
        chains : int
            How many chains to run.
        seed : int, optional
            The same seed gives the same draws.
        tune : int
            Steps of warm-up for each chain.
        latent : {"none", "weights", "all"}
            Which latent variables NUTS samples. The posterior is the same, and always includes weights and scores;
            ``"none"`` is by far the fastest.
        target_accept : float
            Raise it toward 1 if draws diverge.
        start : Fit, optional
            A fit of these curves, such as a reweighted one, near which the chains begin and whose number of components
            they use.
        progressbar : bool
            Whether to show progress.
        reweight : bool
            Sample the Normal model for the curves that ``fit(curves, reweight=True)`` keeps, with a correction for the
            trimming. That set is taken as given. Every curve is still scored and predicted.

        >>> posterior.diagnostics().ok
        True
        """
        began = time.perf_counter()
        check_choice(latent, "latent", _LATENT_FORMS)
        run = Run(
            draws=check_count(draws, "draws", MIN_DRAWS, MAX_DRAWS),
            tune=check_count(tune, "tune", 20, MAX_DRAWS),
            chains=check_count(chains, "chains", 1, 256),
            seed=secrets.randbits(63) if seed is None else check_seed(seed),
            target_accept=check_probability(target_accept, "target_accept"),
            progressbar=progressbar and is_watched(),
        )
        problem, found = self._starting_point(curves, start, bool(reweight))
        samples_latents = latent != "none" or not problem.outcomes.noisy.all()
        kept = kept_draws(problem, found, run.chains, run.draws, curve_draws, samples_latents)
        sampled = replace(problem, statistics=found.trimming.included(problem.statistics))
        drawn = sample(sampled, replace(found, parameters=found.trimming.uncorrected(found.parameters)), latent, run)
        return make_posterior(problem, found, drawn, kept, run.seed, began)

    def build(self, curves: Curves, latent: str = "weights", *, ops: str = "compiled") -> pm.Model:
        """The hierarchy as an ordinary PyMC model, which starts at the EM estimate. :meth:`posterior` is the way back.

        latent : {"weights", "none", "all"}
            ``"all"`` has a Gamma ``weight`` and scores ``z`` for each curve, ``"weights"`` integrates out the scores,
            and ``"none"`` both.
        ops : {"compiled", "pytensor"}
            The first takes the likelihood from our kernel. The second writes it in plain operations, for JAX samplers
            and for second derivatives.

        >>> graph = brt.ReducedRankT(2, knots=3).build(brt.datasets.elnino())
        >>> sorted(variable.name for variable in graph.free_RVs)
        ['loadings', 'mean_coefficients', 'noise_sd', 'weight']
        """
        check_choice(latent, "latent", _LATENT_FORMS)
        check_choice(ops, "ops", ("compiled", "pytensor"))
        check_curves(curves)
        problem, found = _built(self, curves)
        with quiet_import():
            from .bayes.graph import build

        return build(problem, found, latent, compiled=ops == "compiled")

    def posterior(self, curves: Curves, idata: Any, *, curve_draws: int | str = "auto", seed: int = 0) -> Posterior:
        """A :class:`Posterior` from draws that you made of ``self.build(curves)``, in any of its forms.

        curves : Curves
            Those that the graph was built for.
        idata : InferenceData, DataTree or path
            What ``pm.sample`` or ``pm.fit().sample()`` returned, or the netCDF file that holds it. The graph may have
            been edited. Draws of other curves or settings are refused.
        seed : int
            For the weights and scores that your sampler did not draw.

        >>> import pymc as pm
        >>> curves, model = brt.datasets.elnino(), brt.ReducedRankT(1, knots=2)
        >>> with model.build(curves, latent="none"):
        ...     idata = pm.sample(chains=2, random_seed=1, progressbar=False)
        >>> model.posterior(curves, idata).mean([1, 7]).round()
        array([24., 21.])
        """
        began, groups = time.perf_counter(), groups_of(idata)
        check_curves(curves)
        problem, found = _built(self, curves)
        check_origin(problem, groups)
        drawn = read_sample(problem, found.parameters, groups)
        kept = kept_draws(problem, found, drawn.chains, drawn.parameters.size // drawn.chains, curve_draws, False)
        began -= float(groups["posterior"].attrs.get("sampling_time", 0.0))
        return make_posterior(problem, found, drawn, kept, check_seed(seed), began)

    def design(self, curves: Curves) -> Design:
        """The basis, the standardised values and the EM estimate, for writing a PyMC model of your own.

        Such a model has no roughness penalty unless you add one. So with no ``smoothing`` given, the knots are
        few enough to need none.

        >>> design.matrix.shape
        (732, 7)
        """
        unsmoothed = self.replace(smoothing=0.0) if self.smoothing is None else self
        problem, found = unsmoothed._starting_point(curves, None)
        return Design(problem, found.parameters)

    def prior_predictive(self, curves: Curves, draws: int = 10, seed: int | None = None) -> list[Curves]:
        """Data sets drawn from the priors, at the times of ``curves``.

        curves : Curves
            They give the times, and the scale of the default priors.
        draws : int
            How many data sets.
        seed : int, optional
            The same seed gives the same data sets.

        >>> simulated = brt.ReducedRankT(2).prior_predictive(brt.datasets.elnino(), draws=3, seed=1)
        >>> [len(curves) for curves in simulated]
        [61, 61, 61]
        """
        check_count(draws, "draws", 1, MAX_DRAWS)
        (problem, found), rng = self._starting_point(curves, None), np.random.default_rng(seed)
        check_size(draws * len(curves.values), MAX_CELLS, "Simulated observations", "Ask for fewer draws.")
        prior, d = scaled_prior(problem, found.parameters, found.smoothing), found.parameters.n_components
        return replicate(problem, prior_draws(problem, prior, d, draws, rng).parameters, rng, own_weights=False)

    def replace(self, **changes: Any) -> ReducedRankT:
        """A copy with some settings changed.

        **changes
            Any arguments of the class.

        >>> brt.ReducedRankT(2).replace(nu=5).nu
        5.0
        """
        return replace(self, **changes)

    @interruptible()
    def _starting_point(self, curves: Curves, start: Fit | None, reweight: bool = False) -> tuple[Problem, Estimate]:
        if start is None:
            problem, found = estimate(prepare(self, curves), Options(), reweight)
        else:
            problem, found = self._problem_of(curves, start), start._estimate
        if reweight and found.trimming.first is None:
            raise DataError("With reweight=True, start must be a reweighted fit. Refit it so, or leave start= out.")
        if reweight:
            return replace(problem, settings=replace(problem.settings, nu=math.inf, tails="joint")), found
        nu = found.parameters.nu if self.nu == "auto" else working_nu(self)
        return problem, replace(found, parameters=found.parameters._replace(nu=nu), trimming=NoTrimming())

    def _problem_of(self, curves: Curves, start: Fit) -> Problem:
        if not isinstance(start, Fit):
            raise DataError(f"start must be a Fit, not {type(start).__name__}.")
        check_curves(curves)
        theirs = start._problem
        same_d = not isinstance(self.n_components, int) or self.n_components == start.n_components
        ours = prepare(self, curves)
        if fingerprint(ours)[0] != fingerprint(theirs)[0] and self.mean == theirs.settings.mean:
            raise DataError("start must be a fit of the same curves, with the same errors, limits and covariates.")
        for own, other in zip(margins_of(ours), start._margins, strict=False):
            if (name := _first_difference(own.problem, other.problem)) or not same_d:
                raise DataError(f"start must be a fit of the same curves, with this model's {name or 'n_components'}.")
        if theirs.space.smoothing_by_outcome is not None and ours.settings.smoothing != theirs.settings.smoothing:
            raise DataError("With several outcomes, start must be a fit with this model's smoothing.")
        if is_automatic(self):
            return replace(theirs, settings=ours.settings)
        space = replace(theirs.space, terms=ours.space.terms)
        statistics = replace(theirs.statistics, counts=ours.statistics.counts)
        return replace(theirs, settings=ours.settings, space=space, statistics=statistics)

    def __repr__(self) -> str:
        shown = [f for f in fields(self) if f.name != "priors" or self.priors != f.default]
        return f"ReducedRankT({', '.join(f'{f.name}={getattr(self, f.name)!r}' for f in shown)})"

    def __str__(self) -> str:
        return f"{self!r}\n{self.priors}"

    def _repr_html_(self) -> str:
        facts = [(f.name, repr(getattr(self, f.name))) for f in fields(self) if f.name != "priors"]
        heading, *lines = str(self.priors).split("\n")
        facts += [("priors", heading), *(("", line) for line in lines)]
        return Overview.of("ReducedRankT", facts)._repr_html_()


def _first_difference(ours: Problem, theirs: Problem) -> str | None:
    """Between the measurements and the splines of one outcome. What is left to us may be whatever ``theirs`` has."""
    settings, spaces = ours.settings, (ours.space, theirs.space)
    names = ("mean", "noise", "robust_points", "family")
    differs = {name: getattr(settings, name) != getattr(theirs.settings, name) for name in names}
    differs["transform"] = settings.transform != "auto" and ours.transform != theirs.transform
    differs["splines"] = len({(own.start, own.stop, settings.knots == "auto" or own.basis) for own in spaces}) > 1
    return next((name for name, different in differs.items() if different), None)


@lru_cache(maxsize=1)
def _built(model: ReducedRankT, curves: Curves) -> tuple[Problem, Estimate]:
    """The fit behind the last graph, which ``posterior`` needs again."""
    return model._starting_point(curves, None)
