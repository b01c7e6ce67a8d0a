"""The diagnostic tables, against plain arithmetic on the predictions."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss, mean_squared_error

import pysurvdml as sd
from pysurvdml._postestimation.diagnostics import member_table
from tests.support import make_pair, row

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")

PAIR = make_pair()
PANEL, SURVEY = PAIR.panel, PAIR.survey


@pytest.fixture(scope="module")
def fit():
    return PAIR.fit(folds=4, by="sex")


def rows_of(fit, sample, outcome="y"):
    table = fit.predictions()
    return table[(table["sample"] == sample) & (table.outcome == outcome)].set_index("row")


def test_overlap_is_a_histogram_of_the_probabilities(fit):
    table, a, b = fit.diagnostics()["overlap"], rows_of(fit, "reference"), rows_of(fit, "nonprob")
    edges = [*table.pi_low, table.pi_high.iloc[-1]]
    sources = {"reference": (a, SURVEY.wt), "adjusted": (b, 1 / b.pi), "unadjusted": (b, b.pi**0)}
    for column, (rows, weights) in sources.items():
        expected = np.histogram(rows.pi, edges, weights=weights)[0] / weights.sum()
        np.testing.assert_allclose(table[column], expected, atol=1e-12)


def test_the_weights_of_each_domain(fit):
    found = fit.diagnostics()["weights"].set_index("domain").loc["M"]
    w = fit.weights()[PANEL.sex == "M"]
    assert found.rows == len(w)
    assert found.effective_size == pytest.approx(len(w) / (1 + w.var(ddof=0) / w.mean() ** 2))
    assert found.size_ratio == pytest.approx(w.sum() / SURVEY.wt[SURVEY.sex == "M"].sum())
    assert list(found[["min", "median", "max"]]) == pytest.approx([w.min(), w.median(), w.max()])


def test_relative_weights_stay_on_their_own_scale():
    fit = PAIR.change(survey=lambda frame: frame.assign(wt=frame.wt / 32)).fit()
    found = fit.diagnostics()["weights"].iloc[0]
    assert found["mean"] == pytest.approx(fit.weights().mean())
    assert found.size_ratio == pytest.approx(fit.weights().sum() / (SURVEY.wt / 32).sum())


def test_the_rows_that_carry_the_variance_are_positions_in_the_input():
    pair = PAIR.change(panel=lambda frame: frame.assign(y=frame.y.mask(frame.index == 700, 60)))
    fit = pair.fit(folds=4, subset=f"sex == '{PANEL.sex[700]}'")
    b, tables = rows_of(fit, "nonprob"), fit.diagnostics()
    terms = ((1 - b.pi) * ((pair.panel.y[b.index] - b.m) / b.pi) ** 2).sort_values(ascending=False)
    assert tables["influence"].row[0] == 700
    assert list(tables["influence"].row) == list(terms.index[:10])
    np.testing.assert_allclose(tables["influence"].share, terms[:10] / terms.sum())
    curve = tables["concentration"].set_index("rows").share
    assert curve[20] == pytest.approx(terms[:20].sum() / terms.sum())
    assert curve[len(b)] == pytest.approx(1)


def test_a_single_learner_has_its_out_of_fold_loss():
    fit = PAIR.fit("y + smokes ~ age + income", folds=4)
    table = fit.diagnostics()["learners"]
    a, b = rows_of(fit, "reference"), rows_of(fit, "nonprob")
    fraction = len(b) / SURVEY.wt.sum()
    p, label = np.append(a.pi, b.pi), np.repeat([0, 1], [len(a), len(b)])
    weights = np.append(fraction * SURVEY.wt, np.ones(len(b)))
    expected = [
        log_loss(label, p / (p + fraction), sample_weight=weights),
        mean_squared_error(PANEL.y, b.m),
        log_loss(PANEL.smokes, rows_of(fit, "nonprob", "smokes").m),
    ]
    assert list(table[table.role == "fit"].loss) == pytest.approx(expected)
    others = b.fold.map(lambda k: PANEL.y[b.fold != k].mean())
    baselines = list(table[table.role == "baseline"].loss[:2])
    assert baselines == pytest.approx([np.log(2), mean_squared_error(PANEL.y, others)])
    assert set(table.measured) == {"out of fold"}
    assert set(PAIR.fit().diagnostics()["learners"].measured) == {"in sample"}


def test_an_ensembles_members_are_averaged_over_the_folds():
    stack = sd.learners.Stack([("one", "glm"), ("two", sd.learners.Smooth())], folds=2)
    fit = PAIR.fit("y ~ age", learner=stack, folds=2)
    table = fit.diagnostics()["learners"]
    assert list(table.nuisance) == ["selection"] * 4 + ["outcome"] * 4
    members = table[table.role == "member"].set_index(["nuisance", "learner"]).sort_index()
    expected = fit.ensemble().groupby(["nuisance", "learner"])[["weight", "risk"]].mean()
    np.testing.assert_allclose(members[["weight", "loss"]], expected)


def test_a_member_that_only_some_fits_used_counts_as_no_weight_in_the_others():
    shown = {"learner": ["smooth", "boosted trees", "smooth", "smooth"], "fold": [0, 0, 1, 1]}
    ensemble = pd.DataFrame(shown).assign(
        nuisance="outcome", outcome="y", imputation=0, repeat=0, term=list("abab"), weight=1, risk=2
    )
    table = member_table(ensemble)
    assert list(table.weight) == [0.75, 0.25]
    assert list(table.loss) == [2, 2]


def test_the_folds_average_to_the_estimate(fit):
    for domain, folds in fit.diagnostics()["folds"].groupby("domain"):
        assert folds.rows_nonprob.sum() == (PANEL.sex == domain).sum()
        assert folds.estimate.nunique() == 4
        expected = row(fit, domain=domain).estimate
        assert folds.population_share @ folds.estimate == pytest.approx(expected)


def test_the_repeats_give_the_median_and_its_variance():
    pair = PAIR.change(panel=lambda frame: frame[frame.region != "north"])
    fit = pair.fit("y ~ age", by="region", folds=sd.CrossFit(3, repeats=3))
    repeats = fit.diagnostics()["repeats"].query("domain == 'west'")
    median, reported = repeats.estimate.median(), row(fit, domain="west")
    variance = (repeats.std_error**2 + (repeats.estimate - median) ** 2).median()
    assert (median, variance) == pytest.approx((reported.estimate, reported.std_error**2))


def test_the_mapping_is_read_only_and_prints_its_tables(fit):
    tables = fit.diagnostics()
    with pytest.raises(TypeError):
        tables["weights"] = None
    assert all(f"{name}\n" in repr(tables) for name in tables)


@pytest.mark.parametrize("method", ["balance", "diagnostics", "sensitivity"])
def test_a_stored_result_says_that_it_has_no_rows(fit, method):
    with pytest.raises(sd.StorageError, match="no respondent's row"):
        getattr(sd.Result.from_json(fit.to_json()), method)()
