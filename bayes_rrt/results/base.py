"""What a Fit and a Posterior both say about single curves, and how they show and save themselves."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from .._display import Overview, Shown, listing, plural
from .._docstrings import documented
from .._support import Array, pd
from ..checks.design import rare_outcomes, warn_of_negative_limits
from ..checks.finding import merged
from ..checks.inspection import Inspection
from ..core.latents import latents, likeliest_tails
from ..core.parameters import Draws, Parameters
from ..core.settings import is_automatic
from ..core.statistics import Statistics
from ..data.curves import Curves, check_curves
from ..data.ragged import flag_columns, keep_rows, outcome_codes, sizes_of, take
from ..em.misfit import Dependence
from ..em.sandwich import symmetric_root
from ..errors import DataError, DataWarning, FitWarning, concerning, warn
from ..kernels.latents import Latents
from ..kernels.mixture import JOINT
from ..limits import check_choice, check_probability
from ..observation.margins import Margin, margins_of
from ..observation.problem import Problem
from ..outliers.reference import MIN_CURVES, Verdict
from ..storage import netcdf
from ..storage.records import Record, make_record
from . import prediction
from .estimates import SCALES, Estimates
from .facts import model_facts
from .flags import Judge, PointJudge, outlier_columns
from .levels import Level, Siblings
from .prediction import EstimationVariance, Interval, differenced_variance, exact_variance

if TYPE_CHECKING:
    from .plotting import Plots

_MOVED = 0.15  # a difference in correlation that would change how it is read


def _cosines(left: Array, right: Array) -> Array:
    with np.errstate(invalid="ignore"):
        left, right = (rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in (left, right))
    return (left @ right.T).clip(-1, 1)


@documented()
@dataclass(frozen=True, eq=False, repr=False)
class Result(Estimates, Shown):
    def within_domain(self, curves: Curves) -> Curves:
        """``curves`` without their points outside the domain, which cannot be scored. A warning counts those.

        curves : Curves
            New curves.

        Returns Curves
            Without any curve that has no point left.

        >>> new = brt.Curves.from_lists([[11, 12, 13]], [[21.5, 22.4, 24.0]])
        >>> fit.within_domain(new).times
        array([11., 12.])
        """
        check_curves(curves)
        curves = self._problem.outcomes.matched(curves, self.curves)
        outside, domains = np.zeros(len(curves.times), bool), []
        for outcome in self._problem.outcomes:
            space, rows = outcome.space, outcome_codes(curves) == outcome.code
            outside[rows] = space.outside(space.axis.convert(curves.times[rows], curves.axis))
            if outside[rows].any():
                domains.append(outcome.owning(space.domain_text))
        if not domains:
            return curves
        domain = f"the domain {', '.join(domains)}"
        if outside.all():
            raise DataError(f"Every observation lies outside {domain}. Check the unit of the times.")
        inside = keep_rows(curves, ~outside)
        emptied = curves.ids[inside.n_obs == 0].tolist()
        lost = f", and with them {plural(len(emptied), 'whole curve')} ({listing(emptied)})" if emptied else ""
        warn(f"Left out {plural(int(outside.sum()), 'observation')} outside {domain}{lost}.", DataWarning)
        return take(inside, np.flatnonzero(inside.n_obs))

    def correlation(self, s: Any, t: Any, outcomes: Any = None, *, outcome: Any = None) -> Array:
        """Between the noise-free trajectories of two outcomes, or within one. It is on the model's scale.

        It warns if flagged curves have moved it. ``reweight=True`` prevents that.

        Returns ndarray, shape (len(s), len(t))
            NaN where a trajectory does not vary.

        >>> fit = brt.ReducedRankT(transform={"bili": "log"}).fit(brt.datasets.pbc_panel(["bili", "albumin"]))
        >>> fit.correlation([0, 5], [5], outcomes=("bili", "albumin")).round(1)
        array([[-0.6],
               [-0.8]])
        """
        pair = self._loadings_at(s, t, outcome, outcomes)
        found = _cosines(*pair)
        if not self._judge.too_few and self._estimate.trimming.first is None:
            typical = _cosines(*(loadings @ self._judge.fitted.scatter.root for loadings in pair))
            gaps = np.nan_to_num(np.abs(found - typical))
            if gaps.max(initial=0.0) > _MOVED and self.outliers()["outlier"].any():
                worst = gaps.argmax()
                warn(
                    f"Outlying curves have moved this correlation: it is {found.flat[worst]:.2f} where typical curves "
                    f"suggest about {typical.flat[worst]:.2f}. Fit with reweight=True to keep them out of it.",
                    FitWarning,
                )
        return found

    def scores(self, curves: Curves | None = None) -> pd.DataFrame:
        """A row for each curve, such that its trajectory is ``mean(t) + components(t) @ row``.

        With covariates, that is the mean at its own. With subjects, the scores borrow from the subject's other curves.

        Returns DataFrame, shape (n_curves, n_components)
            Indexed by id.

        >>> fit.scores()[0].nlargest(2).round()
        year
        1997    10.0
        1983     9.0
        Name: 0, dtype: float64
        """
        problem = self._on(curves)
        scores = self._scores(problem) * np.sqrt(self.eigenvalues)
        return pd.DataFrame(scores, problem.curves.ids, pd.RangeIndex(self.n_components, name="component"))

    def outliers(self, curves: Curves | None = None, fdr: float = 0.05, *, reference: str = "auto") -> pd.DataFrame:
        """A row for each curve, most outlying first.

        reference : {"auto", "normal", "fitted"}
            What the p-values take typical curves to be like. ``"fitted"``: as the training curves show. ``"normal"``:
            Normal. ``"auto"``: the first, but the second with under 10 curves.

        Returns DataFrame
            Indexed by id, with ``n_obs``, ``weight``, ``distance``, ``score_distance``, ``residual_distance``,
            ``p_value``, ``q_value``, ``outlier``, ``log_p_value`` and ``reason``: "magnitude", "shape", "spike" or
            "noise". ``log_p_value`` gives the order, and still separates curves whose p-values round to zero.
            Posteriors and some options add columns. With several outcomes, ``outcome`` names the one that is least
            likely given the curve's others.

        >>> fit = brt.ReducedRankT().fit(brt.datasets.elnino())
        >>> fit.outliers().query("outlier")["reason"].sort_index().to_dict()
        {1982: 'magnitude', 1983: 'magnitude', 1997: 'magnitude', 1998: 'magnitude'}
        """
        check_probability(fdr, "fdr")
        problem = self._on(curves)
        statistics, found = problem.statistics, self._latents_of(problem.statistics)
        verdict_by = cache(partial(self._judge.verdict, statistics=statistics, found=found))
        verdict = verdict_by(reference)
        columns = outlier_columns(problem.curves.n_obs, found, verdict.log_p, fdr)
        columns |= self._weight_columns(problem, partial(verdict_by, "auto"))
        columns |= self._probability_column(statistics, verdict, fdr)
        columns["reason"] = self._judge.reasons(reference, problem, verdict, columns["outlier"])
        columns |= problem.outcomes.column(partial(self._judge.departing_outcomes, reference, problem))
        if problem is not self._problem:
            self._warn_of_rare_outcomes(problem.curves, columns["outlier"])
        columns |= problem.points.curve_columns(problem.curves)
        return pd.DataFrame(columns, index=problem.curves.ids).iloc[np.lexsort((-found.distance, verdict.log_p))]

    def point_outliers(self, curves: Curves | None = None, fdr: float = 0.05) -> pd.DataFrame:
        """A row for each observation, most outlying first.

        Returns DataFrame
            Indexed by position in ``curves.to_frame()``, with ``id``, ``time``, ``value``, ``expected``, ``z``,
            ``p_value``, ``q_value``, ``outlier`` and ``ambiguous``. ``expected`` is what the curve's other inliers
            predict, and ``z`` the departure from it in standard errors. ``ambiguous`` marks points among which a curve
            is too short to say which is wrong.

        >>> new = brt.Curves.from_matrix([[24.5, 25.8, 62.1, 25.3, 24.0]], times=[1, 2, 3, 4, 5])
        >>> fit.point_outliers(new).query("outlier")[["time", "value", "expected"]].round()
           time  value  expected
        2   3.0   62.0      26.0
        """
        check_probability(fdr, "fdr")
        table = self._points.table(self._on(curves), fdr)
        return table.iloc[np.lexsort((-table["z"].abs(), table["p_value"]))]

    def predict(
        self,
        curves: Curves | None = None,
        times: Any = None,
        level: float = 0.95,
        *,
        derivative: int = 0,
        noise: bool = False,
        scale: str = "data",
        outcome: Any = None,
    ) -> pd.DataFrame:
        """Each curve's trajectory, with pointwise intervals.

        With subjects, a curve borrows from the others of its subject, among both ``curves`` and the training curves.

        times : array_like or DataFrame, optional
            Times within the domain, for all the curves. Each curve's own by default. A table gives other times for each
            curve: its columns are ``id``, ``time`` and perhaps ``outcome``, or are named as those of the curves were.
        derivative : int
            1 gives each curve's own velocity, in the values' unit for each unit of time.
        noise : bool
            Whether the interval is for a new observation, or for the noise-free trajectory. With known errors, a new
            observation has the error of the point itself or, at ``times``, the median of its curve's. The same holds
            for trials and exposure, unless the table of times has them, and the estimate is then the expected count.
        outcome : optional
            One of several outcomes. All of them by default, and at ``times`` also for curves that lack one.

        Returns DataFrame
            A row for each curve and time: ``id``, ``time``, any ``outcome``, ``estimate``, ``lower`` and ``upper``.
            The rows of a table keep their order and their index.

        >>> new = brt.Curves.from_matrix([[25.5, 26.8, 27.4]], times=[1, 2, 3])
        >>> fit.predict(new, times=[6, 9], noise=True).round()
           id  time  estimate  lower  upper
        0   0   6.0      24.0   22.0   26.0
        1   0   9.0      21.0   18.0   23.0
        """
        check_probability(level, "level")
        if noise and derivative:
            raise DataError("noise=True is about a new observation, which has no derivative. Leave one of them out.")
        outcomes = self._problem.outcomes.chosen(outcome)
        check_choice(scale, "scale", SCALES)
        if noise and scale == "model" and not all(own.family.has_noise for own in outcomes):
            raise DataError("A new count has no place on the scale of the link. Leave out noise=True or scale=.")
        problem, forms = self._on(curves), [(own, self._form(own, scale, derivative)) for own in outcomes]
        wanted, statistics = prediction.wanted_rows(problem, outcomes, times), self._for_predictions(problem)
        found = self._predicted(problem.curves, statistics)
        shares = np.full(len(problem.outcomes), float(bool(noise)))
        if self._dependence is not None and not noise and not derivative:
            shares = self._dependence.smooth_shares
        problem, wanted = replace(problem, statistics=statistics), wanted if noise else wanted._replace(errors=None)
        interval, new_values = self._interval(level), level if noise else None
        table = prediction.trajectories(problem, self._parameters, found, forms, wanted, interval, shares, new_values)
        for own in (own for own in outcomes if own.transform._is_identity and not derivative):
            with concerning(own.label):
                lower = table["lower"].to_numpy()[wanted.codes == own.code]
                warn_of_negative_limits(self._margins[own.code].problem.curves, lower)
        return table if wanted.order is None else table.iloc[wanted.order].set_axis(wanted.labels)

    def residuals(self, curves: Curves | None = None, *, scale: str = "data") -> pd.DataFrame:
        """What each curve's trajectory leaves over.

        Returns DataFrame
            A row for each observation: ``id``, ``time``, ``value``, ``estimate`` and ``residual``. A ``censored``
            value's residual is that of its expected place beyond the limit. For binary values and counts, the residual
            on the model's scale is a randomised quantile residual.

        >>> fit.residuals().head(2).round(1)
             id  time  value  estimate  residual
        0  1950   1.0   23.1      23.9      -0.8
        1  1950   2.0   24.2      25.1      -0.9
        """
        check_choice(scale, "scale", SCALES)
        problem = self._on(curves)
        given, back = problem.curves, partial(problem.outcomes.restored, curves=problem.curves, scale=scale)
        fitted = prediction.fitted_values(problem, self._parameters, self._scores(problem))
        values, estimate = given.values if scale == "data" else back(problem.modelled.values), back(fitted)
        expected = np.where(problem.direct, values, back(problem.readings.expected(problem.working, fitted)))
        columns = {"value": values, "estimate": estimate, "residual": expected - estimate}
        if (held_out := problem.held_out) is not None:
            columns["estimate"] = estimate * (sizes_of(given) if scale == "data" else 1.0)
            own = values - columns["estimate"] if scale == "data" else held_out.randomised()
            columns["residual"] = np.where(held_out.rows, own, columns["residual"])
        return pd.DataFrame(prediction.row_labels(problem) | columns | flag_columns(given))

    @cached_property
    def between(self) -> Level:
        """How subjects differ from one another, as a :class:`~bayes_rrt.results.levels.Level`."""
        self._check_nested("between")
        return Level(self, True)

    @cached_property
    def within(self) -> Level:
        """How the curves of one subject differ from one another."""
        self._check_nested("within")
        return Level(self, False)

    def icc(self, t: Any = None, *, outcome: Any = None) -> Any:
        """The subjects' share of the variance of the noise-free trajectories, on the model's scale.

        It is also the correlation between two curves of one subject.

        t : array_like, optional
            Times within the domain. By default, both variances are integrated over it.

        Returns float, or ndarray of shape (n_times,)
            NaN where the trajectories do not vary.

        >>> print(round(nested.icc(), 1))
        0.7
        """
        share, loadings = self._check_nested("icc"), self._parameters.coefficients[:, 1:]
        if t is None:
            own = slice(None) if outcome is None else self._outcome(outcome).block
            products = loadings[own].T @ self._problem.space.basis.gram[own, own] @ loadings[own]
            return float(np.sum(products * share) / np.trace(products)) if self.n_components else math.nan
        rows = self.components(t, outcome=outcome) * np.sqrt(self.eigenvalues)
        with np.errstate(invalid="ignore"):
            return np.sum(rows @ share * rows, axis=1) / np.sum(rows**2, axis=1)

    @property
    def plot(self) -> Plots:
        """The figures, as in ``result.plot.overview()``. :class:`~bayes_rrt.results.plotting.Plots` lists them."""
        from .plotting import Plots

        return Plots(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, training curves included, that ``bayes_rrt.load`` reads.

        path : str or path
            A file that is there already is replaced once the new one is whole.

        >>> fit.save("fit.nc")
        """
        netcdf.write(self._record(), path)

    def summary(self, fdr: float = 0.05, *, reference: str = "auto") -> Overview:
        """The model, its doubts and the most outlying curves, as text that a notebook shows as tables.

        reference : {"auto", "normal", "fitted"}
            As for :meth:`outliers`.

        >>> print(fit.summary().splitlines()[0])
        Fit of temperature against month
        """
        table = self.outliers(fdr=fdr, reference=reference)
        flags = self._flag_facts(table, fdr, reference)
        shown = ["n_obs", "weight", "score_weight", "distance", "p_value", "q_value", "outlier_probability"]
        shown += ["outlier", "reason", "outcome"]
        findings = [("finding", finding.advice) for finding in merged(self._inspection.findings)]
        top = ("Most outlying curves", table[[name for name in shown if name in table]].head(10))
        tables = [*self._component_table(), *self._term_table(), top, *self._level_tables(fdr)]
        return Overview.of(self._title(), [*self._facts(), *flags, *findings], tables)

    @property
    @abstractmethod
    def _covariance(self) -> Array:
        """Of the flattened parameters."""

    @cached_property
    def _predictive(self) -> tuple[Parameters, Any, tuple[float, float], EstimationVariance]:
        calibrated, statistics = self._parameters, self._for_predictions(self._problem)
        training = self._predicted(self.curves, statistics)
        estimation: EstimationVariance = partial(exact_variance, self._parameters, self._covariance)
        if self._tails is not JOINT:
            calibrated = calibrated.rescaled(self._reference.score_factor, self._reference.noise_factor)
            training = latents(statistics, calibrated, JOINT)
            estimation = partial(differenced_variance, self._parameters, self._tails, symmetric_root(self._covariance))
        return calibrated, self._tails, likeliest_tails(training.distance, training.sizes), estimation

    def _interval(self, level: float) -> Interval:
        included = self._problem.statistics.included
        residual_df = max(self._latents.residual_df[included].sum(), 2.0) / (1 + self._problem.noise.n_parameters)
        noise_error = (self._noise_correction(included), max(residual_df, 2.0))
        return prediction.plug_in_interval(*self._predictive, noise_error, level)

    @abstractmethod
    def _weight_columns(self, problem: Problem, judge: Callable[[], Verdict]) -> dict[str, Array]: ...

    def _probability_column(self, statistics: Statistics, verdict: Verdict, fdr: float) -> dict[str, Array]:
        return {}

    @property
    def _posterior_draws(self) -> Draws | None:
        return None

    def _record(self) -> Record:
        earlier = {"auto_is_normal": self._auto_is_normal, "assumes_independence": self._assumes_independence}
        return make_record(type(self).__name__, self._problem, self._estimate, self.run_time, **earlier)

    def _overview(self) -> Overview:
        return Overview.of(self._title(), self._facts(), self._component_table())

    def _title(self) -> str:
        return f"{type(self).__name__} of {', '.join(map(str, self.curves.outcomes))} against {self.curves.names.time}"

    def _facts(self) -> list[tuple[str, str]]:
        facts = model_facts(self._problem, self._margins, self._parameters, self.noise_sd)
        if self._estimate.share is not None and (subjects := self.curves._subjects):
            share = f", with {self.icc():.0%} of the trajectories' variance" if self.n_components else ""
            facts.insert(1, ("subjects", f"{len(subjects.labels):,} by {subjects.labels.name}{share}"))
        return facts

    def _level_tables(self, fdr: float, curves: Curves | None = None) -> list[tuple[str, pd.DataFrame]]:
        if self._estimate.share is None or not self._problem.outcomes.noisy.all():
            return []
        shown = ["n_curves", "n_siblings", "weight", "p_value", "q_value", "outlier", "reason"]
        levels = {"Most outlying subjects": self.between, "Curves most unusual for their subject": self.within}
        enough = {name: own for name, own in levels.items() if own._training.statistics.n_included >= MIN_CURVES}
        return [(name, own.outliers(curves, fdr).filter(shown).head(5)) for name, own in enough.items()]

    def _term_table(self) -> list[tuple[str, pd.DataFrame]]:
        return []

    def _component_table(self) -> list[tuple[str, pd.DataFrame]]:
        table = pd.DataFrame({"eigenvalue": self.eigenvalues, "share": self.explained_variance_ratio})
        table = table.join(self.outcome_shares.iloc[: len(self._problem.outcomes.labels)].T.round(2).add_prefix("in "))
        caption = "Components (eigenvalues are scatter parameters)" if self.nu < math.inf else "Components"
        return [(caption, table.rename_axis(columns="component"))] if self.n_components else []

    def _latents_of(self, statistics: Statistics) -> Latents:
        own = statistics is self._problem.statistics
        return self._latents if own else latents(statistics, self._parameters, self._tails)

    @property
    def _dependence(self) -> Dependence | None:
        """What predictions allow for. With explicit settings they are the model's own."""
        allows = is_automatic(self._problem.settings) and not self._assumes_independence
        # Working values of 0s and 1s lie alike within a curve, whether or not the values depend on each other.
        return self._inspection.dependence if allows and self._problem.outcomes.noisy.all() else None

    def _for_predictions(self, problem: Problem) -> Statistics:
        """The curves, with each observation counted as what it is worth."""
        if self._dependence is None or (counts := self._dependence.counts(problem)) is None:
            return problem.statistics
        return problem.counted(counts)

    def _scores(self, problem: Problem) -> Array:
        return self._predicted(problem.curves, self._for_predictions(problem)).scores

    def _predicted(self, curves: Curves, statistics: Statistics) -> Latents:
        if self._estimate.share is None:
            return self._latents_of(statistics)
        found = self._siblings.with_curves(curves, statistics).borrowing()
        return Latents._make(column[: len(curves)] for column in found)

    @cached_property
    def _siblings(self) -> Siblings:
        """A curve that was set aside tells nothing of its subject, unless the whole subject was."""
        statistics, kept = self._for_predictions(self._problem), self._estimate.trimming.keeps(len(self.curves), None)
        codes, share = self._problem.statistics.subjects, self._check_nested("predict")
        assert codes is not None
        counted = self._problem.statistics.included & (kept | (np.bincount(codes, kept)[codes] == 0))
        return Siblings(self.curves, statistics.including(counted), self._parameters, share)

    def _check_nested(self, name: str) -> Array:
        if self._estimate.share is None:
            raise DataError(
                f"{name} needs several subjects, some of them with several curves, and this result has no such "
                "curves. Make them with subject=."
            )
        return self._estimate.share

    def _warn_of_rare_outcomes(self, curves: Curves, flagged: Array) -> None:
        measured = np.unique(outcome_codes(curves)[np.repeat(flagged, curves.n_obs)])
        for finding in rare_outcomes(self._margins, len(self.curves)):
            if curves.outcomes.index(finding.outcome) in measured:
                warn(finding.advice, FitWarning)

    def _on(self, curves: Curves | None) -> Problem:
        if curves is None or curves is self.curves:
            return self._problem
        check_curves(curves)
        return self._points.on(curves)

    @cached_property
    def _margins(self) -> list[Margin]:
        return margins_of(self._problem)

    @cached_property
    def _points(self) -> PointJudge:
        return PointJudge(self._problem, self._parameters)

    @cached_property
    def _judge(self) -> Judge:
        return Judge(self._problem, self._estimate, self._reference, self._auto_is_normal, self._posterior_draws)

    def _flag_facts(self, table: pd.DataFrame, fdr: float, reference: str) -> list[tuple[str, str]]:
        flagged = f"{table['outlier'].sum():,} flagged at a false-discovery rate of {100 * fdr:g}%"
        return [("outliers", flagged), ("reference", self._judge.describe(reference))]

    @cached_property
    def _inspection(self) -> Inspection:
        trusts_nu = self._posterior_draws is not None
        return Inspection(self._problem, self._margins, self._estimate, self._typical, self._flagged_points, trusts_nu)

    def _flagged_points(self) -> Array:
        return self._points.columns(self._problem)["q_value"] <= 0.05
