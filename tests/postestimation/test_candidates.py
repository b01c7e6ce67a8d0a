"""The effect of adding a covariate, against really adding it."""

import numpy as np
import pytest

import pysurvdml as sd
from tests.support import make_pair

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
PAIR = make_pair(2).change(
    panel=lambda frame: frame.assign(
        band=np.select([frame.y < 2, frame.y < 4], ["low", "middle"], "high"),
        routed=frame.y.where(frame.index % 4 > 0),
    )
)


def dr2(fit):
    return fit.tidy().query("estimator == 'dr2'")


@pytest.mark.parametrize(
    ("left", "options"),
    [
        ("y + smokes", {}),
        ("y", {"folds": 5}),
        ("y + smokes", {"learner": "auto"}),
        ("band", {}),
        ("y", {"by": "sex"}),
        ("routed", {"missing_outcomes": "exclude"}),
    ],
)
@pytest.mark.parametrize(
    ("kept", "added"), [("age + region", "income"), ("age + income", "region")]
)
def test_the_shift_and_the_cost_are_near_those_of_a_refit(left, options, kept, added):
    fit = PAIR.fit(f"{left} ~ {kept}", **options)
    before, after = dr2(fit), dr2(PAIR.fit(f"{left} ~ {kept} + {added}", **options))
    found = fit.candidates(added)
    shift = after.estimate.to_numpy() - before.estimate.to_numpy()
    assert (
        np.abs(found["shift"] - shift) < 0.2 * np.abs(shift) + 0.2 * before.std_error.values
    ).all()
    np.testing.assert_allclose(found.std_error_ratio, after.std_error / before.std_error, rtol=0.12)


def test_every_unused_shared_question_is_listed_with_the_largest_shift_first():
    pair = PAIR.change(both=lambda frame: frame.assign(months=12 * frame.age, one=1))
    found = pair.fit("y ~ age").candidates().set_index("covariate")
    assert list(found.index[:3]) == ["income", "region", "sex"]
    assert set(found.index[3:]) == {"months", "one"}
    np.testing.assert_allclose(found.loc[["months", "one"], "shift"], 0, atol=1e-12)


def test_a_question_that_cannot_be_compared_is_named_and_a_few_missing_values_do_no_harm():
    pair = PAIR.change(
        panel=lambda frame: frame.assign(sex=frame.sex.map({"F": "woman", "M": "man"})),
        survey=lambda frame: frame.assign(income=frame.income.mask(frame.index % 20 == 0)),
    )
    with pytest.warns(sd.SurvDMLWarning, match="'sex' is left out"):
        found = pair.fit("y ~ age + region").candidates()
    whole = PAIR.fit("y ~ age + region").candidates("income")
    assert found["shift"].item() == pytest.approx(whole["shift"].item(), rel=0.15)


def test_what_it_cannot_serve_is_refused_by_name():
    with pytest.raises(sd.OptionError, match="'age' is in the analysis already"):
        PAIR.fit().candidates("age")
    with pytest.raises(sd.OptionError, match="survey or census cells"):
        PAIR.fit("y ~ sex", sd.Design.from_margins({"sex": {"F": 0.5, "M": 0.5}})).candidates()


def test_a_banner_gives_the_total_and_several_samples_are_refused():
    plain = PAIR.fit("y ~ age + sex").candidates("income")
    assert PAIR.fit("y ~ age + sex", banner="sex").candidates("income").equals(plain)
    waves = PAIR.change(panel=lambda frame: frame.assign(wave=frame.index % 2))
    with pytest.raises(sd.OptionError, match="separately"):
        waves.fit("y ~ age", separately="wave").candidates()
