import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_rrt as brt
from bayes_rrt.plots.charts import _time_bins

NAMES = ["curves", "mean", "components", "modes", "residuals", "weights", "distances", "scores", "selection", "design"]


def texts(ax):
    return [text.get_text().strip() for text in [*ax.texts, *(ax.get_legend().get_texts() if ax.get_legend() else [])]]


@pytest.mark.parametrize("name", NAMES)
def test_each_plot_draws_on_the_given_axes(result, name):
    figure, ax = plt.subplots()
    assert getattr(result.plot, name)(ax=ax) is ax
    assert ax.has_data() and ax.get_xlabel() and ax.get_ylabel()
    assert plt.get_fignums() == [figure.number]
    figure.canvas.draw()


def test_plots_show_the_results_numbers(result, fit):
    x, y = result.plot.mean().lines[0].get_data()
    assert_allclose(y, result.mean(x))
    assert_allclose(result.plot.curve(7).lines[-1].get_ydata(), result.curves.select([7]).values)
    worst = str(result.outliers().index[0])
    for name in ("curves", "weights", "distances", "scores"):
        assert worst in texts(getattr(result.plot, name)())
    assert texts(result.plot.overlay(fit, 1, labels=["a", "b"])) == ["a", "b"]
    assert len(result.plot.overview().axes) == 4


def test_user_text_is_not_typeset_and_dates_are_dates(curves):
    frame = curves.to_frame()
    frame = frame.assign(
        id="_$\\bad{" + frame["id"].astype(str) + "$",
        time=pd.Timestamp("2024-05-01") + pd.to_timedelta(frame["time"], unit="D"),
    )
    fit = brt.ReducedRankT(1).fit(brt.Curves.from_frame(frame.rename(columns={"value": "$\\x$"}), value="$\\x$"))
    figure = fit.plot.overview()
    figure.canvas.draw()  # raises if anything is parsed as mathematics
    assert figure.axes[0].get_ylabel() == r"\$\x\$"
    assert any(text.startswith(r"_\$\bad") for text in texts(figure.axes[0]))
    assert np.mean(figure.axes[0].get_xlim()) == pytest.approx(19844.5, abs=0.1)  # days since 1970


def test_predictive_check_stays_on_the_scale_of_the_data(posterior):
    for weights in ("fitted", "new"):
        assert np.ptp(posterior.plot.predictive(weights=weights).get_ylim()) < 5 * np.ptp(posterior.curves.values)


def test_no_components(model, curves):
    fit = model.replace(n_components=0).fit(curves)
    assert len(fit.plot.overview().axes) == 4
    with pytest.raises(brt.DataError, match="has none"):
        fit.plot.components()


def test_an_effect_is_marked_only_where_someone_was_seen():
    rng, times = np.random.default_rng(0), np.array([0, 1, 2, 3, 8, 9, 10])
    arm = np.arange(40) % 2
    curves = brt.Curves.from_matrix(5 * arm[:, None] + rng.normal(size=(40, 1)) + rng.normal(size=(40, 7)), times)
    ax = brt.ReducedRankT(1, mean="arm").fit(curves.with_covariates({"arm": arm})).plot.effect()
    x, marks = ax.lines[-1].get_data()
    assert np.abs(x[marks == 0, None] - times).min(axis=1).max() < 0.2 and np.isin(times, x[marks == 0].round()).all()
    assert [text.get_text() for text in ax.texts] == ["no observations"]


def test_the_legend_of_a_curve_hides_no_point(fit):
    ax = fit.plot.curve(fit.outliers().index[0])
    ax.figure.canvas.draw()
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())


def test_legends_do_not_squeeze_narrow_panels(fit):
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    fit.plot.distances(ax=axes[0])
    for ax, name in zip(axes[1:], fit.outliers().index, strict=False):
        fit.plot.curve(name, ax=ax)
    figure.canvas.draw()
    assert all(ax.get_legend().get_window_extent().width < ax.bbox.width for ax in axes)


def test_a_rare_time_gets_no_bin_of_its_own():
    times = np.repeat([0, 1, 1.1, 2, 2.2, 3, 3.1], [50, 48, 2, 47, 3, 49, 1])
    assert np.bincount(_time_bins(times)).tolist() == [50, 48, 49, 53]
