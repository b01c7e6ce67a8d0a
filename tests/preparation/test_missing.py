"""Item nonresponse, and Rubin's rules."""

import numpy as np
import pytest

import pysurvdml as sd
from tests.support import FORMULA, assert_same_answer, make_pair, numbers_from_r, row

PAIR = make_pair()


def blank(column, every):
    return lambda d: d.assign(**{column: d[column].mask(d.index % every == 0)})


def test_dropping_keeps_the_design_and_says_what_was_lost():
    fit = PAIR.change(blank("y", 10), blank("age", 4)).fit(missing="drop", population_size=19_200)
    zeroed = PAIR.change(
        lambda d: d[d.index % 10 > 0], lambda d: d.assign(wt=d.wt * (d.index % 4 > 0))
    )
    assert (fit.estimate, fit.std_error) == pytest.approx(
        (zeroed.fit().estimate, zeroed.fit().std_error)
    )
    assert "150 of 600 rows of the reference sample" in str(fit.notes)
    # The dropped rows' weight must not go missing from the forms that divide by N.
    assert row(fit, "dr1").estimate == pytest.approx(fit.estimate * PAIR.survey.wt.sum() / 19_200)


def test_missing_as_a_category_or_an_indicator():
    pair = PAIR.change(both=lambda d: blank("region", 7)(blank("age", 5)(d)))
    by_hand = pair.change(
        both=lambda d: d.assign(gap=d.age.isna()).fillna({"age": 0, "region": "?"})
    )
    assert_same_answer(pair.fit(missing="category"), by_hand.fit(FORMULA + " + gap"))
    assert "(missing)" in set(pair.fit(missing="category", by="region").tidy().domain)
    with pytest.raises(sd.DataError, match=r"serves covariates.*'y'"):
        pair.change(panel=blank("y", 9)).fit(missing="category")


def test_an_unknown_domain_is_a_missing_value():
    pair = PAIR.change(survey=blank("sex", 50))
    with pytest.raises(sd.DataError, match=r"'sex' \(12\)"):
        pair.fit(subset="sex == 'M'")
    assert "'sex' (12)" in str(pair.fit(subset="sex == 'M'", missing="drop").notes)


def imputed_copies(count=4):
    rng = np.random.default_rng(0)

    def redraw(d):
        return d.assign(income=d.income.mask(d.index % 3 == 0, rng.normal(size=len(d))))

    return [PAIR.change(both=redraw) for _ in range(count)]


def pool(copies, **options):
    panels, designs = [copy.panel for copy in copies], [copy.design() for copy in copies]
    return sd.estimate(FORMULA, panels, designs, learner="glm", seed=1, **options)


@pytest.mark.r("mice")
def test_pooling_equals_mice_pool_scalar():
    import pandas as pd

    copies = imputed_copies()
    singles = pd.DataFrame([row(copy.fit()) for copy in copies])
    expected = numbers_from_r(
        """df <- 36 * (mean(d$std_error^2) / mean(d$std_error_reference^2))^2
        pooled <- mice::pool.scalar(d$estimate, d$std_error^2, n = df + 1, k = 1)
        c(pooled$qbar, sqrt(pooled$t), pooled$df, pooled$fmi)""",
        d=singles,
    )
    found = row(pool(copies))[["estimate", "std_error", "df", "fmi"]]
    np.testing.assert_allclose(found.astype(float), expected, rtol=1e-8)


def test_contrasts_pool_by_rubin_s_rules():
    copies = imputed_copies()
    singles = [copy.fit(by="sex").contrast("M", "F").iloc[0] for copy in copies]
    estimates, errors = np.array([(one.estimate, one.std_error) for one in singles]).T
    found = pool(copies, by="sex").contrast("M", "F").iloc[0]
    assert found.estimate == pytest.approx(estimates.mean())
    assert found.std_error**2 == pytest.approx(np.mean(errors**2) + 1.25 * estimates.var(ddof=1))


def test_identical_copies_give_the_single_fit():
    fit, single = pool([PAIR] * 3, folds=5), PAIR.fit(folds=5)
    assert (fit.estimate, fit.std_error) == pytest.approx((single.estimate, single.std_error))
    assert "missing information" in " ".join(str(fit).split())


def test_a_design_may_hold_the_copies_and_one_copy_serves_all():
    copies = imputed_copies()
    design = sd.Design([copy.survey for copy in copies], "wt", "stratum", "psu")
    paired = pool([copy.change(panel=lambda _: PAIR.panel) for copy in copies])
    assert_same_answer(PAIR.fit(design=design), paired)
    with pytest.raises(sd.DataError, match="4 imputed copies of the design but 2"):
        sd.estimate(FORMULA, [PAIR.panel] * 2, design)


class Recorder:
    """An imputer that draws from the observed values, and keeps what it was shown."""

    def __init__(self):
        self.frames = []

    def _check(self):
        pass

    def _impute(self, frame, seed):
        self.frames.append(frame)
        return [frame.fillna(frame.dropna().iloc[copy].to_dict()) for copy in range(2)]


def test_imputation_models_see_the_outcome_in_the_panel_and_the_design_in_the_reference():
    imputer = Recorder()
    pair = make_pair(with_outcome=True).change(blank("age", 5), blank("region", 6))
    fit = pair.fit(missing=imputer, subset="sex == 'M'")
    reference, panel = imputer.frames
    assert list(reference) == ["age", "income", "region", "(weights)", "(strata)"]
    assert list(panel) == ["age", "income", "region", "y"]
    assert len(panel) == (pair.panel.sex == "M").sum() == len(fit.weights())


def test_an_unknown_domain_is_imputed_from_all_rows():
    imputer = Recorder()
    PAIR.change(survey=blank("sex", 10)).fit(missing=imputer, subset="sex == 'M'")
    assert [len(frame) for frame in imputer.frames] == [600]


def test_codes_declared_as_a_factor_are_imputed_as_categories():
    imputer = Recorder()
    pair = PAIR.change(
        both=lambda d: d.assign(code=d.region.map({"north": 3, "south": 7, "west": 20}))
    )
    fit = pair.change(panel=blank("code", 4)).fit("y ~ factor(code)", missing=imputer)
    assert imputer.frames[0].code.dtype == "category"
    assert fit.predictions().query("imputation == 0").m.nunique() == 3


def test_a_checkpoint_keeps_the_imputations(tmp_path):
    pair, first, second = PAIR.change(both=blank("age", 5)), Recorder(), Recorder()
    fits = [pair.fit(missing=imputer, checkpoint=tmp_path) for imputer in (first, second)]
    assert (len(first.frames), len(second.frames)) == (2, 0)
    assert fits[0].tidy().equals(fits[1].tidy())
