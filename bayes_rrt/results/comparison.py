"""EM against full Bayes, or one posterior against another."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._display import Overview, Shown
from .._docstrings import documented
from .._support import pd
from ..errors import DataError, TiedEigenvaluesWarning, silenced
from ..observation.outcomes import Outcome
from .fit import Fit
from .posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@documented()
@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Shown):
    """``table`` sets quantities side by side; ``agreement`` holds distances and measures of overlap."""

    fit: Fit | Posterior
    posterior: Posterior
    table: pd.DataFrame
    agreement: pd.Series

    def plot(self) -> Figure:
        """Means and components with both kinds of band, and the two sets of weights.

        >>> fit = brt.ReducedRankT(2).fit(posterior.curves)
        >>> figure = brt.compare(fit, posterior).plot()
        """
        from .plotting import comparison_figure

        return comparison_figure(self.fit, self.posterior)

    def _overview(self) -> Overview:
        facts = [(str(name), f"{value:.3g}") for name, value in self.agreement.items()]
        title = "EM against full Bayes" if isinstance(self.fit, Fit) else "Two posteriors"
        return Overview.of(title, facts, [("Side by side", self.table)])


@documented()
def compare(fit: Fit | Posterior, posterior: Posterior) -> Comparison:
    """Compare a fit, or a posterior, with a posterior of the same curves.

    fit : Fit or Posterior
        The first result.
    posterior : Posterior
        The second, with the same domain.

    Returns Comparison
        Its ``table`` has the columns ``em`` and ``bayes``, or ``first`` and ``second``, and their ``ratio``. Band
        widths are means over the domain, at 95%.

    >>> fit = brt.ReducedRankT(2).fit(posterior.curves)
    >>> brt.compare(fit, posterior).table.columns.tolist()
    ['em', 'bayes', 'ratio']
    """
    if not isinstance(fit, Fit | Posterior) or not isinstance(posterior, Posterior):
        raise DataError(
            f"compare takes a Fit and then a Posterior, or two Posteriors, not {type(fit).__name__} and "
            f"{type(posterior).__name__}. To see two fits together, use fit.plot.overlay(other)."
        )
    same = fit.curves.ids.equals(posterior.curves.ids) and np.array_equal(fit.curves.values, posterior.curves.values)
    if not same or fit.domain != posterior.domain:
        raise DataError("The two results differ in their curves or their domain. Make both from the same.")
    shared, outcomes = range(min(fit.n_components, posterior.n_components)), fit._problem.outcomes
    first, second = ("em", "bayes") if isinstance(fit, Fit) else ("first", "second")
    with silenced(TiedEigenvaluesWarning):  # sampling has already said so
        table = pd.DataFrame({first: _quantities(fit, shared), second: _quantities(posterior, shared)})
    table["ratio"] = (table[second] / table[first]).where(np.isfinite(table[first]) & (table[first] != 0))
    agreement, squares = {}, np.zeros((2, len(shared)))  # of the components' differences, and of their sums
    for own in outcomes:
        grid, name = _midpoints(fit, own), own.name
        gap = fit.mean(grid, outcome=name) - posterior.mean(grid, outcome=name)
        width = posterior.mean_band(grid, outcome=name).eval("upper - lower").to_numpy()
        agreement[f"{own.owning('mean')}: root mean square distance"] = np.sqrt(np.mean(gap**2))
        agreement[f"{own.owning('mean')}: largest distance, in posterior sd"] = np.max(np.abs(gap) / (width / 3.92))
        one, other = (result.components(grid, outcome=name)[:, : len(shared)] / own.unit for result in (fit, posterior))
        squares += fit._problem.space.width * np.mean(np.array([one - other, one + other]) ** 2, axis=1)
    agreement |= {f"component {k}: L2 distance": np.sqrt(squares[:, k].min()) for k in shared}
    ours, theirs = fit.outliers(), posterior.outliers()
    agreement["outliers: rank correlation"] = ours["log_p_value"].rank().corr(theirs["log_p_value"].rank())
    agreement["outliers: share of the top 10 in common"] = ours.index[:10].isin(theirs.index[:10]).mean()
    agreement["outliers: flagged by both"] = (ours["outlier"] & theirs["outlier"].reindex(ours.index)).sum()
    return Comparison(fit, posterior, table, pd.Series(agreement, dtype=float))


def _midpoints(result: Fit | Posterior, outcome: Outcome) -> Any:
    return result.grid(401, outcome=outcome.name)[1::2]


def _quantities(result: Fit | Posterior, shared: range) -> dict[str, float]:
    def width(band: pd.DataFrame) -> float:
        return float((band["upper"] - band["lower"]).mean())

    found = {"components": result.n_components, **{f"eigenvalue {k}": result.eigenvalues[k] for k in shared}}
    for own, variance in zip(result._problem.outcomes, np.atleast_1d(result.noise_variance), strict=True):
        grid = _midpoints(result, own)
        scatter = {"noise variance": variance, "dispersion": own.family.dispersion}
        found |= {own.owning(name): value for name, value in scatter.items() if np.isfinite(value)}
        found[own.owning("band width, mean")] = width(result.mean_band(grid, outcome=own.name))
        for k in shared:
            found[own.owning(f"band width, component {k}")] = width(result.component_band(k, grid, outcome=own.name))
    return found | {"curves flagged": result.outliers()["outlier"].sum(), "run time (s)": result.run_time}
