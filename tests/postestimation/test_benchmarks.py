"""Benchmarks, and the intervals that they widen."""

import json

import numpy as np
import pandas as pd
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


def thin_pair(seed=0, size=600):
    """Synthetic samples. `u0` to `u2` are unbiased; the panel's `v0` to `v2` are 0.3 too high."""
    rng = np.random.default_rng(seed)

    def sample(shift):
        frame = pd.DataFrame({"x": rng.normal(shift, 1, size), "half": np.arange(size) % 2})
        for k in range(3):
            frame[f"u{k}"] = rng.normal(size=size)
            frame[f"v{k}"] = rng.normal(shift, 1, size)
        return frame

    panel, survey = sample(0.3), sample(0).assign(w=500.0)
    return panel.assign(y=panel.x + rng.normal(size=size)), survey


def thin_fit(panel, survey, benchmarks, formula="y ~ x", **options):
    design = sd.Design(survey, "w")
    return sd.estimate(formula, panel, design, benchmarks=benchmarks, learner="glm", **options)


UNBIASED, ALIKE = ["u0", "u1", "u2"], ["v0", "v1", "v2"]


def coded(codes, exceptions):
    """All of the panel but `exceptions` give the first answer, and four fifths of the survey."""
    panel, survey = thin_pair()
    panel["q"] = np.where(panel.index < exceptions, codes[1], codes[0])
    survey["q"] = np.where(survey.index % 5 == 0, codes[1], codes[0])
    return thin_fit(panel, survey, ["q", *UNBIASED])


@pytest.mark.parametrize("exceptions", [0, 2])
def test_the_coding_of_a_yes_or_no_benchmark_does_not_matter(exceptions):
    fits = [coded(codes, exceptions) for codes in [(1, 0), (0, 1), ("flat", "house")]]
    assert fits[0].benchmarks().std_deviation[0] == pytest.approx(np.sqrt(0.9 * 0.1), rel=0.02)
    std_errors = [fit.widened().std_error.item() for fit in fits]
    assert std_errors == pytest.approx([std_errors[0]] * 3, rel=0.02)


@pytest.mark.parametrize("codes", [(1, 2), (1e6 + 7, 1e6)])
def test_a_number_that_is_constant_in_the_panel_counts_like_its_indicator(codes):
    fit = coded(codes, 0)
    step = abs(codes[1] - codes[0])
    assert fit.benchmarks().std_deviation[0] == pytest.approx(step * np.sqrt(0.9 * 0.1))
    expected = coded((0, 1), 0).widened().std_error.item()
    assert fit.widened().std_error.item() == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("value", [0, 1, 7.3])
def test_a_benchmark_that_never_varies_counts_for_nothing(value):
    panel, survey = (frame.assign(q=value) for frame in thin_pair())
    fit = thin_fit(panel, survey, ["q", *ALIKE])
    pd.testing.assert_frame_equal(fit.widened(), thin_fit(panel, survey, ALIKE).widened())
    assert any("'q' has one answer throughout" in note for note in fit.notes)


def test_a_benchmark_that_few_answered_neither_sets_nor_cancels_the_width():
    panel, survey = thin_pair()
    expected = thin_fit(panel, survey, ALIKE).widened().std_error.item()
    survey["q"] = survey.u0
    for shift in (0, 1):  # Six answers miss by a standard deviation now and then.
        panel["q"] = pd.Series([-1.5, 1.5, -1, 1, -0.5, 0.5]) + shift
        fit = thin_fit(panel, survey, ["q", *ALIKE])
        assert fit.widened().std_error.item() == pytest.approx(expected, rel=0.25)


def test_a_domain_that_gave_one_answer_is_widened_too():
    panel, survey = thin_pair()
    panel["event"] = 1 * ((panel.half == 1) & (panel.y > 1))
    panel["other"], panel["count"] = 1 - panel.event, panel.event * panel.y
    panel["word"] = np.where(panel.event, "bus", "car")
    fit = thin_fit(panel, survey, ALIKE, "event + other + word + count ~ x", by="half")
    usual, wide = (
        table.query("estimator == 'dr2' and domain == '0'").eval("conf_high - conf_low").to_numpy()
        for table in (fit.tidy(), fit.widened())
    )
    assert (wide[:4] > 2 * usual[:4]).all()
    assert wide[4] > 1.01 * usual[4]  # The count's usual interval is wide already.
    assert wide[:4] == pytest.approx([wide[0]] * 4, rel=0.05)


def test_a_stored_standard_deviation_of_nearly_zero_is_not_divided_by():
    fit = coded((1, 0), 0)
    content = json.loads(fit.to_json())
    content["benchmarks"][0]["std_deviation"] = 1e-16
    # The relative squared bias is at most 4, in one of four benchmarks, and Var(y) is about 2.
    assert sd.Result.from_json(json.dumps(content)).widened().std_error.item() < 2.2


def test_a_benchmark_that_alone_sets_the_width_is_named_with_the_others_width():
    panel, survey = thin_pair()
    panel["q"], survey["q"] = panel.u0 + 3, survey.u0
    fit, others = (thin_fit(panel, survey, names) for names in (["q", *ALIKE], ALIKE))
    usual = np.ptp(fit.conf_int)
    wide, rest = (one.widened().eval("conf_high - conf_low").item() for one in (fit, others))
    (warning,) = fit.warnings
    assert "'q' alone" in warning
    assert f"{wide / usual:.1f} times as wide as the usual" in warning
    assert f"other 3 benchmarks would make them {rest / usual:.1f} times" in warning


@pytest.mark.parametrize("names", [UNBIASED, ALIKE])
def test_benchmarks_that_are_alike_draw_no_warning(names):
    assert not any(thin_fit(*thin_pair(seed), names).warnings for seed in range(8))
