"""What must hold for any thin data, on generated questionnaires with each kind of reference.

`PYSURVDML_CASES=600 pytest tests/estimators/test_thin_generated.py` is a long run.
"""

import os
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
CASES = range(int(os.environ.get("PYSURVDML_CASES", "8")))
NUMBERS = ["estimate", "std_error", "conf_low", "conf_high"]
LEVELS = ["common", "usual", "scarce", "never"]


@dataclass
class Case:
    panel: pd.DataFrame
    design: sd.Design
    options: dict

    def fit(self, left, panel=None, right="area * sex", **options):
        panel = self.panel if panel is None else panel
        return sd.estimate(f"{left} ~ {right}", panel, self.design, **self.options | options)


def make_case(seed):
    """No answer depends on anything, so every contrast's truth is zero."""
    rng = np.random.default_rng(seed)
    sizes = [rng.integers(60, 200), rng.integers(10, 40), rng.integers(8, 16)]
    area = np.concatenate([[name] * size for name, size in zip("abc", sizes, strict=True)])
    rows = len(area)
    rare = rng.uniform(0.01, 0.15)
    answers = rng.choice(LEVELS, rows, p=[0.6, 0.4 - rare, rare, 0])
    panel = pd.DataFrame(
        {
            "area": area,
            "sex": np.resize(["F", "M"], rows),
            "q": pd.Categorical(answers, LEVELS),
            "visits": rng.poisson(rare, rows) * 2,
            "home": rng.permutation(rows) // 3,
            "base": np.exp(rng.normal(0, 0.7, rows)),
        }
    )
    options = {"seed": 1, "learner": "glm" if seed % 8 < 7 else "auto"}
    if rng.random() < 0.4:  # A routed question.
        panel["q"] = panel.q.mask(rng.random(rows) < 0.25)
        options["missing_outcomes"] = "exclude"
    options |= [{}, {"data_groups": "home"}, {"data_weights": "base"}][rng.integers(3)]
    cells = panel[["area", "sex"]].drop_duplicates()
    cells["n"] = rng.integers(10**6, 3 * 10**6, len(cells))
    if seed % 3 == 0:
        design = sd.Design.from_cells(cells, "n")
    elif seed % 3 == 1:
        design = sd.Design(pd.concat([cells] * 30).assign(w=rng.uniform(1e4, 3e4, 180)), "w")
    else:
        design = sd.Design.from_margins({("area", "sex"): cells.set_index(["area", "sex"]).n})
    return Case(panel, design, options)


def dr2(fit, **where):
    rows = fit.tidy().query("estimator == 'dr2'")
    for column, value in where.items():
        rows = rows[rows[column] == value]
    return rows


def assert_alike(first, second, **tolerance):
    one, other = (rows[NUMBERS].to_numpy(float) for rows in (first, second))
    np.testing.assert_allclose(one, other, **{"rtol": 1e-4, "atol": 1e-4} | tolerance)


@pytest.mark.parametrize("seed", CASES)
def test_no_interval_is_empty_and_no_share_leaves_its_range_in_silence(seed):
    case = make_case(seed)
    fit = case.fit("q + visits" if case.panel.visits.any() else "q", by="area")
    rows = dr2(fit).dropna(subset="conf_low")
    assert (rows.conf_high - rows.conf_low > 1e-3).all()
    shares = dr2(fit, outcome="q")
    np.testing.assert_allclose(shares.groupby("domain").estimate.sum(), 1)
    assert shares.estimate.between(-1e-9, 1 + 1e-9).all() or "outside" in str(fit.warnings)
    tests = fit.contrast().dropna(subset="p_value")
    assert ((tests.p_value < 0.05) == ((tests.conf_low > 0) | (tests.conf_high < 0))).all()


@pytest.mark.parametrize("seed", [seed for seed in CASES if seed % 8 < 7])
def test_equivalent_requests_agree_under_a_saturated_model(seed):
    case = make_case(seed)
    shares = case.fit("q", by="area")
    if case.panel.q.eq("scarce").any():
        indicator = case.fit("I(q == 'scarce')", by="area")
        assert_alike(dr2(indicator), dr2(shares, term="scarce"))
    renamed = case.panel.assign(q=case.panel.q.cat.reorder_categories(LEVELS[::-1]))
    assert_alike(dr2(case.fit("q", renamed, by="area"), term="usual"), dr2(shares, term="usual"))
    if "missing_outcomes" not in case.options and "data_groups" not in case.options:
        subset = case.fit("q", right="sex", subset="area == 'c'") if seed % 3 < 2 else None
        if subset is not None:
            assert_alike(dr2(subset), dr2(shares, domain="c"), rtol=0.02)


def test_contrasts_keep_their_level_where_nothing_differs():
    p_values = pd.concat(
        make_case(seed)
        .fit("q", by="area", learner="glm")
        .contrast()
        .query("term != 'never'")
        .p_value
        for seed in range(3 * len(CASES))
    ).dropna()
    independent = len(p_values) / 4  # A case's nine tests are correlated.
    assert (p_values < 0.05).mean() < 0.08 + 2 * np.sqrt(0.08 * 0.92 / independent)
