"""The HTML report and the notebook view."""

import base64
import re
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from openpyxl import load_workbook

import pysurvdml as sd
from pysurvdml._base.messages import Message, Topic
from pysurvdml._base.wording import estimator, method, option
from pysurvdml.reporting._remarks import REPORT

pytestmark = pytest.mark.filterwarnings("error", "ignore::pysurvdml.SurvDMLWarning")


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.source, self.tags, self.links, self.ids, self.pieces = source, set(), [], set(), []
        self.feed(source)
        self.text = " ".join(" ".join(self.pieces).split())
        self.images = [link for link in self.links if link.startswith("data:image/png;base64,")]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("href", "src")]
        self.ids |= {f"#{value}" for name, value in attributes if name == "id"}

    def handle_data(self, data):
        if self.lasttag != "style":
            self.pieces.append(data)


def report(fit, folder):
    fit.report(folder / "report.html")
    assert [path.name for path in folder.iterdir()] == ["report.html"]
    page = Page((folder / "report.html").read_text(encoding="utf-8"))
    assert set(page.links) <= {*page.images, *page.ids}  # Self-contained, with no broken link.
    assert not re.search(r"\b(nan|None|inf)\b|url\(|@import", page.text)
    return page


@pytest.fixture(scope="module")
def page(awkward, tmp_path_factory):
    return report(awkward, tmp_path_factory.mktemp("report"))


def test_it_holds_the_estimates_plots_warnings_settings_and_versions(page, awkward, odd):
    found = awkward.tidy().set_index(["outcome", "domain", "estimator"]).loc["smokes", odd, "dr2"]
    assert f"{found.estimate:.4f} {found.std_error:.4f} {found.conf_low:.4f} to" in page.text
    assert len(page.images) == 8
    assert awkward.warnings
    assert "the nonprobability sample has under 20 rows" in page.text
    assert page.text.index("Estimators The") < page.text.index("'empty' has no rows")
    for text in ("seed 1", "repeats 2", f"pysurvdml {sd.__version__}", "arXiv:2508.08948"):
        assert text in page.text
    assert "smokes (empty) Not estimated" in page.text
    assert "Population totals" in page.text
    assert "Do the two samples agree?" in page.text


def test_users_text_stays_text(page, awkward, odd):
    for view in (page, Page(awkward._repr_html_())):
        assert "script" not in view.tags
        assert odd in view.text


def test_it_holds_no_respondents_value(page, awkward):
    assert awkward.tidy().estimate.eq(98765.4321).any()  # The naive mean of one respondent.
    assert not re.search(r"98,?76[45]", page.text)
    assert "smokes (alone) Withheld" in page.text
    assert not re.search(r"smokes \(alone\) [\d-]", page.text)
    for image in page.images:
        assert not re.search(rb"(tEXt|iTXt|zTXt)[A-Z][a-z]{3}", base64.b64decode(image[22:]))


def test_it_does_not_depend_on_the_order_of_the_rows(pair, tmp_path):
    """So neither its tables nor its plots can hold a position."""
    backwards = pair.change(both=lambda frame: frame[::-1])
    one, other = (report(source.fit("y ~ age"), tmp_path) for source in (pair, backwards))
    assert one.text == other.text
    assert "no folds to compare" in one.text


def test_a_rare_level_is_withheld_from_the_balance(pair, tmp_path):
    rare = pair.change(both=lambda f: f.assign(region=f.region.mask(f.index < 4, "isles")))
    text = report(rare.fit("y + smokes ~ region", learner="kim_haziza"), tmp_path).text
    assert "region: west" in text
    assert "isles" not in text
    assert "are withheld (1)" in text
    assert "Selection model for smokes" in text


def test_imputed_copies_with_relative_weights_and_no_covariate(pair, tmp_path):
    copies = [pair.panel, pair.panel.assign(y=pair.panel.y + 0.01)]
    fit = sd.estimate("y ~ 1", copies, pair.design(), learner="glm", weight_scale="relative")
    text = report(fit, tmp_path).text
    assert "There is no covariate to compare" in text
    assert "Missing information" in text


def test_a_stored_result_says_what_is_left_out(pair, tmp_path):
    stack = sd.learners.Stack([("first", "glm"), ("second", "glm")], folds=2)
    fit = pair.fit("y ~ age", learner=stack, folds=2)
    page = report(sd.Result.from_json(fit.to_json()), tmp_path)
    assert "made from a stored result" in page.text
    assert f"{fit.estimate:.4f}" in page.text
    assert "Selection model second inner folds" in page.text
    assert len(page.images) == 1


def test_a_sample_too_small_to_show_gives_a_report_without_numbers(pair, tmp_path):
    page = report(pair.change(panel=lambda frame: frame[:3]).fit("y ~ 1"), tmp_path)
    assert "Withheld" in page.text
    assert not page.images


def test_the_headline_has_the_sizes_the_surveys_estimate_and_the_widened_interval(pair, tmp_path):
    fit = pair.fit("smokes ~ sex", benchmarks=["age", "income", "region"])
    text = report(sd.Result.from_json(fit.to_json()), tmp_path).text
    (low, high), wide = fit.conf_int, fit.widened().iloc[0]
    own = np.average(pair.survey.smokes, weights=pair.survey.wt)
    assert f"(n = {len(pair.panel):,}) with a probability survey (n = 600)" in text
    assert (
        f"smokes {fit.estimate:.1%} {100 * low:.1f} to {high:.1%} {100 * wide.conf_low:.1f} to "
        f"{wide.conf_high:.1%} {pair.panel.smokes.mean():.1%} {own:.1%} {len(pair.panel):,}"
    ) in text
    assert "about as biased" in text
    assert f"dr2, widened {fit.estimate:.4f}" in Page(fit._repr_html_()).text


def test_many_questions_get_the_table_and_few_plots(questionnaire, tmp_path):
    page, table = report(questionnaire, tmp_path), questionnaire.table()
    assert len(page.images) == 5  # The overview, the benchmarks, balance, overlap and weights.
    estimate, margin = table.loc[("grade", "mid"), "west"].iloc[:2]
    for text in (page.text, Page(questionnaire._repr_html_()).text):
        assert f"mid {estimate:.1f}% ±{margin:.1f} [±" in text
        assert "few, mean withheld 7,00" in text
    assert "few (south)" in page.text  # The test of agreement.
    assert not re.search(r"few \((west|north)\)", page.text)


@pytest.mark.parametrize(
    ("template", "expected"),
    [
        (
            f"It does nothing without {option('cluster_prob', of='Design')}.",
            "It does nothing without the clusters' inclusion probabilities.",
        ),
        (
            f"It is not {option('population_size', 1e6)}.",
            "It is not the stated population size (1,000,000).",
        ),
        (f"{option('new_rule', True)} is idle.", "The new rule setting (on) is idle."),
        (f"See it. {estimator('dr2')} is low.", "See it. The debiased estimate is low."),
        (f"So is {estimator('naive')}.", "So is the uncorrected estimate."),
        (f"It is in {method('diagnostics')}.", "It is in the diagnostics."),
        ("For 'dr2. by=b', tidy() is a label.", "For 'dr2. by=b', tidy() is a label."),
    ],
)
def test_options_methods_and_estimators_become_phrases(template, expected):
    assert REPORT.fill(template) == expected


def notes_sheet(fit, folder):
    fit.to_excel(folder / "book.xlsx")
    rows = load_workbook(folder / "book.xlsx")["Methods and notes"].values
    return " ".join(text for row in rows for text in row if text)


def test_findings_are_shown_by_topic_without_their_advice(pair, tmp_path):
    notes = [
        Message("A model note.", "Try this.", Topic.MODELS),
        Message("A stray note."),
        Message("A model note.", "Try that.", Topic.MODELS),
        Message(f"A note on {option('missing', 'drop')}.", topic=Topic.MISSING),
    ]
    warnings = [Message("A doubt.", f"Try {option('subset')}.", Topic.BIAS)]
    stored = sd.Result.from_json(pair.fit().to_json())._record
    fit = sd.Result(replace(stored, notes=notes, warnings=warnings))
    for text in (report(fit, tmp_path).text, notes_sheet(fit, tmp_path)):
        assert "Warnings Remaining bias: A doubt." in text
        assert (
            "Missing answers A note on the rule for missing values (drop). Models A model note. "
            "Other notes A stray note."
        ) in text
        assert "Try" not in text


@pytest.mark.parametrize("name", ["result-1.json", "result-2.json"])
def test_an_earlier_releases_messages_are_shown_whole(name, tmp_path):
    fit = sd.Result.from_json(Path(__file__).parents[1] / "stored" / name)
    assert fit.notes
    for text in (report(fit, tmp_path).text, notes_sheet(fit, tmp_path)):
        assert all(message in text for message in fit.notes + fit.warnings)
        assert "Other notes" not in text


KINDS = {
    "quantiles": (
        lambda pair: sd.quantile("y ~ age", pair.panel, pair.design(), learner="glm", folds=2),
        ["25th percentile", "Woodruff"],
    ),
    "coefficients": (
        lambda pair: sd.regress(
            "smokes ~ sex", pair.panel, pair.design(), "~ age", "binomial", learner="glm"
        ),
        ["log-odds scale", "logistic regression smokes ~ sex", "modelled on age + sex"],
    ),
    "cells and a panel's own group": (
        lambda pair: pair.fit(
            "y ~ region",
            sd.Design.from_cells(pair.population.value_counts("region").reset_index(), "count"),
            by="sex",
        ),
        ["a census table of 3 cells", "no sampling error", "make-up was estimated too"],
    ),
    "margins": (
        lambda pair: pair.fit("sex ~ age", sd.Design.from_margins({"age": 45}), data_weights="age"),
        ["known margins", "overlap cannot be checked", "was calibrated"],
    ),
}


@pytest.mark.parametrize(("make", "phrases"), KINDS.values(), ids=KINDS)
def test_every_kind_of_fit_has_its_report(pair, tmp_path, make, phrases):
    text = report(make(pair), tmp_path).text
    assert [phrase for phrase in phrases if phrase not in text] == []


def test_a_missing_folder_is_a_clear_error(pair, tmp_path):
    stored = sd.Result.from_json(pair.fit().to_json())
    with pytest.raises(sd.StorageError, match="Cannot write"):
        stored.report(tmp_path / "absent" / "report.html")


def test_the_notebook_view_shows_every_estimator(pair):
    fit = pair.fit("smokes ~ age")
    text = Page(fit._repr_html_()).text
    for found in fit.tidy().itertuples():
        assert re.search(rf"{found.estimator} \([^)]+\) {found.estimate:.4f}", text)
