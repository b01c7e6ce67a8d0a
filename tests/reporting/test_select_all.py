"""ticked(): each option's share equals that of a column coded by hand, on the stated base."""

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd

MARGINS = sd.Design.from_margins({"sex": {"F": 0.5, "M": 0.5}})
LABELS = ["TV", "Radio, local", "Radio"]
_RNG = np.random.default_rng(3)
TICKS = _RNG.random((300, 3)) < [0.5, 0.3, 0.2]
ONLINE = _RNG.random(300) < 0.8
TICKS[~ONLINE] = False


def listed(words, separator):
    return [separator.join(np.array(words)[row]) or None for row in TICKS]


PANEL = pd.DataFrame(
    {
        "sex": _RNG.choice(["F", "M"], 300, p=[0.7, 0.3]),
        "online": ONLINE,
        "codes": listed(["1", "2", "11"], ","),
        "words": listed(LABELS, ","),
        "spaced": listed(["a", "b", "c"], " "),
        **{f"box_{k}": np.where(TICKS[:, k], LABELS[k], None) for k in range(3)},
        **{f"bit_{k}": np.where(ONLINE, TICKS[:, k], np.nan) for k in range(3)},
        **{f"two_{k}": np.where(TICKS[:, k], 1, 2) for k in range(3)},
    }
)
CODES = "ticked(codes, options = c(TV = 1, Local = 2, Radio = 11){})"


def shares(outcome, **options):
    fit = sd.estimate(f"{outcome} ~ sex", PANEL, MARGINS, **options)
    return fit, fit.tidy().query("estimator == 'dr2'")


def post_stratified(values, base):
    weights = 1 / PANEL.sex.map(PANEL.sex.value_counts())
    return np.average(values[base], weights=weights[base], axis=0)


@pytest.mark.parametrize(
    "question",
    [
        CODES,
        "ticked(words, options = c('TV', 'Radio, local', 'radio'){})",
        "ticked(spaced, options = c('a', 'b', 'c'), sep = ' '{})",
        "ticked(box_0, box_1, box_2{})",
        "ticked(bit_0, bit_1, bit_2{})",
        "ticked(two_0 == 1, two_1 == 1, two_2 == 1{})",
    ],
)
@pytest.mark.parametrize(
    ("asked", "base", "words"),
    [
        ("", TICKS.any(axis=1), "ticked at least one"),
        (", asked = online", ONLINE, "were asked (online)"),
        (", asked = TRUE", np.ones(300, bool), "is everyone"),
    ],
)
def test_each_form_gives_the_shares_on_its_base(question, asked, base, words):
    fit, rows = shares(question.format(asked))
    np.testing.assert_allclose(rows.estimate, post_stratified(TICKS, base))
    assert set(fit.table()["all", "base"]) == {base.sum()}
    assert words in " ".join(fit.notes)
    assert not fit.warnings


def test_standard_errors_are_those_of_a_column_coded_by_hand():
    coded = PANEL.assign(tv=np.where(TICKS.any(axis=1), TICKS[:, 0], np.nan))
    by_hand = sd.estimate("tv ~ sex", coded, MARGINS, missing_outcomes="exclude")
    assert shares(CODES.format(""))[1].std_error.iloc[0] == pytest.approx(by_hand.std_error)


def test_its_blanks_cost_other_questions_no_row():
    fit, _ = shares("cbind(news = ticked(box_0, box_1)) + online", missing="drop")
    bases = fit.table()["all", "base"].droplevel("term")
    assert list(bases.index) == ["news: box_0", "news: box_1", "online"]
    assert bases["online"] == 300


def test_an_option_of_several_codes_counts_each_person_once():
    _, rows = shares("ticked(codes, options = c(TV = 1, `Radio (net)` = c(2, 11)), asked = TRUE)")
    expected = post_stratified(TICKS[:, 1:].any(axis=1), np.ones(300, bool))
    assert rows.estimate.iloc[1] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("outcome", "words"),
    [
        ("ticked(codes, options = c(1, 2))", "also has the answers '11'"),
        ("ticked(codes, options = c(1, 2, 11, 4))", "ticked '4' .* no estimate"),
        ("ticked(box_0, box_1, asked = sex == 'F')", "outside its base"),
        ("factor(codes)", r"write ticked\("),
    ],
)
def test_doubtful_input_draws_a_warning(outcome, words):
    with pytest.warns(sd.SurvDMLWarning, match=words):
        shares(outcome, missing_outcomes="exclude")


@pytest.mark.parametrize(
    ("outcome", "words"),
    [
        ("ticked(codes)", r"ticked\(codes, options = c\('1', '2', '11'\)\)"),
        ("ticked(two_0, two_1)", "Say which value is a tick"),
        ("ticked(box_0)", "Say who was asked"),
        ("ticked()", "question's columns"),
        ("ticked(box_0, box_0)", "one name"),
        ("ticked(box_0, box_1, options = c(1))", "give one column"),
        ("ticked(codes, options = c(sex))", "text in quotes"),
        ("ticked(box_0, box_1, asked = FALSE)", "takes a condition"),
        ("ticked(box_0, box_1, asked = sex)", "no condition"),
        ("I(2 * ticked(box_0, box_1))", "by itself"),
    ],
)
def test_bad_input_is_refused_with_a_way_out(outcome, words):
    with pytest.raises(sd.FormulaError, match=words):
        shares(outcome)
