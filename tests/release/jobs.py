"""Small synthetic analyses that between them give a checkpoint every kind of job.

A fit is filed under a hash of its data's bytes. So the data are small whole numbers, the shares are
quarters and eighths, and the weights are equal: no sum is rounded, on any processor.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import sklearn
from sklearn.linear_model import Ridge

import pysurvdml as sd
from pysurvdml.learners import HAL, Smooth, Stack

ROW = np.arange(128)
SURVEY = pd.DataFrame({"x": ROW % 8, "g": np.where(ROW % 3, "a", "b"), "wt": 16})
PANEL = pd.DataFrame({"x": ROW**2 % 13 % 8, "g": np.where(ROW % 5 < 3, "a", "b")}).assign(
    y=lambda frame: frame.x + ROW % 4,
    vote=np.array(["left", "centre", "right"])[ROW % 7 % 3],
    routed=np.where(ROW % 4 > 0, ROW % 9, np.nan),
    base=1 + 2 * (ROW % 2),
)
MARGINS = {"g": {"a": 1280, "b": 768}, "x": 3.5}
# A library's estimator is filed under the library's version, and Python's code for copying it.
VERSIONS = {"scikit-learn": sklearn.__version__, "python": "{}.{}".format(*sys.version_info)}


def analyse(formula="y ~ x + g", panel=PANEL, design=None, **options):
    design = design or sd.Design(SURVEY, weights="wt")
    with warnings.catch_warnings(action="ignore", category=sd.SurvDMLWarning):
        return sd.estimate(formula, panel, design, **{"learner": "glm", "seed": 1} | options)


def cells():
    return sd.Design.from_cells(SURVEY.groupby(["x", "g"], as_index=False).sum(), count="wt")


# Each one's arguments for `analyse`.
ANALYSES = {
    "glm": lambda: {"formula": "y + routed ~ x + g", "missing_outcomes": "exclude"},
    "shares": lambda: {"formula": "vote ~ x + g", "folds": 2},
    "subgroups": lambda: {"formula": "y ~ x", "by": "vote", "data_weights": "base"},
    "cells": lambda: {"design": cells(), "learner": Smooth(), "folds": 2},
    "margins": lambda: {"formula": "y + vote ~ x + g", "design": sd.Design.from_margins(MARGINS)},
    "kim_haziza": lambda: {"learner": "kim_haziza"},
    "xgboost": lambda: {"learner": "xgboost", "folds": 1},
    "hal": lambda: {"learner": HAL(1, num_knots=4), "folds": 1},
    "stack": lambda: {"learner": Stack(["glm", ("curves", Smooth())], folds=2), "folds": 1},
    "paper": lambda: {"outcome_learner": Stack.paper(), "folds": 1},
    "sklearn": lambda: {"outcome_learner": Ridge(), "folds": 2},
    "mice": lambda: {
        "panel": PANEL.assign(x=PANEL.x.mask(ROW % 10 == 3)),
        "missing": sd.r.Mice(2, maxit=1),
    },
}
