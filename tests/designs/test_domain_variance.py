"""The variance of a part of a design: by hand, and through R."""

import inspect

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd
from pysurvdml._bridge.session import call
from pysurvdml._designs.in_r import survey_variance
from tests.designs.generated import make_case

SMALL = pd.DataFrame({"h": [1, 1, 2, 2, 3], "wt": 1.0, "n": [2, 2, 9, 9, 9]})
Z = np.array([[1.0], [3], [2], [8], [11]])


def variance_of(rule, rows):
    variance = sd.Design(SMALL, "wt", "h", lonely_psu=rule)._variance.within(np.array(rows))
    return variance.variances(Z[rows])[0]


def test_lonely_strata_count_only_where_the_domain_reaches_them():
    assert variance_of("fail", [0, 1, 2]) == pytest.approx(2**2 + 2**2)
    with pytest.raises(sd.DesignError, match="Stratum '3'"):
        variance_of("fail", [0, 1, 4])
    assert variance_of("average", [0, 1, 4]) == pytest.approx(2 * 2**2)
    assert np.isnan(variance_of("average", [4]))


def test_adjust_centres_on_the_mean_of_the_clusters():
    assert variance_of("adjust", [0, 1, 2, 3, 4]) == pytest.approx(2**2 + 6**2 + (11 - 25 / 5) ** 2)
    assert variance_of("adjust", [2, 4]) == pytest.approx(2**2 + (11 - 13 / 3) ** 2)


@pytest.mark.parametrize("seed", [2, 3, 4, 5, 8, 9])
def test_many_columns_at_once_equal_each_alone(seed):
    case = make_case(seed)
    if "lonely_psu" in case.settings:
        case.settings["lonely_psu"] = "remove"
    whole, rng = case.design()._variance, np.random.default_rng(seed)
    bases = (rng.random((len(case.data), 70)) < 0.1) * 1.0
    z = bases * rng.normal(size=bases.shape)
    alone = [whole.covariance(z[:, [j]], bases[:, [j]])[0, 0] for j in range(70)]
    assert whole.variances(z, bases) == pytest.approx(alone)
    assert whole.covariance(z, bases).diagonal() == pytest.approx(alone)
    everyone, domain = case.domains()[:2]
    wider = whole.within(everyone, domain)
    assert wider.df == whole.within(domain).df
    assert wider.variances(z, bases) == pytest.approx(alone)


def test_acs_centres_on_the_full_sample_unless_told_otherwise():
    data = SMALL.assign(rep1=[1, 1, 1, -1, 2], rep2=[1, 1, 1, 1, 2])  # Totals of 20 and 36; 25.

    def variance(kind="ACS", **mse):
        design = sd.Design(data, "wt", replicates="^rep", replicate_type=kind, **mse)
        return design._variance.variances(Z)[0]

    assert variance() == pytest.approx(2 * (5**2 + 11**2))
    assert variance(mse=False) == variance("successive-difference") == pytest.approx(4 * 8**2)
    assert "mse: bool = False" in str(inspect.signature(sd.Design))


def test_certain_rows_are_enumerated_at_every_stage():
    assert sd.Design(SMALL, "wt", "h", fpc="n")._layout.certain.tolist() == [1, 1, 0, 0, 0]
    assert not sd.Design(SMALL, "wt", "h")._layout.certain.any()
    data = SMALL.assign(psu=range(5), unit=1, m=[1, 4, 1, 1, 1])
    layout = sd.Design(data, "wt", "h", ["psu", "unit"], ["n", "m"])._layout
    assert layout.certain.tolist() == [1, 0, 0, 0, 0]
    assert not layout.census


def test_calibration_gives_an_enumerated_stratum_a_variance():
    design, rows = sd.Design(SMALL[:4].assign(x=[1, 2, 3, 9]), "wt", "h", fpc="n"), np.arange(2)
    assert design._layout.is_enumerated(rows)
    calibrated = design.calibrate({"x": 4})
    assert calibrated._variance.within(rows).variances(Z[:2])[0] > 0.01
    assert not calibrated._layout.is_enumerated(rows)


@pytest.mark.r("survey")
@pytest.mark.parametrize("seed", range(12))
def test_r_gives_the_same_within_domains(seed):
    case = make_case(seed)
    if "lonely_psu" in case.settings:
        case.settings["lonely_psu"] = "remove"
    design = case.design()
    z = case.data[["y", "x"]].to_numpy() * [1, 1e-12]
    bases = np.column_stack([np.ones(len(z)), case.data.b])
    in_r, everyone = survey_variance(design._layout), np.arange(len(z))
    for rows in filter(len, case.domains()):
        for arguments in ((rows,), (everyone, rows)):
            ours, theirs = design._variance.within(*arguments), in_r.within(*arguments)
            columns = (z * bases)[arguments[0]], bases[arguments[0]]
            assert theirs.df == ours.df
            scale = np.outer([1, 1e12], [1, 1e12])
            expected = pytest.approx(ours.covariance(*columns) * scale, rel=1e-8, abs=1e-8)
            assert theirs.covariance(*columns) * scale == expected
            assert theirs.variances(columns[0]) == pytest.approx(ours.variances(columns[0]))


@pytest.mark.r("survey")
def test_r_designs_know_their_certain_rows(r):
    design = sd.Design(SMALL[:4], "wt", "h", fpc="n").to_r()
    for held in (design, r("survey::as.svrepdesign(design)", design=design)):
        assert sd.Design.from_r(held)._layout.certain.tolist() == [1, 1, 0, 0]


@pytest.mark.r("survey")
def test_an_old_surveys_adjustment_is_not_passed_off_as_ours():
    layout = sd.Design(SMALL, "wt", "h", lonely_psu="adjust")._layout
    if call("centres_lonely_on_zero")[0]:
        with pytest.warns(sd.SurvDMLWarning, match="centres a lonely cluster on zero"):
            assert survey_variance(layout).variances(Z)[0] == pytest.approx(40 + 11**2)
    else:
        assert survey_variance(layout).variances(Z)[0] == pytest.approx(40 + 6**2)
