"""`Design.calibrate` on real schools. test_generated.py has domains, replicates and bounds."""

import pickle

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd
from pysurvdml._columns.frames import as_frames
from tests.support import make_pair

PAIR = make_pair()
SEX = {"F": 9700, "M": 9500}
REGION = {"north": 50, "south": 30, "west": 20}
TYPES, TARGET = {"E": 4421, "H": 755, "M": 1018}, {"No": 1072, "Yes": 5122}
BASE = "survey::svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = apiclus1)"
TABLES = "list(xtabs(~stype, apipop), xtabs(~sch.wide, apipop))"
TO_THE_END = "list(maxit = 99, epsilon = 1e-13)"
TOTALS = "~stype + api99, c(6194, 755, 1018, 6194 * 632), epsilon = 1e-12"
IN_R = {
    "postStratify": (
        ({"stype": TYPES},),
        f"survey::postStratify({BASE}, ~stype, xtabs(~stype, apipop))",
    ),
    "rake": (
        ({"stype": TYPES, "sch.wide": TARGET},),
        f"survey::rake({BASE}, list(~stype, ~sch.wide), {TABLES}, {TO_THE_END})",
    ),
    "linear": (({"stype": TYPES, "api99": 632}, "linear"), f"survey::calibrate({BASE}, {TOTALS})"),
    "bounded": (
        ({"stype": TYPES, "api99": 632}, "raking", (0.7, 1.7)),
        f"survey::calibrate({BASE}, {TOTALS}, calfun = 'raking', bounds = c(0.7, 1.7))",
    ),
}


@pytest.mark.r("survey")
@pytest.mark.parametrize("name", IN_R)
def test_weights_and_variance_equal_surveys(schools, name):
    arguments, code = IN_R[name]
    data = as_frames(schools("apiclus1"), "schools")[0]
    design = sd.Design(data, "pw", cluster="dnum", fpc="fpc").calibrate(*arguments)
    weights = np.array(schools(f"design <- {code}; weights(design)"))
    assert design.data.calibrated_weight.to_numpy() == pytest.approx(weights, rel=1e-8)
    expected = np.array(schools("vcov(survey::svytotal(~api00 + meals, design))"))
    z = data[["api00", "meals"]].to_numpy(dtype=float)
    for each in (design, sd.Design.from_r(design.to_r())):
        assert each._variance.covariance(z) == pytest.approx(expected, rel=1e-8)
    with pytest.raises(sd.DesignError, match=r"survey::calibrate before Design\.from_r"):
        sd.Design.from_r(schools("design")).calibrate(*arguments)


def test_the_margins_are_met_and_the_old_design_is_kept():
    before = PAIR.design()
    after = before.calibrate({"sex": SEX, "region": REGION, "age": 46})
    data, weights = after.data, after.data.calibrated_weight
    assert weights.groupby(data.sex).sum().to_dict() == pytest.approx(SEX)
    assert (weights.groupby(data.region).sum() / 192).to_dict() == pytest.approx(REGION)
    assert np.average(data.age, weights=weights) == pytest.approx(46)
    assert after._variance.variances(data[["age"]].to_numpy())[0] == pytest.approx(0, abs=1e-9)
    assert "calibrated_weight" in after._columns - before._columns
    assert before._layout.weights.tolist() == PAIR.survey.wt.tolist()
    assert "raked to 'sex', 'region', 'age'; weights sum to 19,200" in repr(after)


@pytest.mark.parametrize("margins", [{"region": REGION}, {"age": 46}])
def test_without_counts_the_weights_keep_their_sum_or_take_the_given_one(margins):
    kept = PAIR.design().calibrate(margins)._layout.weights
    assert kept.sum() == pytest.approx(PAIR.survey.wt.sum())
    given = PAIR.design().calibrate(margins, population_size=25_000)._layout.weights
    assert given == pytest.approx(kept * 25_000 / kept.sum())


def test_relative_weights_are_rescaled_before_the_bounds_apply():
    sized = PAIR.survey.assign(wt=PAIR.survey.wt * 19_200 / PAIR.survey.wt.sum())
    found = [
        sd.Design(sized.assign(wt=sized.wt * unit), "wt")
        .calibrate({"sex": SEX, "age": 46}, bounds=(0.8, 1.2))
        .data.calibrated_weight
        for unit in (1, 1e-6)
    ]
    pd.testing.assert_series_equal(*found)
    assert (found[0] / sized.wt).max() == pytest.approx(1.2)


def test_rows_without_weight_may_lack_values():
    survey = PAIR.survey.assign(wt=PAIR.survey.wt.mask(PAIR.survey.index < 3, 0))
    survey.loc[:2, ["sex", "age"]] = None
    margins, z = {"sex": SEX, "age": 46}, survey[["income"]].to_numpy()
    design = sd.Design(survey, "wt", cluster="psu").calibrate(margins)
    without = sd.Design(survey[3:], "wt", cluster="psu").calibrate(margins)
    assert design._variance.variances(z) == pytest.approx(without._variance.variances(z[3:]))


def test_levels_match_whatever_type_holds_them():
    survey = PAIR.survey.assign(old=PAIR.survey.age > 50, code=PAIR.survey.stratum * 1.0)
    margins = {"old": {1: 0.4, 0: 0.6}, "code": {"0": 25, "1": 25, "02": 25, 3: 25, 4: 0}}
    weights = sd.Design(survey, "wt").calibrate(margins | {"sex": {"f": 0.5, "m ": 0.5}})
    shares = weights._layout.weights / survey.wt.sum()
    found = [shares[rows].sum() for rows in (survey.old, survey.code == 2, survey.sex == "M")]
    assert found == pytest.approx([0.4, 0.25, 0.5])


def test_imputed_copies_must_share_the_calibrated_columns():
    design = sd.Design([PAIR.survey, PAIR.survey.assign(age=50.0)], "wt")
    first, second = design.calibrate({"sex": SEX})._frames
    assert first.calibrated_weight.equals(second.calibrated_weight)
    with pytest.raises(sd.DesignError, match=r"'age' differs .* list of designs"):
        design.calibrate({"age": 46})


def test_calibrated_cells_still_have_no_variance():
    cells = sd.Design.from_cells(PAIR.population[["sex", "region"]].value_counts(), "n")
    design = cells.calibrate({"sex": {"F": 15_000, "M": 5_000}})
    assert design._layout.weights[design.data.sex == "F"].sum() == pytest.approx(15_000)
    assert not design._variance.covariance(np.eye(6)).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"gender": SEX},), "no column 'gender'"),
        (({"sex": {"F": 0.5, "X": 0.5}},), "'sex' has nobody at 'M'"),
        (({"sex": {"F": 1, "M": 0}},), "'sex' has nobody at 'M'"),
        (({"sex": SEX | {"X": 100}},), "'sex' has 'X', where the reference sample has no rows"),
        (({"age": 9e5},), "'age' is a mean of 900000.*not the total"),
        (({"region": 0.5},), "'region' is a mean.*'north'"),
        (({"gaps": SEX},), "'gaps' is missing in 5 rows"),
        (({"sex": SEX, "copy": {"F": 0.3, "M": 0.7}},), "cannot be weighted to reach.*'copy'"),
        (({"age": 60}, "raking", (0.9, 1.1)), "reach the margin 'age'.*Widen bounds="),
        (({"age": 60}, "linear"), "negative weight.*method='raking'.*bounds="),
        (({"age": 46}, "logit"), "method must be one of"),
        (({"age": 46}, "raking", (2, 50)), "bounds= must be"),
    ],
)
def test_margins_out_of_reach_are_named(arguments, message):
    survey = PAIR.survey.assign(copy=PAIR.survey.sex, gaps=PAIR.survey.sex[5:])
    with pytest.raises(sd.SurvDMLError, match=message):
        sd.Design(survey, "wt").calibrate(*arguments)


def test_a_replicate_that_misses_a_level_is_named():
    survey = PAIR.survey.assign(rep1=PAIR.survey.wt, rep2=PAIR.survey.wt * (PAIR.survey.sex == "F"))
    with pytest.raises(sd.DesignError, match=r"Replicate 2 .* margin 'sex'"):
        sd.Design(survey, "wt", replicates="^rep", scale=1).calibrate({"sex": SEX})


def test_many_nested_and_crossed_cells_give_the_weights_of_plain_raking():
    rng, rows = np.random.default_rng(4), np.arange(8000)
    survey = pd.DataFrame({"ward": rows % 800, "age": rng.integers(5, size=8000)})
    survey = survey.assign(town=survey.ward // 40, w=rng.uniform(50, 150, 8000))
    people = survey.w * rng.uniform(0.6, 1.5, 8000)
    margins = {name: people.groupby(survey[name]).sum() for name in ("town", "ward", "age")}
    raked = survey.w
    for name in [*margins] * 15:
        raked = raked * survey[name].map(margins[name] / raked.groupby(survey[name]).sum())
    design = sd.Design(survey, "w").calibrate(margins)
    np.testing.assert_allclose(design.data.calibrated_weight, raked, rtol=1e-8)
    z = survey[["age"]].to_numpy(dtype=float)
    assert design._variance.variances(z) == pytest.approx(0, abs=1e-9)
    assert pickle.loads(pickle.dumps(design))._variance.variances(z) == pytest.approx(0, abs=1e-9)
    with pytest.raises(sd.DesignError, match=r"3,001 cells.*up to 3,000"):
        design.calibrate({"ward": dict.fromkeys(range(3001), 50)})
