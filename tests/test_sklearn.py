import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import bayes_rrt as brt
from bayes_rrt.sklearn import RobustFPCA
from tests.helpers import rms

SAMPLE = brt.simulate(90, design="fixed", contamination="exogenous", fraction=0.02, seed=1)
TIMES = np.linspace(0, 1, 20)
MATRIX = np.where(np.random.default_rng(1).random((90, 20)) < 0.5, SAMPLE.curves.values.reshape(90, 20), np.nan)


@pytest.mark.filterwarnings("ignore::bayes_rrt.BayesRRTWarning")  # the checks' data are not curves
def test_scikit_learns_own_checks():
    results = check_estimator(RobustFPCA(1), on_fail=None, on_skip=None)
    assert len(results) > 40
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


def test_it_gives_the_fits_own_answers():
    step = RobustFPCA(2).set_output(transform="pandas").fit(pd.DataFrame(MATRIX, columns=TIMES))
    scores = step.transform(pd.DataFrame(MATRIX, columns=TIMES))
    assert list(scores) == ["robustfpca0", "robustfpca1"]
    assert_allclose(scores, step.fit_.scores())
    assert rms((step.inverse_transform(scores) - SAMPLE.trajectories(TIMES))[2:]) < 0.35
    assert set(np.argsort(step.score_samples(MATRIX))[:2]) == {0, 1}
    assert 90 * step.score(MATRIX) == pytest.approx(step.fit_.log_likelihood)
    with pytest.raises(brt.DataError, match="columns are not those"):
        step.transform(pd.DataFrame(MATRIX, columns=TIMES[::-1]))
    with pytest.warns(brt.DataWarning, match="1 row with no observation"):
        assert_allclose(step.transform(np.vstack([MATRIX[:1], np.full(20, np.nan)])), [scores.iloc[0], [0, 0]])


def test_a_search_copes_with_times_that_a_training_fold_lacks():
    matrix, labels = MATRIX.copy(), SAMPLE.scores[:, 1] > 0
    matrix[30:, -3:] = np.nan
    pipeline = make_pipeline(RobustFPCA(times=TIMES, knots=5), LogisticRegression())
    folds = [(np.arange(30, 90), np.arange(30)), (np.arange(60), np.arange(60, 90))]
    search = GridSearchCV(pipeline, {"robustfpca__n_components": [1, 2]}, cv=folds, error_score="raise").fit(
        matrix, labels
    )
    assert search.best_params_ == {"robustfpca__n_components": 2} and search.best_score_ > 0.8


def test_polars_labels_are_times_and_empty_rows_are_typical():
    import polars as pl

    values = brt.datasets.elnino().values.reshape(61, 12)[:, [0, 1, 3, 7, 11]]
    frame = pl.DataFrame(values, schema=["0", "1", "3", "7", "11"], orient="row")
    fitted = RobustFPCA(1, knots=0).fit(frame)
    assert fitted.times_.tolist() == [0, 1, 3, 7, 11]
    assert brt.Curves.from_matrix(frame).times[:5].tolist() == [0, 1, 3, 7, 11]
    for method in (fitted.transform, fitted.score_samples):
        with pytest.warns(brt.DataWarning, match="2 rows with no observation"):
            assert not method(frame[:2] * np.nan).any()
