"""The model as a scikit-learn transformer. It needs the extra ``[sklearn]``."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ._display import plural
from ._docstrings import documented
from ._support import Array, pd
from .data.curves import Curves
from .data.labelled import check_columns, column_times
from .data.timeaxis import TimeAxis
from .errors import BayesRRTWarning, DataError, DataWarning, silenced, warn
from .model import ReducedRankT

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("bayes_rrt.sklearn needs scikit-learn 1.6 or later: pip install 'bayes-rrt[sklearn]'.") from error

__all__ = ["RobustFPCA"]


@documented()
@dataclass(eq=False, repr=False)
class RobustFPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """From a row for each curve and a column for each time, with NaN where nothing was observed, to scores.

    Parameters
    ----------
    n_components : int, float or str
        As for :class:`bayes_rrt.ReducedRankT`. A search gives at least one.
    times : array_like, shape (n_features,), optional
        By default a DataFrame's column labels if they are times, and otherwise 0, 1, 2, ….
    nu : float or "auto"
        Degrees of freedom: 1 is the most robust, and ``math.inf`` is Normal. With a ``family``, 10 serves better.
    knots : int, sequence or "auto"
        A count of interior knots, or their positions.
    degree : int
        Of the splines.
    smoothing : float, sequence or "auto"
        Automatic by default, with given knots too, since a training fold may lack some of the times.
    noise : {"constant", "varying"}
        Whether σ² is constant, or a smooth function of time.
    robust_points : bool
        Whether single observations may be gross errors.
    reweight : bool
        As for :meth:`bayes_rrt.ReducedRankT.fit`.
    value_transform : {"log", "sqrt", "logit", "auto"} or float, optional
        The model's ``transform``, a name that scikit-learn keeps for a method. Scores and components are on its scale.
    bounds : pair of numbers, optional
        Of the values, for ``"logit"``.
    limits : pair of numbers, optional
        The limits of detection. Values at or past one are censored there. Either may be None.
    family : {"normal", "binomial", "poisson", "negative_binomial"}
        The last three are for 0s and 1s, and for counts. Scores and components are then on the scale of the link.

    Attributes
    ----------
    fit_ : bayes_rrt.Fit
        With its bands, outlier tables and plots. Its domain spans all the columns, and its ids are row numbers.
    n_components_ : int
        As given or as chosen.
    times_ : ndarray, shape (n_features,)
        The time of each column.
    mean_ : ndarray, shape (n_features,)
        The typical curve.
    components_ : ndarray, shape (n_components, n_features)
        Orthonormal as functions over the domain.
    explained_variance_ratio_ : ndarray, shape (n_components,)
        Shares of the noise-free curves' variance.

    >>> from bayes_rrt.sklearn import RobustFPCA
    >>> table = brt.datasets.elnino().to_frame().pivot(index="year", columns="month", values="temperature")
    >>> RobustFPCA(2).fit_transform(table).shape
    (61, 2)
    """

    n_components: int | float | str = "auto"
    _: KW_ONLY
    times: Any = None
    nu: float | str = 1.0
    knots: Any = "auto"
    degree: int = 3
    smoothing: Any = "auto"
    noise: str = "constant"
    robust_points: bool = False
    reweight: bool = False
    value_transform: Any = None
    bounds: Any = None
    limits: Any = None
    family: str = "normal"

    def fit(self, X: Any, y: Any = None) -> RobustFPCA:
        """Fit the model.

        >>> RobustFPCA(2).fit(X).components_.shape
        (2, 12)
        """
        labels = pd.Index(X.columns) if hasattr(X, "columns") else None
        matrix = self._checked(X, reset=True, ensure_min_samples=2, ensure_min_features=2)
        self.times_ = self._times(labels, matrix.shape[1])
        self._labels = labels
        names = ("nu", "knots", "degree", "smoothing", "noise", "robust_points", "family")
        options = {name: getattr(self, name) for name in names}
        options |= {"transform": self.value_transform, "bounds": self.bounds}
        if self.degree == 1 and isinstance(self.smoothing, str):
            options["smoothing"] = None
        model = ReducedRankT(self.n_components, domain=(self.times_.min(), self.times_.max()), **options)
        curves = self._curves(matrix)
        self.fit_ = model.fit(curves, reweight=self.reweight, progressbar=False)
        if self.fit_.n_components == 0:  # the next step of a pipeline needs a column
            self.fit_ = model.replace(n_components=1).fit(curves, reweight=self.reweight, progressbar=False)
        self.n_components_ = self._n_features_out = self.fit_.n_components
        self.mean_, self.components_ = self.fit_.mean(self.times_), self.fit_.components(self.times_).T
        self.explained_variance_ratio_ = self.fit_.explained_variance_ratio.copy()
        return self

    def transform(self, X: Any) -> Array:
        """Each curve's scores. A row with no observation gets zeros, and a warning.

        Returns ndarray, shape (n_curves, n_components)

        >>> RobustFPCA(2).fit(X[:50]).transform(X[50:]).shape
        (11, 2)
        """
        check_is_fitted(self)
        matrix = self._checked(X, reset=False)
        scores = np.zeros((len(matrix), self.n_components_))
        if (observed := ~np.isnan(matrix).all(axis=1)).any():
            scores[observed] = self.fit_.scores(self._curves(matrix))
        return scores

    def inverse_transform(self, X: Any) -> Array:
        """The noise-free trajectories that have these scores, at every time.

        X : array_like, shape (n_curves, n_components)
            Scores.

        Returns ndarray, shape (n_curves, n_features)

        >>> RobustFPCA(2).fit(X).inverse_transform([[0, 0]])[0, :3].round()
        array([24., 26., 26.])
        """
        check_is_fitted(self)
        mean = self.fit_.mean(self.times_, scale="model")
        return self.fit_.transform.inverse(mean + check_array(X) @ self.components_)

    def score_samples(self, X: Any) -> Array:
        """The log of each curve's outlier p-value: the lower, the more outlying, whatever its length.

        Returns ndarray, shape (n_curves,)

        >>> print(1950 + RobustFPCA().fit(X).score_samples(X).argmin())
        1997
        """
        check_is_fitted(self)
        matrix = self._checked(X, reset=False)
        found = np.zeros(len(matrix))
        if not np.isnan(matrix).all():
            table = self.fit_.outliers(self._curves(matrix))
            found[table.index] = table["log_p_value"]
        return found

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log-likelihood of a curve, by which ``GridSearchCV`` can choose settings without labels.

        >>> RobustFPCA(2).fit(X[:50]).score(X[50:]) > RobustFPCA(1).fit(X[:50]).score(X[50:])
        True
        """
        check_is_fitted(self)
        problem = self.fit_._on(self._curves(self._checked(X, reset=False)))
        return float(np.mean(problem.log_densities(self.fit_._parameters)))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _checked(self, X: Any, reset: bool, **sizes: int) -> Array:
        matrix = validate_data(self, X, reset=reset, dtype=float, ensure_all_finite="allow-nan", **sizes)
        # scikit-learn compares only labels that are text.
        has_labels = not reset and isinstance(X, pd.DataFrame) and self._labels is not None
        if has_labels and not X.columns.equals(self._labels):
            raise DataError("The columns are not those of the fit. Reindex them, so that each keeps its time.")
        if empty := int(np.isnan(matrix).all(axis=1).sum()):
            warn(f"{plural(empty, 'row')} with no observation can only be taken as typical.", DataWarning)
        return matrix

    def _times(self, labels: pd.Index | None, count: int) -> Any:
        if self.times is not None:
            axis, numbers = TimeAxis.infer(self.times, "times")
            if len(numbers) != count:
                raise DataError(f"times has {len(numbers)} entries for {count} columns. Give one for each.")
            if labels is not None:
                check_columns(labels, numbers)
            return axis.decode(numbers)
        if labels is not None:
            try:
                axis, numbers = column_times(labels)
                return axis.decode(numbers)
            except DataError:
                warn("The column labels are not times, so they are taken as equally spaced. Give times=.", DataWarning)
        return np.arange(count, dtype=float)

    def _curves(self, matrix: Array) -> Curves:
        with silenced(BayesRRTWarning):
            return Curves.from_matrix(matrix, self.times_, limits=self.limits)
