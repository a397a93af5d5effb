"""Using the package leaves the user's process and files as they were."""

import os
import pickle
import stat
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import bayes_rrt as brt
from bayes_rrt import studies
from tests.helpers import GRID, python

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


@pytest.mark.slow
@posix
def test_a_full_disk_raises_and_keeps_the_old_file(posterior, tmp_path):
    source, target = tmp_path / "source.nc", tmp_path / "target.nc"
    posterior.save(source)
    target.write_bytes(b"old")
    code = f"""
import resource, bayes_rrt as brt
result = brt.load({str(source)!r})
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
try:
    result.save({str(target)!r})
except OSError:
    print("raised")
"""
    assert python(code).stdout == "raised\n"
    assert target.read_bytes() == b"old"
    assert sorted(tmp_path.iterdir()) == [source, target]


@posix
def test_saving_follows_a_link_and_keeps_the_mode(fit, tmp_path):
    real, link = tmp_path / "real.nc", tmp_path / "link.nc"
    real.touch(0o600)
    link.symlink_to(real)
    fit.save(link)
    assert link.is_symlink() and stat.S_IMODE(real.stat().st_mode) == 0o600
    assert brt.load(real).log_likelihood == fit.log_likelihood


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_other_backends_give_the_same_study_and_leave_warnings_on(backend):
    plan, filters = studies.Study(replicates=4, progress=False), list(warnings.filters)
    with joblib.parallel_config(backend=backend, n_jobs=2):
        table = studies.table1(plan)
    pd.testing.assert_frame_equal(table, studies.table1(plan), check_exact=True)
    assert [f for f in warnings.filters if issubclass(f[2], brt.BayesRRTWarning) and f not in filters] == []
    with pytest.warns(brt.DataWarning):
        brt.Curves.from_lists([[0, 1]], [[1, float("nan")]])


def test_a_bootstrap_in_a_thread_gives_blas_its_threads_back(model, curves):
    fit = model.fit(curves)
    fit.mean_band(GRID)  # loads every BLAS that is used
    with threadpool_limits(2):
        with ThreadPoolExecutor(1) as thread:
            band = thread.submit(fit.mean_band, GRID, method="bootstrap", n_bootstrap=20).result()
        assert (band["lower"] < band["upper"]).all()
        assert {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"} == {2}


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_rebuilt(tmp_path, suffix):
    code = "from bayes_rrt.kernels.projection import pair; print(pair(2, 1))"
    python(code, NUMBA_CACHE_DIR=str(tmp_path))
    (cached,) = tmp_path.rglob(f"*.{suffix}")
    cached.write_bytes(b"")
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)).stdout == "4\n"
    assert cached.stat().st_size


@pytest.mark.slow
def test_losing_the_race_for_arvizs_daily_stamp_is_harmless(tmp_path):
    code = f"""
import os, pathlib
os.environ["XDG_CACHE_HOME"] = {str(tmp_path)!r}
move = pathlib.Path.replace

def beaten_to_it(source, target):
    if source.stem == "daily_warning":
        move(source, target)
    return move(source, target)

pathlib.Path.replace = beaten_to_it
from bayes_rrt.bayes.stacks import arviz, quiet_import
with quiet_import():
    import nutpie
print(arviz().__name__)
"""
    assert python(code).stdout == "arviz\n"


def test_many_curves_are_predicted_in_threads_as_a_few_are_without():
    curves, model = brt.simulate(26_000, points=4, seed=0).curves, brt.ReducedRankT(2, knots=3)
    fit = model.fit(curves, threads=2)
    table, some = fit.predict(noise=True), list(curves.ids[::997])
    assert table.equals(model.fit(curves, threads=1).predict(noise=True))
    assert_allclose(table[table["id"].isin(some)], fit.predict(curves.select(some), noise=True), rtol=1e-9)


@posix
@pytest.mark.slow
def test_ctrl_c_during_a_fit_is_a_keyboard_interrupt():
    code = """
import signal, bayes_rrt as brt
model, curves = brt.ReducedRankT(4, knots=4), brt.datasets.elnino()
model.fit(curves)
signal.signal(signal.SIGALRM, signal.default_int_handler)
for attempt in range(200):
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.001 + attempt * 2e-5)
        for _ in range(1000):
            model.fit(curves)
    except KeyboardInterrupt:
        print("interrupted")
"""
    assert python(code).stdout.count("interrupted") == 200


@pytest.mark.filterwarnings("ignore:The mean at time")
def test_a_fit_with_separate_tails_is_pickled_after_predicting():
    fit = brt.ReducedRankT(2, knots=3, tails="separate").fit(brt.datasets.elnino())
    expected = fit.predict()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).predict(), expected)
