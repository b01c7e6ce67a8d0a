"""The small-sample variance against clubSandwich, and against dense matrices."""

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd
from pysurvdml._designs.in_r import survey_variance
from pysurvdml._designs.small_sample import CORRELATION, dominance, is_dominated, small_sample
from tests.support import numbers_from_r


def uneven(seed, clusters=14):
    rng = np.random.default_rng(seed)
    psu = np.repeat(np.arange(clusters), rng.integers(1, 9, clusters))
    return pd.DataFrame(
        {
            "psu": psu,
            "h": psu % 3,
            "n": np.array([5, 9, 400])[psu % 3],
            "wt": rng.lognormal(3, 1, clusters)[psu],
            "y": rng.normal(size=len(psu)) + rng.normal(size=clusters)[psu],
            "inside": (rng.random(len(psu)) < 0.7) & (psu % 5 > 0),
        }
    )


def corrected(design, rows):
    """The variance of the mean of y over the rows, and its degrees of freedom."""
    weights, y = design._layout.weights[rows], design.data.y.to_numpy()[rows]
    z = (y - np.average(y, weights=weights)) / weights.sum()
    part = small_sample(design._variance, design._layout).within(rows)
    return part.variances(z[:, None])[0], part.df


@pytest.mark.r("clubSandwich")
def test_it_is_clubsandwichs_cr2_without_strata():
    data = uneven(1)
    expected = numbers_from_r(
        f"""sapply(list(d, d[d$inside == "True", ]), function(d) {{
          fit <- lm(y ~ 1, d, weights = wt)
          model <- lapply(table(d$psu), function(n) {CORRELATION} + diag({1 - CORRELATION}, n))
          v <- clubSandwich::vcovCR(fit, d$psu, "CR2", target = model, inverse_var = FALSE)
          c(v[1], clubSandwich::coef_test(fit, v, test = "Satterthwaite")$df_Satt)
        }})""",
        d=data,
    )
    design = sd.Design(data, "wt", cluster="psu")
    found = [
        corrected(design, rows) for rows in (data.index.to_numpy(), np.flatnonzero(data.inside))
    ]
    assert np.ravel(found) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_strata_fpc_and_domains_against_dense_matrices(seed):
    data = uneven(seed)
    data["wt"] *= np.random.default_rng(seed).uniform(0.5, 2, len(data))
    w = (data.wt * data.inside / (data.wt * data.inside).sum()).to_numpy()
    member = np.eye(14)[data.psu].T
    model = CORRELATION * member.T @ member + (1 - CORRELATION) * np.eye(len(data))
    stratum = np.arange(14) % 3
    n = np.bincount(stratum)[stratum]
    unsampled = 1 - n / np.array([5, 9, 400])[stratum]
    totals = member * w
    residuals = totals @ (np.eye(len(data)) - w)
    deviations = (np.eye(14) - (stratum[:, None] == stratum) / n) @ residuals
    true, shown = (np.diag(m @ model @ m.T) for m in (totals, residuals))
    scale = unsampled * n / (n - 1) * np.divide(true, shown, out=np.ones(14), where=true > 0)
    form = deviations.T * scale @ deviations
    form *= unsampled @ true / np.trace(form @ model)
    df = np.trace(form @ model) ** 2 / np.trace(form @ model @ form @ model)
    design, rows = sd.Design(data, "wt", "h", "psu", "n"), np.flatnonzero(data.inside)
    assert corrected(design, rows) == pytest.approx((data.y @ form @ data.y, df))
    assert dominance(design._layout, rows) == pytest.approx(df)
    wider = small_sample(design._variance, design._layout).within(data.index.to_numpy(), rows)
    z = (data.inside * (data.y - w @ data.y) / data.wt[rows].sum()).to_numpy()[:, None]
    assert (wider.variances(z)[0], wider.df) == pytest.approx(corrected(design, rows))


def test_equal_clusters_keep_the_usual_interval():
    rows = np.arange(120)
    data = pd.DataFrame({"psu": rows // 5, "h": rows // 20, "wt": 9.0, "y": np.sin(rows)})
    design = sd.Design(data, "wt", "h", "psu")
    z = (data[["y"]] - data.y.mean()).to_numpy() / 1080
    assert corrected(design, rows) == pytest.approx((design._variance.variances(z)[0], 24 - 6))
    assert not is_dominated(design._layout, rows)
    assert corrected(design, rows[:5])[1] == 0
    heavy = sd.Design(data.assign(wt=np.where(data.psu == 0, 1e6, 9)), "wt", "h", "psu")
    assert is_dominated(heavy._layout, rows)
    assert dominance(heavy._layout, rows) == pytest.approx(1)


def test_nhanes_is_not_dominated(nhanes):
    for _, cycle in nhanes.groupby("SurveyYr"):
        layout = sd.Design(cycle, "WTMEC2YR", "SDMVSTRA", "SDMVPSU")._layout
        assert not is_dominated(layout, np.arange(len(cycle)))


def test_calibration_to_nothing_new_changes_nothing():
    data = uneven(2)
    design, rows = sd.Design(data, "wt", cluster="psu"), np.flatnonzero(data.inside)
    same = sd.Design(data.assign(k=1), "wt", cluster="psu").calibrate({"k": {1: 1}})
    assert corrected(same, rows) == pytest.approx(corrected(design, rows))


def test_replicates_are_refused():
    data = uneven(3)
    design = sd.Design(data.assign(r1=data.wt, r2=data.wt), "wt", replicates=["r1", "r2"], scale=1)
    with pytest.raises(sd.OptionError, match=r"small_sample.*replicate weights"):
        small_sample(design._variance, design._layout)


@pytest.mark.r("survey")
def test_plain_r_designs_work_and_others_are_refused(schools):
    code = (
        "survey::svydesign(~dnum + snum, fpc = ~fpc1 + fpc2, data = transform(apiclus2, y = api00))"
    )
    held = sd.Design.from_r(schools(f"design <- {code}"))
    own = sd.Design(held.data, cluster=["dnum", "snum"], fpc=["fpc1", "fpc2"])
    rows = np.flatnonzero(own.data.stype == "E")
    assert corrected(held, rows) == pytest.approx(corrected(own, rows))
    for other, message in {
        "subset(design, stype == 'E')": "a subset",
        "survey::postStratify(design, ~stype, xtabs(~stype, apipop))": "calibrated",
        "suppressWarnings(survey::as.svrepdesign(design))": "replicate weights",
    }.items():
        design = sd.Design.from_r(schools(other))
        with pytest.raises(sd.OptionError, match=message):
            small_sample(design._variance, design._layout)
        assert dominance(design._layout, np.arange(50)) > 0
    with pytest.raises(sd.OptionError, match="variance='survey'"):
        small_sample(survey_variance(own._layout), own._layout)
