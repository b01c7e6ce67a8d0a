"""The one weight for all outcomes."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pysurvdml as sd
from tests import plain
from tests.questionnaire import RIGHT, questionnaire

PAIR = questionnaire()
SHUFFLED = PAIR.change(panel=lambda d: d.sample(frac=1, random_state=1).set_index("home"))
FIT = SHUFFLED.fit("y + party" + RIGHT, folds=3)
TOTALS = PAIR.survey.wt @ plain.matrix(PAIR.survey)


def test_the_users_frame_gains_positive_weights_with_the_references_totals():
    frame = FIT.augment()
    pd.testing.assert_frame_equal(frame.drop(columns="weight"), SHUFFLED.panel)
    assert "weight" not in SHUFFLED.panel
    assert (frame.weight > 0).all()
    np.testing.assert_allclose(frame.weight @ plain.matrix(frame), TOTALS, rtol=1e-7)
    assert abs(np.average(frame.y, weights=frame.weight) - FIT.tidy().estimate[0]) < 0.02


def test_they_are_the_inverse_probabilities_raked():
    with pytest.warns(sd.SurvDMLWarning, match="position"):
        start = FIT.weights().to_numpy()
    x = plain.matrix(SHUFFLED.panel)
    tilt = plain.root(lambda t: (start * np.exp(x @ t) @ x - TOTALS) / TOTALS[0], np.zeros(5))
    np.testing.assert_allclose(FIT.augment().weight, start * np.exp(x @ tilt), rtol=1e-7)


def test_a_light_trim_keeps_the_margins_and_says_what_it_cost():
    before = FIT.augment().weight
    with pytest.warns(sd.SurvDMLWarning, match="effective size.*still hold.*standard errors"):
        frame = FIT.augment(trim=3)
    assert frame.weight.max() == pytest.approx(3 * before.mean())
    np.testing.assert_allclose(frame.weight @ plain.matrix(frame), TOTALS, rtol=1e-7)
    cost = frame.attrs["trimming"]
    assert cost["rows_trimmed"] == (before > 3 * before.mean()).sum()
    assert cost["effective_size_after"] == pytest.approx(
        frame.weight.sum() ** 2 / (frame.weight**2).sum()
    )


@pytest.mark.parametrize("trim", [1.05, 0.7])
def test_a_heavy_trim_keeps_the_sum_and_names_the_margin_that_it_misses(trim):
    before = FIT.augment().weight
    with pytest.warns(sd.SurvDMLWarning, match="missed by up to"):
        weights = FIT.augment(trim=trim).weight
    cap = before.quantile(trim) if trim < 1 else trim * before.mean()
    assert 0 < weights.min() < weights.max() <= cap * (1 + 1e-9)
    assert weights.sum() == pytest.approx(before.sum())


@pytest.mark.parametrize("trim", [0.1, 1, "5", True])
def test_an_impossible_trim_is_refused(trim):
    with pytest.raises(sd.OptionError, match="trim"):
        FIT.augment(trim=trim)


def test_rows_out_of_use_have_no_weight_and_no_column_is_overwritten():
    pair = PAIR.change(panel=lambda d: d.assign(weight=2.0))
    fit = pair.fit(subset="sex == 'F'", weight_scale="relative")
    frame = fit.augment()
    assert list(frame.adjusted_weight.notna()) == list(frame.sex == "F")
    assert frame.adjusted_weight.sum() == pytest.approx(PAIR.survey.query("sex == 'F'").wt.sum())
    with pytest.raises(sd.OptionError, match="name="):
        fit.augment(name="age")


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_other_kinds_of_frame_come_back_as_they_were(convert):
    table = convert(PAIR.panel)
    frame = sd.estimate("y" + RIGHT, table, PAIR.design(), learner="glm").augment()
    assert type(frame) is type(table)
    np.testing.assert_allclose(np.asarray(frame["weight"]), PAIR.fit().augment().weight)
