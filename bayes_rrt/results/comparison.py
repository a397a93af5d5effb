"""EM against full Bayes, or one posterior against another."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._display import Overview, Shown
from .._support import pd
from ..errors import DataError, TiedEigenvaluesWarning, silenced
from .fit import Fit
from .posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Shown):
    """``table`` sets quantities side by side; ``agreement`` holds distances and measures of overlap."""

    fit: Fit | Posterior
    posterior: Posterior
    table: pd.DataFrame
    agreement: pd.Series

    def plot(self) -> Figure:
        """Means and components with both kinds of band, and the two sets of weights.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> posterior = brt.ReducedRankT(2).sample(brt.datasets.elnino(), seed=1)
        >>> fit = brt.ReducedRankT(2).fit(posterior.curves)
        >>> figure = brt.compare(fit, posterior).plot()
        """
        from .plotting import comparison_figure

        return comparison_figure(self.fit, self.posterior)

    def _overview(self) -> Overview:
        facts = [(str(name), f"{value:.3g}") for name, value in self.agreement.items()]
        title = "EM against full Bayes" if isinstance(self.fit, Fit) else "Two posteriors"
        return Overview.of(title, facts, [("Side by side", self.table)])


def compare(fit: Fit | Posterior, posterior: Posterior) -> Comparison:
    """Compare a fit, or a posterior, with a posterior of the same curves.

    Parameters
    ----------
    fit : Fit or Posterior
        The first result.
    posterior : Posterior
        The second, with the same domain.

    Returns
    -------
    Comparison
        Its ``table`` has the columns ``em`` and ``bayes``, or ``first`` and ``second``, and their ``ratio``. Band
        widths are means over the domain, at 95%.

    Examples
    --------
    >>> posterior = brt.ReducedRankT(2).sample(brt.datasets.elnino(), seed=1)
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
    grid, shared = fit.grid(401)[1::2], range(min(fit.n_components, posterior.n_components))
    first, second = ("em", "bayes") if isinstance(fit, Fit) else ("first", "second")
    with silenced(TiedEigenvaluesWarning):  # sampling has already said so
        table = pd.DataFrame({first: _quantities(fit, grid, shared), second: _quantities(posterior, grid, shared)})
    table["ratio"] = (table[second] / table[first]).where(np.isfinite(table[first]) & (table[first] != 0))

    gap, width = (fit.mean(grid) - posterior.mean(grid), posterior.mean_band(grid).eval("upper - lower").to_numpy())
    agreement = {
        "mean: root mean square distance": np.sqrt(np.mean(gap**2)),
        "mean: largest distance, in posterior sd": np.max(np.abs(gap) / (width / 3.92)),
    }
    overlaps = fit._problem.space.width * (fit.components(grid).T @ posterior.components(grid)) / len(grid)
    norms = [fit._problem.space.width * np.mean(result.components(grid) ** 2, axis=0) for result in (fit, posterior)]
    for k in shared:
        squared = norms[0][k] + norms[1][k] - 2 * abs(overlaps[k, k])
        agreement[f"component {k}: L2 distance"] = np.sqrt(max(squared, 0.0))
    ours, theirs = fit.outliers(), posterior.outliers()
    agreement["outliers: rank correlation"] = ours["log_p_value"].rank().corr(theirs["log_p_value"].rank())
    agreement["outliers: share of the top 10 in common"] = ours.index[:10].isin(theirs.index[:10]).mean()
    agreement["outliers: flagged by both"] = (ours["outlier"] & theirs["outlier"].reindex(ours.index)).sum()
    return Comparison(fit, posterior, table, pd.Series(agreement, dtype=float))


def _quantities(result: Fit | Posterior, grid: object, shared: range) -> dict[str, float]:
    def width(band: pd.DataFrame) -> float:
        return float((band["upper"] - band["lower"]).mean())

    return {
        "components": result.n_components,
        **{f"eigenvalue {k}": result.eigenvalues[k] for k in shared},
        "noise variance": result.noise_variance,
        "band width, mean": width(result.mean_band(grid)),
        **{f"band width, component {k}": width(result.component_band(k, grid)) for k in shared},
        "curves flagged": result.outliers()["outlier"].sum(),
        "run time (s)": result.run_time,
    }
