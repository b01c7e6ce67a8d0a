"""Data frames as users bring them: the clean input's answer, or an error that names the cause."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.neighbors import KNeighborsClassifier

import pysurvdml as sd
from tests.support import FORMULA, assert_same_answer, make_pair, row

PAIR = make_pair()
RIGHT = " ~ age + income + region"
RATIO_FORMS = ("dr2", "tmle2", "dr2_clw")
CLEAN = PAIR.fit(folds=5)
CODES = {"north": 1, "south": 2, "west": 3}


@pytest.mark.parametrize("learner", ["glm", "kim_haziza", "auto"])
def test_several_outcomes_scaled_and_shifted(learner):
    pair = PAIR.change(panel=lambda d: d.assign(tenfold=10 * d.y, shifted=d.y + 100))
    options = {"learner": learner, "folds": 2 if learner == "auto" else 1}
    together, alone = pair.fit("tenfold + y + shifted" + RIGHT, **options), pair.fit(**options)
    for name in RATIO_FORMS:
        single = row(alone, name)
        for outcome, factor, shift in (("y", 1, 0), ("tenfold", 10, 0), ("shifted", 1, 100)):
            found = row(together, name, outcome=outcome)
            assert found.estimate - shift == pytest.approx(factor * single.estimate, rel=1e-7)
            assert found.std_error == pytest.approx(factor * single.std_error, rel=1e-6)


@pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
@pytest.mark.parametrize("learner", ["glm", "kim_haziza", "xgboost"])
@pytest.mark.parametrize("constant", [0, 0.3, 1, 7.5])
def test_constant_outcome(learner, constant):
    fit = PAIR.change(panel=lambda d: d.assign(y=constant)).fit(learner=learner)
    for name in RATIO_FORMS:
        assert list(row(fit, name)[["estimate", "conf_low", "conf_high"]]) == pytest.approx(
            [constant] * 3
        )
        assert row(fit, name).std_error == pytest.approx(0, abs=1e-12)
    assert f"{constant:.2f}" in str(fit)


HARMLESS = {
    "unused missing values": lambda d: d.assign(unused=np.nan, sex=None),
    "columns reordered": lambda d: d[d.columns[::-1]],
    "duplicated index": lambda d: d.set_axis([0] * len(d)),
    "shuffled index": lambda d: d.set_axis(np.random.default_rng(0).permutation(len(d))),
    "object": lambda d: d.astype({"region": object, "age": object}),
    "string": lambda d: d.astype({"region": "string"}),
    "categorical": lambda d: d.astype(
        {"region": pd.CategoricalDtype(["west", "no", "south", "north"])}
    ),
    "arrow columns": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda d: d.astype(
        {"region": pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))}
    ),
    "arrow table": pa.Table.from_pandas,
    "polars": lambda d: pl.from_pandas(d).with_columns(pl.col("region").cast(pl.Categorical)),
    "nullable integers": lambda d: d.astype({"age": "Int64", "psu": "Int32"}),
    "float32": lambda d: d.astype({"age": "float32"}),
    "huge cluster ids": lambda d: d.assign(psu=d.psu + 2**60),
    "text cluster ids": lambda d: d.assign(psu="c" + d.psu.astype(str)),
    "ids 1, 2, ... in each stratum": lambda d: d.assign(psu=d.psu % 60),
}


@pytest.mark.parametrize("side", ["panel", "survey"])
@pytest.mark.parametrize("change", HARMLESS)
def test_harmless_changes(change, side):
    assert_same_answer(PAIR.change(**{side: HARMLESS[change]}).fit(folds=5), CLEAN)


def test_the_inputs_are_left_untouched():
    pair = PAIR.change(both=HARMLESS["shuffled index"])
    before = pair.change()
    pair.fit(missing="category")
    assert pair.panel.equals(before.panel)
    assert pair.survey.equals(before.survey)


@pytest.mark.parametrize("term", ["region", "factor(region)"])
@pytest.mark.parametrize("spell", ["{}", "{}.0", "0{}", " {} "])
def test_one_code_in_two_types(term, spell):
    pair = PAIR.change(
        panel=lambda d: d.assign(region=d.region.map(CODES).astype(float)),
        survey=lambda d: d.assign(region=d.region.map(CODES).map(spell.format)),
    )
    fit = pair.fit(f"y ~ age + income + {term}", folds=5)
    assert_same_answer(fit, CLEAN)
    assert "matched" in str(fit.notes)


def test_a_quantity_held_as_text_in_one_sample_stays_a_quantity():
    fit = PAIR.change(panel=lambda d: d.astype({"age": str})).fit(folds=5)
    assert_same_answer(fit, CLEAN)
    assert "as numbers" in str(fit.notes)


def test_labels_that_differ_in_case_or_spaces():
    fit = PAIR.change(panel=lambda d: d.assign(region=" " + d.region.str.upper())).fit(folds=5)
    assert_same_answer(fit, CLEAN)
    assert "differ only in case" in str(fit.notes)


def test_codes_that_one_sample_tells_apart_stay_apart():
    codes = {"north": "1", "south": "01", "west": "001"}
    assert_same_answer(
        PAIR.change(both=lambda d: d.assign(region=d.region.map(codes))).fit(folds=5), CLEAN
    )


@pytest.mark.parametrize(
    ("no", "yes", "said"),
    [
        (False, True, "True"),
        ("FALSE", "TRUE", "'TRUE'"),
        ("no", " Yes", "'Yes'"),
        ("0", "1", "'1'"),
    ],
)
def test_binary_outcomes_however_spelt(no, yes, said):
    pair = PAIR.change(panel=lambda d: d.assign(smokes=d.smokes.map({0: no, 1: yes})))
    fit = pair.fit("smokes" + RIGHT)
    assert_same_answer(fit, PAIR.fit("smokes" + RIGHT))
    assert said in str(fit)


def test_zero_weights_leave_the_fits_but_not_the_design():
    zero = PAIR.survey.psu == PAIR.survey.psu[0]
    pair = PAIR.change(survey=lambda d: d.assign(wt=d.wt.mask(zero, 0), age=d.age.mask(zero)))
    kept, removed = pair.fit(), PAIR.change(survey=lambda d: d[~zero]).fit()
    assert kept.estimate == pytest.approx(removed.estimate, rel=1e-10)
    assert kept.std_error != pytest.approx(removed.std_error, rel=1e-4)
    assert kept.predictions().row.iloc[0] == 15


@pytest.mark.parametrize("learner", ["glm", "kim_haziza"])
def test_weights_averaging_one_are_the_limit_of_a_vast_population(learner):
    relative = PAIR.change(survey=lambda d: d.assign(wt=d.wt / d.wt.mean())).fit(learner=learner)
    vast = PAIR.change(survey=lambda d: d.assign(wt=d.wt * 1e6)).fit(learner=learner)
    assert_same_answer(relative, vast, rtol=1e-6)
    assert "relative" in str(relative.notes)
    assert relative.weights().sum() == pytest.approx(600, rel=0.1)
    assert_same_answer(PAIR.fit(learner=learner, weight_scale="relative"), relative)


def test_weights_of_one_with_a_larger_panel():
    fit = PAIR.change(survey=lambda d: d.assign(wt=1)).fit()
    assert len(PAIR.panel) > len(PAIR.survey)
    assert abs(fit.estimate - PAIR.population.y.mean()) < 3 * fit.std_error
    assert "dr1" not in set(fit.tidy().estimator)
    with pytest.raises(sd.OptionError, match="smaller than"):
        PAIR.change(survey=lambda d: d.assign(wt=1)).fit(weight_scale="population")


def test_relative_weights_are_rescaled_to_a_given_population():
    size = PAIR.survey.wt.sum()
    fit = PAIR.change(survey=lambda d: d.assign(wt=d.wt / d.wt.mean())).fit(population_size=size)
    for name in ("dr1", "dr2"):
        assert row(fit, name).estimate == pytest.approx(PAIR.fit().estimate)
        assert row(fit, name).std_error == pytest.approx(PAIR.fit().std_error)


def test_a_population_size_far_from_the_weights_is_flagged():
    with pytest.warns(sd.SurvDMLWarning, match="far from population_size"):
        PAIR.fit(population_size=60_000)


def test_collinear_and_constant_covariates_are_dropped():
    pair = PAIR.change(both=lambda d: d.assign(months=12 * d.age + 3, one=0.1, same="a"))
    fit = pair.fit(FORMULA + " + months + one + same", folds=5)
    assert_same_answer(fit, CLEAN)
    assert all(f"'{name}'" in str(fit.notes) for name in ("months", "one", "same"))


def test_covariates_on_a_huge_scale():
    pair = PAIR.change(both=lambda d: d.assign(age=1.7e9 + 86400 * d.age, income=d.income * 1e-9))
    assert_same_answer(pair.fit(), PAIR.fit(), rtol=1e-7)


@pytest.mark.parametrize(
    "name", ["a b", "a.b", "âge", 'it\'s "x"', "stop('x'); 1", "<b>=1+1", "a~b", "a\\b", "in", "v0"]
)
def test_awkward_column_names(name):
    pair = PAIR.change(both=lambda d: d.rename(columns={"age": name, "y": name + "!"}))
    fit = pair.fit(f"`{name}!` ~ `{name}` + income + region", folds=5)
    assert_same_answer(fit, CLEAN)
    assert set(fit.tidy().outcome) == {name + "!"}


@pytest.mark.parametrize("side", ["panel", "survey"])
def test_a_rare_one_sided_level_gives_a_warning_and_a_result(side):
    pair = PAIR.change(**{side: lambda d: d.assign(region=d.region.mask(d.index < 2, "isles"))})
    with pytest.warns(sd.SurvDMLWarning, match="'isles' only in"):
        fit = pair.fit()
    assert np.isfinite(fit.tidy().std_error).all()
    assert fit.estimate == pytest.approx(CLEAN.estimate, abs=CLEAN.std_error)


@pytest.mark.parametrize("learner", ["glm", "xgboost"])
def test_a_level_that_misses_a_training_fold_is_no_error(learner):
    pair = PAIR.change(both=lambda d: d.assign(region=d.region.mask(d.index < 2, "isles")))
    fit = pair.fit(learner=learner, folds=5)
    for name in ("dr2", "tmle2"):
        assert row(fit, name).estimate == pytest.approx(CLEAN.estimate, abs=CLEAN.std_error)


def test_a_panel_that_covers_part_of_a_range_is_flagged():
    with pytest.warns(sd.SurvDMLWarning) as caught:
        PAIR.change(panel=lambda d: d[d.age < 50]).fit()
    assert "outside that range" in str(caught[0].message)


def test_undeclared_missing_codes_are_flagged():
    pair = PAIR.change(panel=lambda d: d.assign(partners=d.smokes.mask(d.index < 20, 999)))
    with pytest.warns(sd.SurvDMLWarning, match="'partners' holds 999"):
        pair.fit("I(partners > 0)" + RIGHT)


def first_rows(column, value, count=30):
    return lambda d: d.assign(**{column: d[column].astype(object).mask(d.index < count, value)})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"panel": first_rows("y", None, 3), "survey": first_rows("age", None, 4)},
            r"reference sample: 'age' \(4\); nonprobability sample: 'y' \(3\).*missing='drop'",
        ),
        ({"panel": first_rows("region", " ", 2)}, r"'region' \(2\)"),
        (
            {"survey": first_rows("region", "isles")},
            r"region .*'isles' only in the reference.*%.*subset=",
        ),
        ({"panel": first_rows("region", "isles")}, "'isles' only in the nonprobability"),
        ({"panel": first_rows("age", "refused")}, "'age' is numeric.*nonprobability.*'refused'"),
        ({"both": lambda d: first_rows("age", "refused")(d).astype({"age": str})}, "'refused'"),
        ({"panel": first_rows("y", "refused")}, "'y' is numeric.*'refused'"),
        ({"panel": lambda d: d.assign(y="id" + d.index.astype(str))}, "different answers.*limit"),
        ({"panel": first_rows("income", np.inf, 2)}, "income is infinite"),
        ({"panel": first_rows("y", np.inf, 2)}, "y is infinite"),
        (
            {"survey": lambda d: d.rename(columns={"age": "Age"})},
            "reference.*no column 'age'.*'Age'",
        ),
        ({"panel": lambda d: d.assign(age=pd.Timestamp("2020"))}, "'age'.*Convert"),
        ({"panel": lambda d: pd.concat([d, d.age], axis=1)}, "several columns named 'age'"),
        ({"panel": lambda d: d[:0]}, "no rows"),
        ({"panel": lambda d: "panel.csv"}, r"pysurvdml.read"),
        (
            {"survey": lambda d: d.assign(stratum=0, psu=d.index % 3)},
            "3 clusters in use, fewer than the 5",
        ),
    ],
)
def test_bad_data_names_the_cause(changes, message):
    with pytest.raises(sd.SurvDMLError, match=message):
        PAIR.change(**changes).fit(folds=5)


@pytest.mark.parametrize("learner", ["glm", "kim_haziza"])
def test_samples_that_do_not_overlap_give_no_number(learner):
    pair = PAIR.change(panel=lambda d: d.assign(income=d.income + 10))
    with pytest.raises(sd.OverlapError, match="income"):
        pair.fit(learner=learner)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"selection_learner": KNeighborsClassifier()}, "KNeighborsClassifier"),
        ({"learner": "forest"}, "forest"),
        ({"learner": "kim_haziza", "folds": 5}, "folds="),
        ({"learner": "kim_haziza", "selection": "age"}, "selection="),
        ({"learner": "kim_haziza", "outcome_learner": "glm"}, "outcome_learner="),
        ({"outcome_learner": "kim_haziza"}, "use learner="),
        ({"outcome_learner": "auto", "selection_learner": "auto"}, "learner= has no use"),
        ({"selection_form": "approximate"}, "selection_form"),
        ({"selection_floor": 0.01}, "selection_floor"),
        ({"fluctuation": "logistic"}, "fluctuation"),
        ({"family": "binomial"}, "family"),
        ({"domain_size": 100}, "domain_size"),
        ({"folds": 0}, "folds"),
        ({"folds": 2.5}, "folds"),
        ({"level": 95}, "level"),
        ({"missing": "ignore"}, "missing="),
        ({"seed": -1}, "seed"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"population_size": 10}, "population_size"),
        ({"subset": PAIR.panel.age > 3}, "subset= takes text"),
        ({"design": PAIR.design(cluster=None), "cluster": "psu"}, "has no clusters"),
    ],
)
def test_options_that_cannot_be_honoured(options, message):
    with pytest.raises(sd.SurvDMLError, match=message):
        PAIR.fit(**options)


def test_repeats_need_folds():
    with pytest.raises(sd.OptionError, match="repeats"):
        sd.CrossFit(folds=1, repeats=3)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("age + id", "limit of 1,000.*widest term is id"),
        ("factor(age) * factor(psu)", r"limit of 1,000.*factor\(age\):factor\(psu\)"),
        ("*".join(f"I(age + {shift})" for shift in range(30)), "limit of 100,000 terms"),
    ],
)
def test_formulas_past_the_limit(right, message):
    pair = PAIR.change(both=lambda d: d.assign(id=[f"r{index}" for index in d.index]))
    with pytest.raises(sd.FormulaError, match=message):
        pair.fit(f"y ~ {right}")
