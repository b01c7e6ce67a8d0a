import json
import multiprocessing
import shutil
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import pysurvdml as sd
from pysurvdml.simulation import Method, Study, run


def test_intervals_cover(small):
    """Each sample gives about half of the variance, and clustering gives most of the survey's.

    Leaving out either part, or the clusters, shrinks the estimated error by about 20 to 35%.
    """
    method = Method("glm5", estimators=["dr2", "tmle2"], learner="glm", folds=5)
    table = run(small, ["DR2", method], replicates=200).table()
    assert table.failed.sum() == 0
    assert table.coverage.between(0.91, 0.985).all()
    assert (table.mean_se / table.empirical_se).between(0.88, 1.14).all()
    assert (table.bias.abs() < 3 * table.bias_mcse).all()


def test_a_replicate_depends_on_nothing_but_seed_scenario_and_number(small):
    alone = run(small, "DR2", replicates=2).replicates
    scenarios = [replace(small, name="other"), small]
    among = run(scenarios, "parametric", replicates=3, n_jobs=2).replicates
    same = among.query("scenario == 'small' and estimator == 'DR2' and replicate <= 2")
    assert_frame_equal(alone, same.reset_index(drop=True), check_exact=True)
    assert among.truth.nunique() == 6
    assert not alone.truth.isin(run(small, "DR2", replicates=2, seed=2).replicates.truth).any()


def test_labels_that_share_nuisances_are_fitted_once(small, monkeypatch):
    calls, estimate = [], sd.estimate

    def counted(**options):
        calls.append((options["learner"], options.get("folds")))
        return estimate(**options)

    monkeypatch.setattr(sd, "estimate", counted)
    study = run(small, ["parametric", "DR2", "DR1.xgb1", "TMLE.xgb1"], replicates=1)
    assert calls == [("glm", None), ("kim_haziza", None), ("xgboost", 1)]
    assert study.table().estimator.tolist() == [
        *["Naive", "HT", "Hajek", "DR1", "DR2clw", "DR2", "TMLE1", "TMLE2", "KH"],
        *["DR1.xgb1", "TMLE2.xgb1"],
    ]


@pytest.mark.r("hal9001")
def test_the_papers_25_estimators_and_auto(small):
    units = small.population.units  # Few distinct values keep HAL's basis small.
    coarse = replace(small.population, units=units.assign(x=units.x.round().clip(-1, 1)))
    scenario = replace(small, population=coarse, panel_size=150, households=3)
    table = run(scenario, ["paper", "auto"], replicates=1).table()
    assert table.estimator.nunique() == 25 + 4
    assert table.failed.sum() == 0


def test_withheld_facts_change_the_analysis_but_not_the_sample(small):
    facts = ["frame", "cluster_prob", "panel_cluster", "survey_cluster", "weight_scale"]
    methods = [Method(fact, withhold=fact, learner="glm", folds=5) for fact in facts]
    rows = run(small, [Method("all", learner="glm", folds=5), *methods], replicates=1).replicates
    assert rows.truth.nunique() == 1
    assert rows[rows.estimator.str.startswith("DR2")].std_error.nunique() == 6
    assert "DR1.weight_scale" not in set(rows.estimator)


def test_failures_are_counted_and_shown(small, tmp_path):
    class Fickle(LinearRegression):
        def fit(self, X, y, sample_weight=None):
            if len(y) % 2:
                raise ArithmeticError("an odd panel")
            return super().fit(X, y, sample_weight)

    method = Method("fickle", estimators="dr2", learner="glm", outcome_learner=Fickle(), folds=1)
    study = run(small, ["DR2", method], replicates=8, directory=tmp_path)
    table = study.table().set_index("estimator")
    failed = table.failed["DR2.fickle"]
    assert 0 < failed < 8
    assert table.replicates.to_dict() == {"DR2": 8, "DR2.fickle": 8 - failed}
    assert len(study.failures()) == failed
    assert "an odd panel" in str(study)
    assert_frame_equal(Study.load(tmp_path).replicates, study.replicates)


def test_table_follows_the_definitions():
    rows = pd.DataFrame(
        {
            "scenario": "s", "estimator": "e", "replicate": [1, 2, 3, 4, 5], "level": 0.95,
            "truth": [1, 2, 3, 4, 5], "estimate": [0, 2, 4, 8, np.nan],
            "std_error": [0.5, 1, 1, 1.5, np.nan], "conf_low": [-2, 0, 2, 5, np.nan],
            "conf_high": [2, 4, 6, 11, np.nan], "warning": [None, "w", None, None, None],
            "failure": [None, None, None, None, "f"],
        }
    )  # fmt: skip
    row = Study(rows).table().iloc[0]
    assert (row.replicates, row.failed, row.warned) == (4, 1, 1)
    assert (row.bias, row.empirical_se, row.mean_se) == pytest.approx((1, (14 / 3) ** 0.5, 1))
    assert (row.bias_mcse, row.mean_se_mcse) == pytest.approx(((14 / 12) ** 0.5, (1 / 24) ** 0.5))
    assert row.empirical_se_mcse == pytest.approx((49 / 12) ** 0.5 / (2 * (14 / 3) ** 0.5))
    assert (row.coverage, row.coverage_mcse) == pytest.approx((0.75, (0.75 * 0.25 / 4) ** 0.5))
    assert Study(rows).table("normal").coverage[0] == 0.5


def test_a_killed_run_resumes_to_the_same_table(tmp_path):
    code = "import sys, pysurvdml as sd; sd.simulation.run('12b', replicates=9999, directory=sys.argv[1])"  # noqa: E501
    with subprocess.Popen([sys.executable, "-c", code, str(tmp_path)]) as process:
        while process.poll() is None and len(list(tmp_path.glob("replicates/1-*.json"))) < 3:
            time.sleep(0.02)
        process.kill()
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("replicates/1-*.json")}
    assert len(saved) >= 3
    resumed = run("12b", replicates=len(saved) + 3, directory=tmp_path)
    unbroken = run("12b", replicates=len(saved) + 3)
    assert_frame_equal(resumed.table(), unbroken.table(), check_exact=True)
    assert saved == {path: path.stat().st_mtime_ns for path in saved}


def test_resuming_with_other_settings_is_refused(small, tmp_path):
    def method(alpha):
        return Method("ridge", learner="glm", outcome_learner=Ridge(alpha), folds=2)

    settings = {"scenarios": small, "estimators": method(1.0), "directory": tmp_path}
    run(**settings, replicates=2)
    units = small.population.units
    moved = replace(small.population, units=units.assign(area=units.area // 2))
    for change in [
        {"seed": 2},
        {"estimators": method(2.0)},
        {"scenarios": replace(small, clusters=41)},
        {"scenarios": replace(small, population=moved)},
        {"scenarios": replace(small, selection=lambda u: 0.6 * u.x)},
    ]:
        with pytest.raises(sd.StorageError, match=f"its {next(iter(change))} must"):
            run(**settings | change, replicates=2)
    rewritten = {
        "scenarios": replace(small, selection=lambda u: u.x / 2),
        "estimators": method(1.0),
    }
    assert set(run(**settings | rewritten, replicates=1).table().replicates) == {1}


def test_a_learners_changed_function_is_refused(small, tmp_path):
    def method(power):
        learner = make_pipeline(FunctionTransformer(lambda x: x**power), LinearRegression())
        return Method("own", learner="glm", outcome_learner=learner, folds=2)

    for replicates in (1, 2):
        run(small, method(1), replicates=replicates, directory=tmp_path)
    with pytest.raises(sd.StorageError, match="learners' code"):
        run(small, method(2), replicates=2, directory=tmp_path)


def test_replicates_that_another_study_left_are_not_read(small, tmp_path):
    ours = run(small, "DR2", replicates=2, directory=tmp_path / "ours")
    run(small, "DR2", replicates=1, seed=2, directory=tmp_path / "other")
    shutil.copy(tmp_path / "other/replicates/1-1.json", tmp_path / "ours/replicates")
    assert Study.load(tmp_path / "ours").replicates.replicate.tolist() == [2]
    resumed = run(small, "DR2", replicates=2, directory=tmp_path / "ours")
    assert_frame_equal(resumed.replicates, ours.replicates)


def test_threads_give_the_same_results(small):
    with ThreadPoolExecutor(2) as threads:
        shared = run(small, "DR2", replicates=3, executor=threads)
    assert_frame_equal(shared.replicates, run(small, "DR2", replicates=3).replicates)


@pytest.mark.r("mice")
@pytest.mark.skipif(sys.platform != "linux", reason="Forking is safe only on Linux.")
def test_a_forked_pool_that_meets_r_stops_the_study(small):
    method = Method("imputing", learner="glm", missing=sd.r.Mice())
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(sd.RError, match="fork"):
        run(small, method, replicates=1, executor=pool)


def test_newer_and_damaged_files_are_refused(small, tmp_path):
    run(small, "DR2", replicates=1, directory=tmp_path)
    path = tmp_path / "replicates" / "1-1.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(sd.StorageError, match="version 99"):
        Study.load(tmp_path)
    path.write_text("{")
    with pytest.raises(sd.StorageError, match=r"1-1\.json is damaged"):
        run(small, "DR2", replicates=1, directory=tmp_path)


@pytest.mark.r("sampling")
def test_dask_workers_with_r_give_the_same_results(small):
    distributed = pytest.importorskip("distributed")
    scenario = replace(small, sampling="sampford")
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
    ) as cluster:  # fmt: skip
        remote = run(scenario, replicates=6, scheduler=cluster.scheduler_address)
        with distributed.Client(cluster) as client:
            has_r = client.run(lambda: "rpy2.rinterface" in sys.modules)
    assert any(has_r.values())
    assert_frame_equal(remote.replicates, run(scenario, replicates=6).replicates, check_exact=True)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda s: run("25"), "no scenario '25'"),
        (lambda s: run([s, s]), "Two scenarios"),
        (lambda s: run(s, "DR2.xbg5"), "nearest name is 'DR2.xgb5'"),
        (lambda s: run(s, Ridge()), "pass Method"),
        (lambda s: run(s, ["auto", Method("auto")]), "Two methods"),
        (lambda s: run(s, replicates=0), "replicates"),
        (lambda s: run(s, Method("m", learner="forest")), "forest"),
        (lambda s: run(s, Method("m", lerner="glm")), "lerner"),
        (lambda s: Method("m", subset="x > 0"), "subset"),
        (lambda s: Method("m", executor=None), "cannot set executor"),
        (lambda s: Method("m", benchmarks=["x"]), "cannot set benchmarks"),
        (lambda s: Method("m", data_weights="x"), "cannot set data_weights"),
        (lambda s: run(s, executor=4), "Dask Client"),
        (lambda s: run(s, executor=ThreadPoolExecutor(), n_jobs=2), "not both"),
        (lambda s: Method("m", withhold=["strata"]), "'strata'"),
    ],
)
def test_mistakes_in_the_settings_stop_the_study(small, attempt, message):
    with pytest.raises(sd.OptionError, match=message):
        attempt(small)


def test_figures_show_the_tables_values(small):
    methods = [
        Method(f"glm{folds}", estimators="dr2", learner="glm", folds=folds) for folds in (1, 5)
    ]
    study = run([small, replace(small, name="$a^$")], methods, replicates=3)
    bias = study.table().pivot(index="scenario", columns="estimator", values="bias").iloc[::-1]
    figure = study.plot("bias")
    figure.draw_without_rendering()
    series = figure.axes[0].containers[1]
    assert series.get_label() == "DR2.glm5"
    assert list(series.lines[0].get_ydata()) == bias["DR2.glm5"].tolist()
    assert np.allclose(study.plot_pairs("bias").axes[0].collections[0].get_offsets(), bias)
    with pytest.raises(sd.OptionError, match="'KH'"):
        study.plot(estimators=["KH"])
