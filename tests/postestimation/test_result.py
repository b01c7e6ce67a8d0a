"""The result: its tables, its summary, and its stored form."""

import json
import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pytest

import pysurvdml as sd
from tests.support import make_pair, row

PAIR = make_pair(with_outcome=True)
FIT = PAIR.fit(folds=5)


def test_tables_have_the_documented_columns():
    assert (
        " ".join(FIT.tidy()) == "outcome domain estimator estimate std_error conf_low conf_high df"
    )
    assert " ".join(FIT.predictions()) == "sample row outcome repeat fold m pi bounded imputation"


def test_predictions_and_weights_rebuild_the_estimates():
    table = FIT.predictions()
    a, b = (table[table["sample"] == name].set_index("row") for name in ("reference", "nonprob"))
    total = (PAIR.survey.wt * a.m).sum() + ((PAIR.panel.y - b.m) / b.pi).sum()
    assert FIT.estimate == pytest.approx(total / PAIR.survey.wt.sum())
    assert row(FIT, "ipw").estimate == pytest.approx(
        np.average(PAIR.panel.y, weights=FIT.weights())
    )


def test_summary_sets_the_naive_mean_beside_the_corrected_one():
    text, dr2 = " ".join(str(FIT).split()), row(FIT)
    assert f"naive (uncorrected) {PAIR.panel.y.mean():.4f}" in text
    assert f"dr2 (debiased) {dr2.estimate:.4f} {dr2.std_error:.4f}" in text
    assert f"reference {dr2.std_error_reference:.4f}" in text
    assert "Whole clusters go to folds within strata" in text


def test_a_row_that_carries_the_variance_is_a_warning_in_the_summary():
    with pytest.warns(sd.SurvDMLWarning, match="carries nearly all"):
        fit = PAIR.change(panel=lambda d: d.assign(y=d.y.mask(d.index == 0, 500))).fit()
    text = " ".join(str(fit).split())
    assert text.index("carries nearly all") < text.index("dr2 (debiased)")


def test_a_result_is_immutable_and_pickles():
    with pytest.raises(FrozenInstanceError):
        FIT.estimate = 0
    before = FIT.to_json()
    table, covariance = FIT.tidy(), FIT.vcov()
    table.loc[0, "estimate"] = covariance.iloc[0, 0] = FIT.settings["level"] = 0
    assert FIT.to_json() == before
    assert pickle.loads(pickle.dumps(FIT)).predictions().equals(FIT.predictions())


def test_json_is_strict_and_opens_whole(tmp_path):
    pair = PAIR.change(panel=lambda d: d[d.region != "west"])
    fit = pair.fit(
        "y + smokes ~ age", by="region", folds=sd.CrossFit(repeats=2), population_size=19200
    )
    content = json.loads(fit.to_json(tmp_path / "fit.json"), parse_constant=pytest.fail)
    assert content["format_version"] == 3
    assert content["estimates"][0]["estimate"] == fit.tidy().estimate[0]
    opened = sd.Result.from_json(tmp_path / "fit.json")
    for table in ("tidy", "totals", "vcov", "contrast", "agreement", "ensemble"):
        assert getattr(opened, table)().equals(getattr(fit, table)())
    assert str(opened) == str(fit)
    with pytest.raises(sd.StorageError, match="no respondent"):
        opened.predictions()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a": 1}', "not in the format"),
        ('{"format": "pysurvdml.result", "format_version": 99}', "Upgrade"),
        (FIT.to_json()[:500], "damaged"),
        ("no such file.json", "Cannot read"),
    ],
    ids=["foreign", "later", "cut short", "absent"],
)
def test_unusable_json_is_refused(text, message):
    with pytest.raises(sd.StorageError, match=message):
        sd.Result.from_json(text)


def test_the_summary_says_what_its_interval_covers():
    assert sum("sampling error only" in line for line in str(FIT).splitlines()) == 1
    assert "at least 3 benchmarks" in " ".join(str(PAIR.fit(benchmarks=["sex"])).split())
    fit = PAIR.fit("y ~ age", benchmarks=["sex", "income", "region"])
    text, wide = " ".join(str(fit).split()), fit.widened().iloc[0]
    assert f"widened {wide.estimate:.4f} {wide.std_error:.4f} {wide.conf_low:.4f} to" in text
    assert "about as biased" in text
