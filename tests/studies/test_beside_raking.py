"""The standing study's raking, and its comparison with a learner."""

import numpy as np
import pandas as pd
import pytest

from studies.standing import beside_raking, raked


def test_raking_equals_iterative_proportional_fitting():
    rng = np.random.default_rng(1)
    panel = pd.DataFrame({name: rng.choice(list("abc"), 500, p=[0.6, 0.3, 0.1]) for name in "uv"})
    survey = pd.DataFrame({name: rng.choice(list("abc"), 400) for name in "uv"})
    weights = pd.Series(np.full(500, 1 / 500))
    for name in 50 * ["u", "v"]:
        wanted = panel[name].map(survey[name].value_counts(normalize=True))
        weights *= wanted / weights.groupby(panel[name]).transform("sum")
    np.testing.assert_allclose(raked(panel, survey), weights, rtol=2e-3)


def test_each_outcome_counts_alike_in_the_ratio_whatever_its_unit():
    runs = pd.DataFrame({
        "replicate": [0, 0, 1, 1],
        "outcome": ["small", "large"] * 2,
        "raking_error": [1, 100, -1, -100],
        "error": [2, 100, 2, 100],
    })  # fmt: skip
    expected = {"RMSE over raking's": np.sqrt((4 + 1) / 2), "its standard error": 0}
    assert beside_raking(runs) == pytest.approx(expected)
