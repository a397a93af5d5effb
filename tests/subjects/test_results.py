"""What users ask of curves within subjects."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_rrt as brt
from bayes_rrt.cli import main
from tests.helpers import nested_curves, nested_frame

FRAME = nested_frame(30, 5)
MODEL = brt.ReducedRankT(2, knots=2, domain=(0, 1))
WITH_TERMS = MODEL.replace(mean="group + drug")


def odd(frame=FRAME):
    """Subject 0 is far out. One day of the highest other subject would be ordinary for a low one."""
    high = frame.query("person > 0").groupby("person")["level"].mean().idxmax()
    shifts = 9.0 * (frame["person"] == 0) - 3.0 * ((frame["person"] == high) & (frame["day"] == 0))
    return nested_curves(frame.assign(value=frame["value"] + shifts)), (high, 0)


@pytest.mark.parametrize("reweight", [False, True])
def test_an_odd_subject_and_an_odd_day_are_each_found_at_their_own_level(reweight):
    curves, day = odd()
    fit = MODEL.fit(curves, reweight=reweight)
    subjects, days = fit.between.outliers(), fit.within.outliers()
    assert subjects.query("outlier").index.tolist() == [0]
    assert days.query("outlier").index.tolist() == [day]
    assert (subjects["weight"].idxmin(), days["weight"].idxmin()) == (0, day)
    assert not fit.outliers().loc[[day], "outlier"].item()
    if reweight:
        assert abs(fit.icc() - MODEL.fit(nested_curves(FRAME), reweight=True).icc()) < 0.05


def test_a_noisy_subject_is_odd_but_its_days_are_not(rng):
    noise = rng.normal(0, 1.5, len(FRAME)) * (FRAME["person"] == FRAME["person"].mode()[0])
    fit = MODEL.fit(nested_curves(FRAME.assign(value=FRAME["value"] + noise)))
    assert fit.between.outliers().query("outlier").index.tolist() == [FRAME["person"].mode()[0]]
    assert not fit.within.outliers()["outlier"].any()


def test_a_new_day_is_judged_against_the_known_days_of_its_subject():
    curves, day = odd()
    is_new = curves.ids.isin([day])
    fit, new = MODEL.fit(curves.select(~is_new)), curves.select(is_new)
    assert fit.within.outliers(new)["outlier"].item()
    stranger = fit.within.outliers(new.with_subjects(["stranger"]))
    assert (stranger["n_siblings"].item(), stranger["outlier"].item()) == (0, False)
    with pytest.raises(brt.DataError, match="subject="):
        fit.within.outliers(new.with_subjects(None))


def test_a_training_curve_that_is_given_again_counts_once():
    fit = MODEL.fit(curves := nested_curves(FRAME))
    again = curves.select(curves.ids[:2])
    assert_allclose(fit.predict(again, [0.5])["upper"], fit.predict(times=[0.5])["upper"][:2], rtol=1e-3)
    table = fit.within.outliers(again)
    assert_allclose(table["p_value"], fit.within.outliers()["p_value"].reindex(table.index), rtol=1e-2)


def test_a_subjects_covariate_has_the_t_test_of_their_averages(rng):
    frame = nested_frame(8, 12).groupby("person").head(16).assign(time=np.tile(np.linspace(0, 1, 8), 16))
    frame["value"] = frame["level"] + rng.normal(0, 0.1, len(frame))
    fit = brt.ReducedRankT(1, knots=0, degree=1, nu=math.inf, mean="constant(group)").fit(nested_curves(frame))
    means = frame.groupby("person")["value"].mean()
    assert_allclose(fit.test()["p_value"].item(), stats.ttest_ind(means[1::2], means[::2]).pvalue, atol=0.03)


def test_tests_keep_their_size_and_a_crossover_keeps_its_power():
    rejected = [
        WITH_TERMS.fit(nested_curves(nested_frame(10, seed=seed))).test()["p_value"] < 0.05 for seed in range(40)
    ]
    assert (np.sum(rejected, axis=0) <= 5).all()  # 1.4% of samples exceed that at a size of 5%
    fit = WITH_TERMS.fit(nested_curves(FRAME.assign(value=FRAME["value"] + 0.4 * FRAME["drug"])))
    for method in ("sandwich", "permutation"):
        assert fit.test(method, n_permutations=199).loc["drug", "p_value"] < 0.02


def test_the_bootstrap_resamples_subjects():
    fit, plain = (MODEL.fit(nested_curves(FRAME, subject=name)) for name in ("person", None))
    bands = [fit.mean_band([0.5], method="bootstrap", n_bootstrap=60), fit.mean_band([0.5]), plain.mean_band([0.5])]
    bootstrap, sandwich, independent = (band.eval("upper - lower").item() for band in bands)
    assert 0.7 < bootstrap / sandwich < 1.3
    assert sandwich > 1.5 * independent


def test_cross_validation_holds_out_whole_subjects():
    copies = pd.concat(
        [FRAME.query("day == 0").assign(day=k, time=lambda own, k=k: own["time"] * (1 - 1e-3 * k)) for k in range(4)]
    )
    model = MODEL.replace(n_components="cv", max_components=1, nu=math.inf)
    with pytest.warns(brt.FitWarning):
        scores = [model.fit(nested_curves(copies, subject=name)).selection["cv"][1] for name in ("person", None)]
    assert scores[0] < scores[1] - 10


@pytest.mark.filterwarnings("ignore::bayes_rrt.TiedEigenvaluesWarning")
@pytest.mark.parametrize(
    ("reading", "settings"),
    [
        ({}, {"n_components": 0}),
        ({"limits": (-0.3, None)}, {}),
        ({"value": "sign"}, {"family": "binomial"}),
        ({"value": "positive"}, {"transform": "log"}),
        ({"value": ["value", "second"]}, {}),
        ({"error": "error"}, {"robust_points": True}),
    ],
    ids=str,
)
def test_options_combine_and_are_saved(reading, settings, tmp_path, rng):
    values = FRAME["value"]
    frame = FRAME.assign(
        sign=values > 0.5, positive=np.exp(values), error=0.2, second=FRAME["level"] + rng.normal(size=len(values))
    )
    model, curves = WITH_TERMS.replace(**settings), nested_curves(frame, **reading)
    fit, name = model.fit(curves), curves.outcomes[0]
    with pytest.warns(brt.FitWarning, match="subject='person'") if fit.n_components else np.errstate():
        plain = model.fit(curves.with_subjects(None))
    ours, theirs = (own.effect_band("group", [0.5], outcome=name).eval("upper - lower").item() for own in (fit, plain))
    assert ours > 1.4 * theirs
    fit.save(tmp_path / "fit.nc")
    loaded = brt.load(tmp_path / "fit.nc")
    assert loaded.curves.subjects.equals(curves.subjects)
    assert loaded.log_likelihood == fit.log_likelihood > plain.log_likelihood - 1e-6
    pd.testing.assert_frame_equal(loaded.predict(times=[0.5]), fit.predict(times=[0.5]))
    assert "30 by person" in fit.summary()
    if fit.n_components:
        assert len(fit.within.plot().axes) == len(fit.between.plot().axes) == 3 * len(curves.outcomes) + 1


def test_the_plot_of_a_day_shows_it_beside_the_others():
    curves, day = odd()
    ax = MODEL.fit(curves).within.plot.curve(day)
    assert len(ax.collections[0].get_segments()) == (curves.subjects == day[0]).sum() - 1
    shown = next(line for line in ax.lines if line.get_label() == "this curve")
    assert_allclose(shown.get_ydata(), curves.select([day]).values)


def test_what_does_not_combine_is_refused_by_name():
    curves, signs = nested_curves(FRAME), nested_curves(FRAME.assign(value=FRAME["value"] > 0.5))
    fit, binary = MODEL.fit(curves), MODEL.replace(family="binomial")
    for call, name in [
        (lambda: MODEL.replace(tails="separate").fit(curves), "tails="),
        (lambda: fit.influence([0.5]), "influence"),
        (lambda: fit.mean_band([0.5], method="paper"), "subjects"),
        (lambda: binary.fit(signs, reweight=True), "reweight="),
        (lambda: binary.fit(signs).within.outliers(), "family="),
        (lambda: MODEL.fit(curves.with_subjects(None)).icc(), "subject="),
    ]:
        with pytest.raises(brt.DataError, match=name):
            call()


def test_subjects_of_one_curve_change_nothing_and_a_single_subject_warns():
    plain = MODEL.fit(curves := nested_curves(FRAME, subject=None))
    assert MODEL.fit(curves.with_subjects(range(len(curves)))).log_likelihood == plain.log_likelihood
    with pytest.warns(brt.DataWarning, match="that subject alone"):
        assert MODEL.fit(curves.with_subjects(["a"] * len(curves))).log_likelihood == plain.log_likelihood


def test_a_level_with_one_subject_warns():
    with pytest.warns(brt.FitWarning, match="Subject 4 alone"):
        WITH_TERMS.fit(nested_curves(FRAME.assign(group=1 * (FRAME["person"] == 4))))


def test_ids_of_independent_curves_earn_no_advice(rng):
    curves = nested_curves(FRAME, subject=None).to_frame()
    shuffled = dict(zip(curves["person,day"].unique(), rng.permutation(curves["person,day"].unique()), strict=True))
    ids = curves["person,day"].map(shuffled.get)
    frame = curves.assign(person=ids.str[0], day=ids.str[1]).drop(columns="person,day")
    fit = MODEL.replace(mean="drug").fit(nested_curves(frame, subject=None))
    assert "curves share a subject" not in fit.diagnostics().table.index


def test_the_command_writes_both_levels_and_scores_new_days(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("days.csv", index=False)
    FRAME.query("day == 0").assign(day=99).to_csv("new.csv", index=False)
    columns = [
        "days.csv",
        "--id",
        "person",
        "--id",
        "day",
        "--time",
        "time",
        "--value",
        "value",
        "--knots",
        "2",
        "--out",
        "a",
    ]
    assert main(["fit", *columns, "--subject", "person"]) == main(["score", "a", "new.csv", "--out", "b"]) == 0
    assert (
        len(pd.read_csv("a/between_outliers.csv"))
        == len(pd.read_csv("b/within_outliers.csv").query("n_siblings > 1"))
        == 30
    )
    assert "most unusual for their subject" in capsys.readouterr().out
    assert main(["fit", *columns, "--overwrite"]) == 0
    assert not list(tmp_path.glob("a/within*"))
