"""Benchmarks, and the intervals that they widen."""

import numpy as np
import pytest
from scipy import stats

import pysurvdml as sd
from tests.questionnaire import RIGHT, questionnaire, rows, run

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
SOUND = questionnaire(with_outcome=True)
PAIR = SOUND.change(panel=lambda d: d[(d.mood == "glad") | (d.index % 2 == 0)])
NAMES = ["party", "mood", "visits", "daily"]
FIT = PAIR.fit("y + smokes" + RIGHT, benchmarks=NAMES, by="sex")


def test_each_error_is_that_of_the_question_as_an_outcome():
    alone = PAIR.fit(" + ".join(NAMES) + RIGHT + " + sex", missing_outcomes="exclude")
    table = FIT.benchmarks()
    assert list(table.benchmark.unique()) == NAMES
    np.testing.assert_allclose(table.error_after, alone.agreement().estimate, atol=1e-9)
    np.testing.assert_allclose(table.std_error, alone.agreement().std_error)
    before = rows(alone, "naive").estimate.to_numpy() - rows(alone, "hajek").estimate
    np.testing.assert_allclose(table.error_before, before)
    assert FIT.tidy().equals(PAIR.fit("y + smokes" + RIGHT, by="sex").tidy())


def test_the_widened_variance_adds_the_benchmarks_share_of_the_outcomes():
    excess = [
        (part.error_after**2 - part.std_error**2).sum() / (part.std_deviation**2).sum()
        for _, part in FIT.benchmarks().groupby("benchmark")
    ]
    women = (PAIR.panel.sex == "F").to_numpy()
    spread = np.cov(PAIR.panel.y[women], aweights=FIT.weights()[women], ddof=0)
    usual, wide, added = rows(FIT).iloc[0], FIT.widened().iloc[0], 2 * np.mean(excess) * spread
    variance = usual.std_error**2 + added
    df = variance**2 / (usual.std_error**4 / usual.df + added**2 / 4)
    assert list(FIT.widened()) == list(FIT.tidy())
    assert added > usual.std_error**2
    assert wide.conf_high == pytest.approx(usual.estimate + stats.t.ppf(0.975, df) * variance**0.5)
    assert "about as biased" in FIT.widened().attrs["assumption"]


def test_a_covariate_is_left_out_for_its_own_benchmark():
    table = SOUND.fit(benchmarks="covariates").benchmarks()
    assert list(table.benchmark.unique()) == ["age", "income", "region"]
    assert table.covariate.all()
    expected = SOUND.fit("age ~ income + region").agreement().estimate.item()
    assert table.error_after[0] == pytest.approx(expected)


def test_a_dot_does_not_take_a_benchmark_in():
    pair = SOUND.change(
        both=lambda d: d[[n for n in ("y", "age", "mood", "wt", "psu", "stratum") if n in d]]
    )
    assert pair.fit("y ~ .", benchmarks="mood").estimate == pair.fit("y ~ age").estimate


def test_stored_results_keep_them():
    opened = sd.Result.from_json(FIT.to_json())
    assert opened.benchmarks().equals(FIT.benchmarks())
    assert opened.widened().equals(FIT.widened())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SOUND.fit().widened(), "no benchmarks"),
        (lambda: SOUND.fit(benchmarks=NAMES[:2]).widened(), "at least 3"),
        (lambda: SOUND.fit(benchmarks=["y"]), "is an outcome"),
        (lambda: questionnaire().fit(benchmarks=["mood"]), "reference sample has no column 'mood'"),
        (lambda: run(sd.quantile, "y" + RIGHT, SOUND, benchmarks=NAMES).widened(), "quantile"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sd.SurvDMLError, match=message):
        call()


def test_a_benchmark_with_too_few_answers_is_left_out():
    sparse = PAIR.change(survey=lambda d: d.assign(visits=d.visits.where(d.index < 4)))
    fit = sparse.fit(benchmarks=["mood", "visits"])
    assert list(fit.benchmarks().benchmark.unique()) == ["mood"]
    assert "answered 'visits', which is therefore left out" in " ".join(fit.warnings)
