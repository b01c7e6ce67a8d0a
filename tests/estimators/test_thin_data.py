"""Means, shares and quantiles where a domain has no events, few answers, or answers all alike."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pysurvdml as sd
from tests.support import numbers_from_r, row

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
CELLS = sd.Design.from_cells(pd.DataFrame({"town": ["large", "small"], "n": 1e9}), "n")


def towns(large, small):
    answers = np.concatenate([large, small])
    return pd.DataFrame({"town": ["large"] * len(large) + ["small"] * len(small), "y": answers})


def events(count, size):
    return 1 * (np.arange(size) < count)


def fit_of(panel, design=CELLS, formula="y ~ town", **options):
    return sd.estimate(formula, panel, design, learner="glm", seed=1, **options)


def test_a_difference_from_no_events_has_newcombes_limits():
    fit = fit_of(towns(events(60, 1000), events(0, 30)), by="town")
    margin, exact = 1.959964 * np.sqrt(0.06 * 0.94 / 1000), stats.beta.ppf(0.975, 1, 30)
    for result in (fit, sd.Result.from_json(fit.to_json())):
        found = result.contrast("large", "small").iloc[0]
        expected = 0.06 - np.hypot(margin, exact), 0.06 + margin
        assert (found.conf_low, found.conf_high) == pytest.approx(expected, abs=1e-5)
        assert found.p_value > 0.25  # Fisher's exact test gives 0.25.


def test_a_ratio_with_no_events_has_a_width_or_no_value():
    fit = fit_of(towns(events(60, 1000), events(0, 30)), by="town")
    above, below = (
        fit.contrast(*pair, kind="ratio").iloc[0]
        for pair in (("small", "large"), ("large", "small"))
    )
    assert above.conf_low == 0
    assert above.conf_high == pytest.approx(stats.beta.ppf(0.975, 1, 30) / 0.06, rel=0.05)
    assert below[["estimate", "conf_low", "conf_high"]].isna().all()
    assert above.p_value == pytest.approx(fit.contrast().p_value.item())


def test_the_exact_size_of_a_contrast_with_a_small_domain_is_within_its_level():
    """Both towns have 10%. The chances of the small one's counts that reject are summed."""
    size = 0
    for count in range(9):
        fit = fit_of(towns(events(100, 1000), events(count, 25)), by="town")
        size += stats.binom.pmf(count, 25, 0.1) * (fit.contrast().p_value.item() < 0.05)
    assert size + stats.binom.sf(8, 25, 0.1) < 0.05


@pytest.mark.parametrize("census", [False, True])
def test_agreement_allows_for_a_panel_without_events(census):
    reference = towns(events(100, 2000), events(100, 2000)).assign(n=1000)
    design = sd.Design(reference, "n")
    if census:
        design = sd.Design.from_cells(reference.groupby(["town", "y"]).n.sum().reset_index(), "n")
    fit = fit_of(towns(events(25, 500), events(0, 30)), design, by="town")
    found = fit.agreement().set_index("domain").loc["small"]
    variance = 0.05 * 0.95 * (1 / 30 + (0 if census else 1 / 2000))
    assert found.std_error == pytest.approx(np.sqrt(variance), rel=0.01)
    assert "disagree" not in str(fit.warnings)


@pytest.mark.parametrize(
    "answers",
    [
        lambda y: y,
        lambda y: np.where(y, "yes", "no"),
        lambda y: y * np.arange(len(y)),
        lambda y: (5 + y * np.arange(len(y))).astype(str),
    ],
    ids=["binary", "words", "counts", "numerals"],
)
def test_a_subset_whose_answers_are_alike_has_the_interval_of_by(answers):
    panel = towns(events(20, 200), events(0, 30))
    panel["y"] = answers(panel.y.to_numpy())
    by = row(fit_of(panel, by="town"), domain="small")
    subset = row(fit_of(panel, subset="town == 'small'"))
    assert by.conf_high - by.conf_low > 0.1
    assert subset[["conf_low", "conf_high"]].tolist() == pytest.approx(
        [by.conf_low, by.conf_high], abs=1e-5
    )


def test_a_number_that_a_domain_gave_alike_borrows_the_panels_variance():
    panel = towns(np.arange(200) % 5, np.zeros(12))
    fit = fit_of(panel, by="town")
    assert row(fit, domain="small").std_error == pytest.approx(np.sqrt(panel.y.var(ddof=0) / 12))
    assert "everyone gave the same answer to y" in str(fit.notes)


def test_a_census_without_events_is_exact():
    cells = pd.DataFrame({"town": ["large", "large", "small"], "y": [0, 1, 0], "n": 1e6})
    fit = fit_of(towns(events(90, 200), events(3, 40)), sd.Design.from_cells(cells, "n"), by="town")
    for name in ("hajek", "combined"):
        assert row(fit, name, domain="small")[["conf_low", "conf_high"]].tolist() == [0, 0]


def test_combined_takes_a_share_that_calibration_fixed():
    survey = towns(events(40, 100), events(50, 100)).assign(w=50)
    design = sd.Design(survey, "w").calibrate({"y": {0: 0.6, 1: 0.4}})
    found = row(fit_of(towns(events(90, 200), events(30, 90)), design), "combined")
    assert (found.estimate, found.std_error) == pytest.approx((0.4, 0), abs=1e-9)


@pytest.mark.r("survey")
def test_a_quantiles_limit_is_unknown_where_svyquantiles_is():
    rng, probs = np.random.default_rng(1), [0.02, 0.5, 0.85, 0.96, 0.99]
    survey = towns(rng.normal(size=25), rng.normal(size=25)).assign(w=1000)
    panel = survey.drop(columns="w")
    fit = sd.quantile("y ~ town", panel, sd.Design(survey, "w"), probs, learner="glm")
    expected = numbers_from_r(
        """
        design <- survey::svydesign(~1, weights = ~w, data = survey)
        is.na(survey::svyquantile(~y, design, c(0.02, 0.5, 0.85, 0.96, 0.99))$y[, 2:4])
        """,
        survey=survey,
    ).reshape(3, -1)
    # At the greatest answer svyquantile gives no width, though 0.99^50 is a chance of 61%.
    expected[1:, -1] = 1
    for result in (fit, sd.Result.from_json(fit.to_json())):
        for name in ("dr2", "hajek", "naive"):
            rows = result.tidy().query(f"estimator == {name!r}")[
                ["conf_low", "conf_high", "std_error"]
            ]
            np.testing.assert_array_equal(rows.isna().T, expected)
    assert "beyond all the answers" in str(fit.warnings)
    assert fit.contrast("0.99", "0.5").p_value.isna().all()


def test_a_fit_with_unknown_limits_still_gives_its_table_and_files(tmp_path):
    rng = np.random.default_rng(2)
    panel = towns(rng.normal(size=400), rng.normal(size=40))
    fit = sd.quantile("y ~ town", panel, CELLS, [0.5, 0.95], by="town", learner="glm")
    assert np.isnan(fit.table().loc[("y", "95th percentile"), ("small", "margin")])
    fit.report(tmp_path / "report.html")
    fit.to_excel(tmp_path / "table.xlsx")
    assert "beyond all the answers" in (tmp_path / "report.html").read_text()


def questions(seed, size=240):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"town": rng.choice(["large", "small"], size), "x": rng.normal(size=size)})
    return frame.assign(q=pd.cut(frame.x + rng.normal(size=size), [-9, -1, 0, 1, 9]).astype(str))


def test_shares_from_repeats_sum_to_one_and_stay_among_the_repeats():
    design = sd.Design(questions(1).drop(columns="q").assign(w=100), "w")
    fit = fit_of(questions(2), design, "q ~ x", by="town", folds=sd.CrossFit(3, repeats=3))
    rows = fit.tidy()
    np.testing.assert_allclose(rows.groupby(["estimator", "domain"]).estimate.sum(), 1)
    repeats = fit.diagnostics()["repeats"].groupby(["domain", "term"]).estimate
    dr2 = rows.query("estimator == 'dr2'").set_index(["domain", "term"]).estimate
    assert dr2.sort_index().between(repeats.min() - 1e-12, repeats.max() + 1e-12).all()


def test_a_share_outside_its_range_warns_even_without_events():
    panel, survey = questions(3), questions(4).drop(columns="q").assign(w=100)
    panel["y"] = 1 * ((panel.x > 0) & (panel.town == "large"))
    fit = fit_of(panel, sd.Design(survey, "w"), "y ~ x", by="town", family="gaussian", folds=2)
    outside = not 0 <= row(fit, domain="small").estimate <= 1
    assert outside == ("'y in small', dr2 lies outside" in str(fit.warnings))
    assert outside


def test_one_rare_answer_is_no_sign_of_extrapolation():
    panel, survey = questions(5, 3000), questions(6, 1500).drop(columns="q").assign(w=1000)
    panel.loc[panel.x.idxmax(), "q"] = "rare"
    fit = fit_of(panel, sd.Design(survey, "w"), "q ~ x", by="town", folds=3)
    assert "extrapolation" not in str(fit.warnings)


def test_different_samples_in_a_list_warn_and_imputed_copies_do_not():
    design, first = sd.Design(questions(7).drop(columns="q").assign(w=100), "w"), questions(8)
    imputed = first.assign(q=first.q.where(first.index % 2 == 0, questions(9).q))
    assert not fit_of([first, imputed], design, "q ~ x + town").warnings
    for other in (questions(9), first.assign(q=questions(9).q), first[::-1]):
        assert "pooled as imputations" in str(fit_of([first, other], design, "q ~ x").warnings)


@pytest.mark.r("mice")
def test_imputation_sees_the_base_weights():
    """A tenth of the panel stands for half of the people, and answers 4 more than the others."""
    rng = np.random.default_rng(10)
    heavy = np.arange(1000) % 10 == 0
    panel = towns(np.zeros(500), np.zeros(500)).assign(base=np.where(heavy, 9.0, 1.0))
    panel["y"] = np.where(rng.random(1000) < 0.4, np.nan, 4 * heavy + rng.normal(0, 0.3, 1000))
    fit = fit_of(panel, data_weights="base", missing=sd.r.Mice(2))
    assert fit.estimate == pytest.approx(2, abs=0.1)
    assert "its base weights" in str(fit.notes)
