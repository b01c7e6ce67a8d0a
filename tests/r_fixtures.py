"""R as its users meet it: a live rpy2 session, a plain Rscript, and a second Python process."""

import os
import subprocess
import sys
import textwrap

import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def r():
    """Evaluate R code in a private environment. Keywords are arrays or R objects."""
    from rpy2 import robjects

    env = robjects.r("new.env()")

    def evaluate(code, **values):
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                vector = robjects.FloatVector(value.ravel(order="F"))
                value = robjects.r.matrix(vector, len(value)) if value.ndim == 2 else vector
            env[name] = value
        return robjects.r["eval"](robjects.r["parse"](text=code), env)

    return evaluate


@pytest.fixture(scope="session")
def schools(r):
    """The same evaluator, with survey's California schools loaded."""
    r("data(api, package = 'survey', envir = environment())")
    return r


@pytest.fixture(scope="session")
def rscript():
    def run(*arguments):
        done = subprocess.run(["Rscript", *map(str, arguments)], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.fixture
def python():
    def run(code, **variables):
        command = [sys.executable, "-c", textwrap.dedent(code)]
        done = subprocess.run(command, capture_output=True, text=True, env=os.environ | variables)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.fixture
def samples():
    """A synthetic panel that favours high x, and a survey of 40 clusters; N is 20,000."""
    rng = np.random.default_rng(5)
    survey = pd.DataFrame({"x": rng.uniform(-1, 1, 400), "z": rng.normal(size=400)})
    survey = survey.assign(psu=np.arange(400) // 10, wt=rng.uniform(25, 75, 400))
    panel = pd.DataFrame({"x": rng.uniform(-1, 1, 1100), "z": rng.normal(size=1100)})
    panel = panel[rng.random(1100) < np.exp(panel.x - 1)].reset_index(drop=True)
    return panel.assign(y=panel.x + 0.5 * panel.z + rng.normal(size=len(panel))), survey
