import gc
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import pysurvdml as sd
from pysurvdml._bridge.session import loaded_versions, unavailable

OWN = Path(__file__).parents[1] / "r" / "own_wrappers.R"
STATE = "list(as.list(globalenv(), TRUE, TRUE), options(), search(), RNGkind(), sink.number())"
X, Y = np.arange(40.0).reshape(20, 2) ** 0.5, np.arange(20.0)
SAMPLES = """
import numpy as np, pandas as pd, pysurvdml as sd
rng = np.random.default_rng(0)
panel = pd.DataFrame(rng.normal(size=(100, 2)), columns=["x", "y"])
design = sd.Design(pd.DataFrame({"x": rng.normal(size=100), "w": 50}), weights="w")
"""
EACH_FEATURE = """
import sys
assert sd.estimate("y ~ x", panel, design, learner="glm").std_error > 0
learners = sd.r.HAL9001(), sd.r.SuperLearner.paper(), sd.r.Wrapper("SL.glm")
assert "rpy2.rinterface" not in sys.modules
options = [{"learner": learner} for learner in learners]
options += [{"missing": sd.r.Mice()}, {"variance": "survey"}]
for feature in [
    *(lambda given=given: sd.estimate("y ~ x", panel, design, **given) for given in options),
    lambda: sd.r.draw([0.5, 0.5]),
    lambda: sd.Design.from_rds(sys.executable),
    lambda: sd.estimate("y ~ x", panel, design, learner="glm").to_rds("never written"),
    design.to_r,
]:
    try:
        feature()
    except sd.RError as error:
        print(error)
"""


def test_without_r_python_works_and_each_r_feature_says_what_to_install(python, tmp_path):
    lines = python(SAMPLES + EACH_FEATURE, PATH=str(tmp_path), R_HOME="").splitlines()
    assert len(lines) == 9
    assert all("R was not found" in line and "pysurvdml r setup" in line for line in lines)


@pytest.mark.r()
def test_an_rpy2_that_dies_at_import_gets_the_mending_command(python, tmp_path):
    (tmp_path / "rpy2.py").write_text("raise AttributeError('undefined symbol: R_getVar')")
    lines = python(SAMPLES + EACH_FEATURE, PYTHONPATH=str(tmp_path)).splitlines()
    assert len(lines) == 9
    assert all("R_getVar" in line and "rpy2>=3.5.17" in line for line in lines)


@pytest.mark.r("survey")
def test_a_missing_package_is_named_with_its_command(r):
    assert unavailable("survey") is None
    assert "pysurvdml r setup anAbsentPackage" in unavailable("survey", "anAbsentPackage")
    assert loaded_versions()["R survey"] == r("packageDescription('survey')$Version")[0]


@pytest.mark.r("SuperLearner", "gam")
@pytest.mark.parametrize("seed_state", ["set.seed(5, 'Knuth-TAOCP')", "rm(.Random.seed, pos = 1)"])
def test_the_session_is_left_as_found_and_warnings_come_once(r, seed_state, capfd):
    learner = sd.r.SuperLearner(["SL.untidy", "SL.gam"], folds=2, source=OWN)
    with pytest.warns(sd.SurvDMLWarning):
        expected = learner.fit(X, Y).predict(X)
    r(f"set.seed(1); {seed_state}; before <- {STATE}")
    try:
        with pytest.warns(sd.SurvDMLWarning) as caught:
            assert learner.fit(X, Y).predict(X) == pytest.approx(expected)
        with pytest.raises(sd.LearnerError), pytest.warns(sd.SurvDMLWarning):
            learner.set_params(library=["SL.untidy", "SL.broken"]).fit(X, Y)
        assert r(f"identical(before, {STATE})")[0]
    finally:
        r("RNGkind('default')")
    assert [str(warning.message) for warning in caught].count("R: said three times") == 1
    assert "printed" not in capfd.readouterr().out


@pytest.mark.r("survey", "sampling")
def test_inside_a_process_that_already_runs_rpy2_with_its_converters(python):
    python("""
        import os
        library_path = os.environ.get("LD_LIBRARY_PATH")
        import rpy2.robjects as ro
        from rpy2.robjects import numpy2ri, pandas2ri
        design = ro.r('''data(api, package = "survey"); sort <- which <- function(...) stop("mine")
            options(warn = 2); survey::svydesign(~dnum, weights = ~pw, data = apiclus1)''')
        panel, names = ro.r("apisrs"), list(ro.r("ls(all.names = TRUE)"))
        import pysurvdml as sd
        with (ro.default_converter + numpy2ri.converter + pandas2ri.converter).context():
            imported = sd.Design.from_r(design)
            assert sd.estimate("api00 ~ meals", panel, imported, learner="glm").std_error > 0
            assert len(sd.r.draw([0.5] * 6, seed=1)) == 3
            back = sd.Design(imported.data, weights="pw").to_r()
        assert "survey.design2" in back.rclass
        assert os.environ.get("LD_LIBRARY_PATH") == library_path  # R's would break workers.
        assert list(ro.r("ls(all.names = TRUE)")) == names
    """)


@pytest.mark.r("sampling")
def test_threads_take_turns():
    def draw(seed):
        return sd.r.draw(np.full(40, 0.25), seed=seed).tolist()

    expected = list(map(draw, range(40)))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(draw, range(40))) == expected


@pytest.mark.r("sampling")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="There is no fork here.")
def test_children_inherit_no_library_path_and_a_forked_one_is_told_to_spawn(python):
    output = python("""
        import os
        from pysurvdml._bridge.session import unavailable
        library_path = os.environ.get("LD_LIBRARY_PATH")
        assert unavailable() is None
        assert os.environ.get("LD_LIBRARY_PATH") == library_path
        if os.fork() == 0:
            print(unavailable(), flush=True)
            os._exit(0)
        os.wait()
    """)
    assert "does not survive a fork" in output


@pytest.mark.r("SuperLearner")
def test_one_seed_gives_one_answer_for_any_n_jobs(samples):
    panel, survey = samples
    design = sd.Design(survey, weights="wt", cluster="psu")
    learner = sd.r.SuperLearner(["SL.mean", "SL.glm", "SL.spline"], folds=3, source=OWN)
    serial, parallel, reseeded = (
        sd.estimate("y ~ x + z", panel, design, learner=learner, folds=2, seed=seed, n_jobs=jobs)
        for seed, jobs in ((1, 1), (1, 2), (2, 1))
    )
    pd.testing.assert_frame_equal(serial.predictions(), parallel.predictions(), check_exact=True)
    assert reseeded.estimate != serial.estimate


@pytest.mark.r("sampling")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_a_fit_and_leaves_no_worker(n_jobs, tmp_path):
    code = f"""{SAMPLES}
import os, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
endless = sd.r.Wrapper("SL.endless", source={str(OWN)!r})
try:
    sd.estimate("y ~ x", panel, design, outcome_learner=endless, selection_learner="glm",
                folds=2, n_jobs={n_jobs})
except KeyboardInterrupt:
    print("interrupted", len(sd.r.draw([0.5] * 4)), flush=True)
    input()
"""
    command, variables = [sys.executable, "-c", code], os.environ | {"STARTED": str(tmp_path)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=variables, start_new_session=True, **pipes) as process:
        try:
            while len(list(tmp_path.iterdir())) < n_jobs:
                assert process.poll() is None
                time.sleep(0.05)
            process.send_signal(signal.SIGINT)
            assert process.stdout.readline() == "interrupted 2\n"
            workers = {int(path.name) for path in tmp_path.iterdir()} - {process.pid}
            assert not any(map(psutil.pid_exists, workers))
        finally:
            os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.r("SuperLearner")
def test_memory_stays_flat_over_500_fits(r):
    x, y = np.random.default_rng(0).normal(size=(2000, 10)), np.arange(2000.0)

    def megabytes_after(fits):
        for _ in range(fits):
            sd.r.Wrapper("SL.mean").fit(x, y).predict(x)
        gc.collect()
        return np.array([r("sum(gc()[, 2])")[0], psutil.Process().memory_info().rss / 2**20])

    settled = megabytes_after(100)
    in_r, in_process = megabytes_after(500) - settled
    assert in_r < 2  # Keeping each fit's data would take 100.
    assert in_process < 50
