import pickle

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd
from pysurvdml._designs.in_r import design_from_r

pytestmark = pytest.mark.r("survey")

CLUSTERS = "survey::svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = apiclus1)"
STRATA = "survey::svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = apistrat)"
TYPES = "xtabs(~stype, apipop)"
RAKED = (
    f"survey::rake({CLUSTERS}, list(~stype, ~sch.wide), list({TYPES}, xtabs(~sch.wide, apipop)))"
)
CALIBRATED = f"survey::calibrate({CLUSTERS}, ~api99, c(6194, sum(apipop$api99)))"
ELECTION = "local({data(election, package = 'survey', envir = environment()); survey::svydesign"
JOINT = (
    f"{ELECTION}(~1, fpc = ~p, data = election_pps, pps = survey::ppsmat(election_jointprob))}})"
)
BREWER = f"{ELECTION}(~1, fpc = ~p, data = election_pps, pps = 'brewer')}})"
LONELY = "survey::svydesign(~snum, strata = ~cname, weights = ~pw, data = apistrat)"
DESIGNS = {
    "clusters": CLUSTERS,
    "strata": STRATA,
    "two stages": "survey::svydesign(~dnum + snum, fpc = ~fpc1 + fpc2, data = apiclus2)",
    "post-stratified": f"survey::postStratify({CLUSTERS}, ~stype, {TYPES})",
    "raked": RAKED,
    "calibrated": CALIBRATED,
    "subset": f"subset({CLUSTERS}, stype == 'H')",
    "calibrated subset": f"subset({CALIBRATED}, stype == 'E')",
    "jackknife": f"survey::as.svrepdesign({CLUSTERS})",
    "stratified jackknife": f"survey::as.svrepdesign({STRATA}, mse = TRUE)",
    "raked replicates": f"survey::rake(survey::as.svrepdesign({CLUSTERS}), list(~stype), "
    f"list({TYPES}))",
    "joint probabilities": JOINT,
    "brewer": BREWER,
}


@pytest.mark.parametrize("code", DESIGNS.values(), ids=DESIGNS)
def test_totals_and_covariances_are_surveys_own(schools, code):
    imported = pickle.loads(pickle.dumps(design_from_r(schools(f"design <- {code}"), None)))
    names = ["api00", "meals"] if "api00" in imported.data else ["Bush", "Kerry"]
    z = imported.data[names].to_numpy(dtype=float)
    total = schools(f"total <- survey::svytotal(~{' + '.join(names)}, design)")
    assert imported.weights @ z == pytest.approx(np.array(total), rel=1e-12)
    assert imported.variance.covariance(z) == pytest.approx(np.array(schools("vcov(total)")))
    if code != JOINT:
        assert imported.variance.df == schools("survey::degf(design)")[0]


@pytest.mark.parametrize("name", ["raked", "calibrated subset", "subset", "two stages"])
def test_the_hajek_row_equals_svymean(schools, name):
    design = sd.Design.from_r(schools(f"design <- {DESIGNS[name]}"))
    panel = schools("apipop[seq(1, 6194, 9), ]")
    fit = sd.estimate("api00 ~ meals", panel, design, learner="glm")
    hajek = fit.tidy().set_index("estimator").loc["hajek"]
    expected = schools("m <- survey::svymean(~api00, design); c(coef(m), survey::SE(m))")
    assert [hajek.estimate, hajek.std_error] == pytest.approx(list(expected), rel=1e-8)


def test_original_cluster_ids_survive_nesting(schools):
    code = "survey::svydesign(~dnum, strata = ~stype, weights = ~pw, data = apistrat, nest = TRUE)"
    imported = design_from_r(schools(f"design <- {code}"), None)
    assert (imported.cluster.name, imported.strata.name) == ("dnum", "stype")
    assert imported.cluster.tolist() == imported.data.dnum.tolist()
    overwritten = design_from_r(schools("update(design, dnum = 0)"), None)
    assert overwritten.cluster.astype(int).tolist() == imported.data.dnum.tolist()
    assert design_from_r(schools(STRATA), None).cluster is None


def test_cluster_probabilities_are_taken_only_where_given(schools):
    assert design_from_r(schools(CLUSTERS), None).cluster_prob is None
    for code in (BREWER, JOINT):
        imported = design_from_r(schools(code), None)
        assert imported.cluster_prob == pytest.approx(imported.data.p.to_numpy())
    stages = """survey::svydesign(~dnum + snum, probs = ~p1 + p2,
                                  data = transform(apiclus2, p1 = dnum / 1000, p2 = 0.5))"""
    imported = design_from_r(schools(stages), None)
    assert imported.cluster_prob == pytest.approx(imported.data.dnum.to_numpy() / 1000)


def test_lonely_strata(schools):
    design = schools(f"design <- {LONELY}")
    z = np.array(schools("apistrat$api00"), float)[:, None]
    with pytest.raises(sd.DesignError, match=r"Stratum 'Amador'.*lonely_psu=.*'adjust'"):
        design_from_r(design, None).variance.covariance(z)
    schools("before <- options(survey.lonely.psu = 'adjust')")
    try:
        expected = schools("vcov(survey::svytotal(~api00, design))")[0]
        from_session = design_from_r(design, None).variance
    finally:
        schools("options(before)")
    for variance in (from_session, design_from_r(design, "adjust").variance):
        assert variance.covariance(z)[0, 0] == pytest.approx(expected)
        assert "survey.lonely.psu = adjust" in variance.description
    assert schools("getOption('survey.lonely.psu')")[0] == "fail"


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("survey::twophase(list(~1, ~1), subset = ~I(stype == 'E'), data = apisrs)", "twophase2"),
        (f"structure({CLUSTERS}, class = c('DBIsvydesign', 'survey.design2'))", "DBIsvydesign"),
        ("apistrat", "data.frame"),
    ],
)
def test_other_classes_are_refused_by_name(schools, code, message):
    with pytest.raises(sd.DesignError, match=f"class '{message}'"):
        sd.Design.from_r(schools(code))


def test_options_that_cannot_be_honoured(schools):
    with pytest.raises(sd.DesignError, match="leave out lonely_psu"):
        sd.Design.from_r(schools(DESIGNS["jackknife"]), lonely_psu="adjust")
    with pytest.raises(sd.OptionError, match="lonely_psu must be one of"):
        sd.Design.from_r(schools(CLUSTERS), lonely_psu="ignore")
    with pytest.raises(sd.DesignError, match="from_rds"):
        sd.Design.from_r("design.rds")


def test_calibration_is_never_left_out_of_a_variance(schools):
    design = schools(f"design <- survey::calibrate({JOINT}, ~0 + votes, 1.2e8)")
    if schools("vcov(survey::svytotal(~votes, design))")[0] > 1:  # Calibrated totals are fixed.
        with pytest.raises(sd.DesignError, match="leaves the calibration out"):
            sd.Design.from_r(design)
    else:
        assert sd.Design.from_r(design).to_r().rid == design.rid


def test_from_rds(schools, tmp_path):
    schools(f"design <- {RAKED}; saveRDS(design, path)", path=str(tmp_path / "design.rds"))
    design = sd.Design.from_rds(tmp_path / "design.rds")
    assert schools("isTRUE(all.equal(design, back))", back=design.to_r())[0]
    assert "raked survey.design2" in design._variance.description
    schools("save(design, file = path)")
    with pytest.raises(sd.DataError, match="saveRDS, not save"):
        sd.Design.from_rds(tmp_path / "design.rds")
    with pytest.raises(sd.DataError, match="no file"):
        sd.Design.from_rds(tmp_path / "absent.rds")


def python_designs(survey):
    rng = np.random.default_rng(0)
    data = survey.assign(
        stratum=np.where(survey.psu < 20, "1", "1.1"),
        big=pd.array(2**40 + survey.psu % 20, "Int64"),
        person=np.arange(len(survey)),
        psus=100,
        people=30,
        wt=survey.wt.mask(survey.index < 3, 0).astype("float32"),
    )
    for k in range(12):
        data[f"rep{k}"] = data.wt * rng.choice([0.5, 1.5], 40)[data.psu]
    return {
        "weights": sd.Design(data, "wt"),
        "strata with fpc": sd.Design(data.assign(n=900), "wt", "stratum", fpc="n"),
        "ids that recur": sd.Design(data, "wt", "stratum", "big"),
        "two stages": sd.Design(data, "wt", "stratum", ["big", "person"], ["psus", "people"]),
        "replicates": sd.Design(data, "wt", replicates="rep", replicate_type="Fay", rho=0.5),
    }


def test_python_designs_give_the_same_through_r(r, samples):
    panel, survey = samples
    for name, design in python_designs(survey).items():
        back = sd.Design.from_r(design.to_r())
        expected = sd.estimate("y ~ x + z", panel, design, learner="glm").tidy()
        for fit in (
            sd.estimate("y ~ x + z", panel, design, learner="glm", variance="survey"),
            sd.estimate("y ~ x + z", panel, back, learner="glm"),
        ):
            pd.testing.assert_frame_equal(fit.tidy(), expected, rtol=1e-9, obj=name)
        mean = r("coef(survey::svymean(~x, design))", design=design.to_r())[0]
        assert mean == pytest.approx(np.average(design.data.x, weights=design.data.wt))


def test_ids_above_two_to_the_31_come_back_from_r(samples):
    design = python_designs(samples[1])["ids that recur"]
    assert design_from_r(design.to_r(), None).cluster.tolist() == design.data.big.tolist()


def test_to_r_says_what_r_cannot_carry_and_keeps_every_copy(r, samples):
    survey = samples[1]
    with pytest.warns(sd.SurvDMLWarning, match='survey.lonely.psu = "adjust"'):
        sd.Design(survey, "wt", lonely_psu="adjust").to_r()
    copies = sd.Design([survey, survey.assign(x=1.0)], "wt").to_r()
    assert r("coef(with(copies, survey::svymean(~x))[[2]])", copies=copies)[0] == pytest.approx(1)
