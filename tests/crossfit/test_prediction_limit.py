"""The limit on the memory that predictions take."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import pysurvdml as sd
from pysurvdml._crossfit import nuisance

RNG = np.random.default_rng(5)
PANEL = pd.DataFrame(RNG.normal(size=(300, 3)), columns=["x", "z", "y"])
DESIGN = sd.Design(pd.DataFrame(RNG.normal(size=(200, 2)), columns=["x", "z"]).assign(w=40), "w")


class Unfittable(LogisticRegression):
    def fit(self, X, y, sample_weight=None):
        raise RuntimeError("a fit was started")


@pytest.fixture(autouse=True)
def room_for_five_columns(monkeypatch):
    monkeypatch.setattr(nuisance, "_MOST_BYTES", 5 * 8 * 500)


def analyse(function, data=PANEL, **options):
    learners = {"outcome_learner": "glm", "selection_learner": Unfittable()}
    return function("y ~ x + z", data, DESIGN, seed=1, **learners, **options)


def test_every_repeat_counts():
    with pytest.raises(sd.LearnerError, match="a fit was started"):
        analyse(sd.estimate, folds=sd.CrossFit(repeats=5))
    with pytest.raises(sd.OptionError, match=r"each of 6 repeats.*GB.*repeats="):
        analyse(sd.estimate, folds=sd.CrossFit(repeats=6))


def test_every_imputed_copy_counts():
    copies = [PANEL.assign(z=PANEL.z + k / 100) for k in range(3)]
    with pytest.raises(sd.OptionError, match="each of 6 repeats and imputations"):
        analyse(sd.estimate, copies, folds=sd.CrossFit(repeats=2))


def test_an_estimand_that_fits_p_first_is_refused_before_that_fit():
    with pytest.raises(sd.OptionError, match="GB"):
        analyse(sd.quantile, probs=[0.25, 0.5, 0.75], folds=sd.CrossFit(repeats=2))
