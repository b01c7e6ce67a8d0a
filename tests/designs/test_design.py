"""Designs: their variance against R's survey, and what they refuse."""

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd
from pysurvdml._bridge.session import call
from tests.designs.generated import OLD_ADJUSTMENT
from tests.support import make_pair, numbers_from_r, row

PAIR = make_pair()
REPLICATES = [f"rep{index}" for index in range(12)]


def full_survey():
    rng = np.random.default_rng(3)
    survey = PAIR.survey.assign(
        person=np.arange(600),
        house=np.arange(600) % 5,
        clusters=60 + 10 * PAIR.survey.stratum,
        people=5000,
        houses=20 + PAIR.survey.psu % 7,
        fraction=0.1 + PAIR.survey.stratum / 10,
        lonely=np.where(np.arange(600) < 15, 9, PAIR.survey.stratum),
        local=PAIR.survey.groupby("stratum").psu.transform(lambda ids: ids.factorize()[0]),
    )
    survey["certain"] = np.where(survey.lonely == 9, 1, 60)
    survey["zeroed"] = survey.wt * (survey.psu != survey.psu[0]) * (survey.person % 9 > 0)
    for name in REPLICATES:
        survey[name] = survey.wt * rng.uniform(0.3, 1.7, 600)
        survey[f"f{name}"] = survey[name] / survey.wt
    return survey


SURVEY = full_survey()
NESTED = {"weights": "wt", "strata": "stratum", "cluster": "psu"}
LONELY = {"weights": "wt", "strata": "lonely", "cluster": "psu"}
REPEATED = {"weights": "wt", "replicates": REPLICATES}
R_LONELY = "svydesign(~psu, strata = ~lonely, weights = ~wt, data = d"
R_REPEATED = "svrepdesign(data = d, weights = ~wt, repweights = '^rep'"
DESIGNS = {
    "weights": ({"weights": "wt"}, "svydesign(~1, weights = ~wt, data = d)"),
    "strata and fpc": (
        {"weights": "wt", "strata": "stratum", "fpc": "people"},
        "svydesign(~1, strata = ~stratum, weights = ~wt, fpc = ~people, data = d)",
    ),
    "clusters": ({"weights": "wt", "cluster": "psu"}, "svydesign(~psu, weights = ~wt, data = d)"),
    "repeated ids": (
        NESTED | {"cluster": "local"},
        "svydesign(~local, strata = ~stratum, weights = ~wt, data = d, nest = TRUE)",
    ),
    "zero weights": (
        NESTED | {"weights": "zeroed"},
        "svydesign(~psu, strata = ~stratum, weights = ~zeroed, data = d)",
    ),
    "fpc as a fraction": (
        NESTED | {"fpc": "fraction"},
        "svydesign(~psu, strata = ~stratum, weights = ~wt, fpc = ~fraction, data = d)",
    ),
    "two stages": (
        {"strata": "stratum", "cluster": ["psu", "house"], "fpc": ["clusters", "houses"]},
        "svydesign(~psu + house, strata = ~stratum, fpc = ~clusters + houses, data = d)",
    ),
    "certain lonely cluster": (LONELY | {"fpc": "certain"}, f"{R_LONELY}, fpc = ~certain)"),
    **{
        f"lonely {rule}": (
            LONELY | {"lonely_psu": rule},
            f"{{options(survey.lonely.psu = '{rule}'); {R_LONELY})}}",
        )
        for rule in ("remove", "certainty", "average", "adjust")
    },
    **{
        kind: (REPEATED | {"replicate_type": kind}, f"{R_REPEATED}, type = '{kind}')")
        for kind in ("BRR", "bootstrap", "successive-difference")
    },
    "JK1": (REPEATED | {"replicate_type": "JK1"}, f"{R_REPEATED}, type = 'JK1', scale = 11 / 12)"),
    "Fay": (
        REPEATED | {"replicate_type": "Fay", "rho": 0.3, "mse": True},
        f"{R_REPEATED}, type = 'Fay', rho = 0.3, mse = TRUE)",
    ),
    "JKn": (
        REPEATED | {"replicate_type": "JKn", "rscales": [0.5, 0.75, 0] * 4},
        f"{R_REPEATED}, type = 'JKn', scale = 1, rscales = rep(c(0.5, 0.75, 0), 4))",
    ),
    "factors": (
        {"weights": "wt", "replicates": "^frep", "scale": 0.2, "combined_weights": False},
        "svrepdesign(data = d, weights = ~wt, repweights = '^frep', type = 'other', scale = 0.2,"
        " rscales = rep(1, 12), combined.weights = FALSE)",
    ),
}


@pytest.fixture(scope="module")
def fits():
    """Each design's fit, and what survey makes of its linearised column, from one run of R."""
    fits, columns, calls = {}, {}, []
    for number, (name, (settings, r_design)) in enumerate(DESIGNS.items()):
        fit = fits[name] = PAIR.fit(design=sd.Design(SURVEY, **settings), folds=5)
        table = fit.predictions().query("sample == 'reference'").set_index("row")
        columns[f"z{number}"] = (table.m - fit.estimate).reindex(SURVEY.index, fill_value=0)
        calls.append(f"ask(~z{number}, {r_design})")
    found = numbers_from_r(
        f"""suppressMessages(library(survey))
        ask <- function(z, design) {{
          size <- sum(weights(design, "sampling"))
          c(vcov(svytotal(z, design)) / size^2, degf(design))
        }}
        c({", ".join(calls)})""",
        d=SURVEY.assign(**columns),
    )
    return {
        name: (fits[name], *pair) for name, pair in zip(fits, found.reshape(-1, 2), strict=True)
    }


@pytest.mark.r("survey")
@pytest.mark.parametrize("name", DESIGNS)
def test_reference_variance_equals_r_survey(fits, name):
    if name == "lonely adjust" and call("centres_lonely_on_zero")[0]:
        pytest.skip(OLD_ADJUSTMENT)
    fit, variance, df = fits[name]
    found = row(fit)
    assert found.std_error_reference**2 == pytest.approx(variance, rel=1e-8)
    assert found.df == pytest.approx(df * (found.std_error**2 / variance) ** 2, rel=1e-7)


@pytest.mark.parametrize("value", [-1.0, np.inf, np.nan])
def test_bad_weights_are_named_with_their_rows(value):
    survey = SURVEY.assign(wt=SURVEY.wt.mask(SURVEY.index.isin([7, 11]), value))
    with pytest.raises(sd.DesignError, match=r"'wt' is \w+ in 2 rows .*7, 11"):
        sd.Design(survey, weights="wt")


def test_a_lonely_stratum_is_named_with_the_choices():
    with pytest.raises(sd.DesignError, match=r"Stratum '9'.*lonely_psu.*'adjust'"):
        PAIR.fit(design=sd.Design(SURVEY, **LONELY))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"weights": "weight"}, "no column 'weight'"),
        ({"weights": SURVEY.wt}, "column's name"),
        ({"weights": "region"}, "numeric.*north"),
        (NESTED | {"lonely_psu": "ignore"}, "lonely_psu"),
        (NESTED | {"fpc": "houses"}, "varies within a stratum"),
        ({"cluster": "psu", "fpc": ["clusters", "houses"]}, "one column for each"),
        ({"strata": "stratum", "fpc": "clusters"}, "below the number of sampled"),
        (NESTED | {"cluster_prob": "wt"}, "above 1"),
        (NESTED | {"frame": SURVEY}, "needs .*cluster=.* and .*cluster_prob="),
        (NESTED | {"cluster_prob": "fraction", "frame": SURVEY}, "lists a cluster again"),
        (NESTED | {"cluster_prob": "fraction", "frame": SURVEY[15::15]}, "lacks the sampled"),
        (REPEATED, "replicate_type"),
        (REPEATED | {"replicate_type": "JKn"}, "rscales"),
        (REPEATED | {"replicate_type": "BRR", "rho": 0.5}, "Fay"),
        (REPEATED | {"replicate_type": "BRR", "scale": 1}, "fixes scale at 0.08333"),
        (REPEATED | {"replicate_type": "ACS", "rscales": 2}, "fixes rscales at 1"),
        (REPEATED | {"scale": 1, "combined_weights": False}, "combined_weights=True"),
        (REPEATED | {"scale": 1, "fpc": "people"}, "fpc="),
        ({"weights": "wt", "mse": True}, "need .*replicates="),
    ],
)
def test_inconsistent_designs_are_refused(settings, message):
    with pytest.raises(sd.SurvDMLError, match=message):
        sd.Design(SURVEY, **settings)


def test_a_design_keeps_its_own_copy_of_the_data():
    survey = pd.DataFrame({"wt": [2.0, 3.0], "x": [1, 2]})
    design = sd.Design(survey, weights="wt")
    survey.loc[0, "x"] = 99
    handed_out = design.data
    handed_out.loc[1, "x"] = 99
    assert list(design.data.x) == [1, 2]
