"""Generated designs and domains against live survey. PYSURVDML_CASES=1000 makes the run long."""

import os

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd
from pysurvdml._bridge.session import call
from tests.designs.generated import OLD_ADJUSTMENT, ask_survey, make_case

pytestmark = pytest.mark.r("survey")
COUNT = int(os.environ.get("PYSURVDML_CASES", "24"))


@pytest.fixture(scope="module")
def answers():
    cases = [make_case(seed) for seed in range(COUNT)]
    batches = (cases[start : start + 200] for start in range(0, COUNT, 200))
    return list(zip(cases, np.concatenate([ask_survey(batch) for batch in batches]), strict=True))


@pytest.fixture
def comparable(answers, seed):
    """The case, its design, and survey's answers."""
    case, expected = answers[seed]
    design = case.design()
    layout = design._layout
    adjusts = layout.lonely_psu == "adjust" and any(s.lonely.any() for s in layout.sampling)
    if adjusts and call("centres_lonely_on_zero")[0]:
        pytest.skip(OLD_ADJUSTMENT)
    return case, design, expected


@pytest.mark.parametrize("seed", range(COUNT))
def test_each_domain_has_surveys_errors_and_degrees_of_freedom(comparable):
    case, design, expected = comparable
    for rows, (mean, error, total_error, df) in zip(case.domains(), expected, strict=True):
        weights, y = design._layout.weights[rows], case.data.y.to_numpy()[rows]
        if not weights.any():
            continue
        variance = design._variance.within(rows)
        ours = np.average(y, weights=weights)
        z = ((y - ours) / weights.sum())[:, None]
        if mean == -1:
            with pytest.raises(sd.DesignError, match="only one"):
                variance.variances(z)
            continue
        assert (ours, variance.df) == pytest.approx((mean, df), rel=1e-9)
        if error == -2:  # Under "average", there is nothing to take the average of.
            try:
                assert np.isnan(variance.variances(z)[0]) and df == 0
            except sd.DesignError as refusal:
                assert "only one unit at stage" in str(refusal)
            continue
        found = variance.variances(z, np.ones_like(z)), variance.covariance(y[:, None])[0]
        assert np.sqrt(found).ravel() == pytest.approx([error, total_error], rel=1e-8, abs=1e-8)


def hajek_rows(case, design, **options):
    panel = pd.concat([case.data.loc[design._layout.weights > 0, ["x", "g", "y"]]] * 2)
    fit = sd.estimate("y ~ x", panel, design, learner="glm", folds=1, **options)
    return fit.tidy(details=True).query("estimator == 'hajek'")


@pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
@pytest.mark.parametrize("seed", range(COUNT))
def test_hajek_equals_svyby(comparable):
    case, design, expected = comparable
    present = np.unique(case.data.g[design._layout.weights > 0])
    one = present[case.seed % len(present)]
    for options, domains in ({"by": "g"}, present), ({"subset": f"g == {one}"}, [one]):
        wanted = expected[np.add(domains, 1)]
        try:
            found = hajek_rows(case, design, **options, weight_scale="relative")
        except sd.DesignError as refusal:
            assert "only one" in str(refusal)
            assert (wanted[:, 1] < 0).any()
            continue
        for row, (mean, error, _, df) in zip(found.itertuples(), wanted, strict=True):
            assert row.estimate == pytest.approx(mean, rel=1e-9)
            if df == 0:
                assert np.isnan(row.conf_low)
            else:
                assert row.std_error == pytest.approx(error, rel=1e-8, abs=1e-8)
                assert error < 1e-8 or row.df == pytest.approx(df)
