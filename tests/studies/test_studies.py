import json
import os
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_allclose

import bayes_rrt as brt
from bayes_rrt import studies
from bayes_rrt.cli import main
from bayes_rrt.studies import runner
from bayes_rrt.studies.simulation import doppler
from tests.helpers import GRID


def plan(replicates, **options):
    return studies.Study(replicates=replicates, progress=False, **options)


def test_time_designs():
    fixed, uniform, sparse = (brt.simulate(2000, design=d, seed=0).curves for d in ("fixed", "uniform", "sparse"))
    assert_allclose(fixed.times.reshape(-1, 20), np.tile(np.linspace(0, 1, 20), (2000, 1)))
    assert set(uniform.n_obs) == {20} and len(set(uniform.times)) == 40_000
    assert_allclose([sparse.n_obs.mean(), sparse.n_obs.var()], 15, rtol=0.1)
    assert uniform.values.var() == pytest.approx(1.75, rel=0.06)


def test_contamination():
    clean = brt.simulate(seed=0).curves
    exogenous = brt.simulate(contamination="exogenous", fraction=0.2, K=8, symmetric=True, seed=0)
    signs = np.repeat([1, -1] * 10 + [0] * 80, 20)
    assert_allclose(exogenous.curves.values - clean.values, 8 * signs * doppler(clean.times), atol=1e-12)
    assert np.mean(doppler(np.linspace(0, 1, 5001)) ** 2) == pytest.approx(1, abs=1e-3)
    assert brt.simulate(contamination="endogenous", seed=0).scores[:10, 0].tolist() == [4] * 10
    assert brt.simulate(contamination="endogenous", symmetric=True, seed=0).scores[:10, 1].tolist() == [4, -4] * 5


def test_table1_is_near_the_converged_values_with_any_workers():
    table = studies.table1(plan(16, n_jobs=2))
    row = table.loc["mean error"].loc["Cauchy"]
    assert (np.abs(row["estimate"] - [0.168, 0.193, 0.254, 0.339, 0.186, 0.198, 0.224]) < 3.5 * row["se"]).all()
    assert row["printed"].iloc[0] == 0.169
    pd.testing.assert_frame_equal(table, studies.table1(plan(16, n_jobs=1)), check_exact=True)


def test_an_interrupted_study_resumes(tmp_path):
    path, ran = tmp_path / "checkpoint.jsonl", []

    def replicate(seed):
        if len(ran) == 3:
            ran.append("interrupt")
            raise KeyboardInterrupt
        ran.append(seed[1])
        return [("x", np.random.default_rng(seed).normal())]

    with pytest.raises(KeyboardInterrupt):
        runner.run(plan(6, checkpoint=path), replicate, 0, ["measure"])
    with path.open("a") as file:
        file.write('[3, [["x", 0.1')
    resumed = runner.run(plan(6, checkpoint=path), replicate, 0, ["measure"])
    assert ran == [0, 1, 2, "interrupt", 3, 4, 5]
    assert [json.loads(line)[0] for line in path.read_text().splitlines()[1:]] == list(range(6))
    pd.testing.assert_frame_equal(resumed, runner.run(plan(6), replicate, 0, ["measure"]), check_exact=True)
    with pytest.raises(brt.DataError, match="not a checkpoint of this study and seed"):
        runner.run(plan(6, checkpoint=path, seed=1), replicate, 0, ["measure"])


def test_a_dask_cluster_gives_the_serial_results_even_if_a_worker_dies(cluster, model, curves, tmp_path):
    marker, home = str(tmp_path / "died"), os.getpid()

    def replicate(seed):
        if seed[1] == 7 and os.getpid() != home and not Path(marker).exists():
            Path(marker).touch()
            os._exit(1)
        return [("likelihood", model.fit(brt.simulate(seed=seed).curves).log_likelihood)]

    def everything():
        fit = model.replace(n_components="cv").fit(curves)
        band = fit.mean_band(GRID, method="bootstrap", n_bootstrap=100)
        return runner.run(plan(20), replicate, 0, ["measure"]), fit.selection, band

    with Client(cluster), joblib.parallel_config(backend="dask", n_jobs=-1):
        spread = everything()
    assert Path(marker).exists()
    for remote, serial in zip(spread, everything(), strict=True):
        pd.testing.assert_frame_equal(remote, serial, check_exact=True)


def test_the_command_takes_a_scheduler(cluster, tmp_path, capsys):
    address = cluster.scheduler_address
    assert main(["study", "table1", "--replicates", "3", "--scheduler", address, "--out", str(tmp_path)]) == 0
    assert "[0.142]" in capsys.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == ["table1.csv"]
    assert_allclose(pd.read_csv(tmp_path / "table1.csv")["estimate"], studies.table1(plan(3))["estimate"], rtol=1e-12)
