"""The plots draw the result's own numbers, keep text as text, and leave pyplot alone."""

import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import pysurvdml as sd
from pysurvdml.reporting import _fonts
from pysurvdml.reporting._canvas import shorten, wrap

pytestmark = pytest.mark.filterwarnings("error", "ignore::pysurvdml.SurvDMLWarning")


@pytest.fixture(scope="module")
def fit(pair):
    return pair.fit("smokes ~ age + region", folds=3)


def series(figure, label):
    (line,) = (line for line in figure.axes[0].lines if line.get_label() == label)
    return line.get_xydata().T


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def test_the_default_is_a_forest_of_every_estimator(fit):
    figure, tidy = fit.plot(), fit.tidy()
    axes = figure.axes[0]
    assert isinstance(figure, Figure)
    assert [label.get_text().split()[0] for label in axes.get_yticklabels()] == list(tidy.estimator)
    assert series(figure, "dr2 (debiased)")[0] == fit.estimate
    assert tuple(axes.collections[0].get_segments()[0][:, 0]) == fit.conf_int


def test_each_plot_draws_its_table(fit):
    tables = fit.diagnostics()
    drawn = {
        ("balance", "Adjusted", 0): fit.balance().std_diff_adjusted,
        ("influence", "This fit", 1): tables["concentration"].share,
        ("learners", "Loss", 0): tables["learners"].loss[:2],
        ("folds", "One fold", 1): tables["folds"].estimate,
        ("sensitivity", "Estimate", 1): fit.sensitivity().estimate,
    }
    for (kind, label, axis), expected in drawn.items():
        np.testing.assert_array_equal(series(fit.plot(kind), label)[axis], expected)
    shares, edges, _ = fit.plot("weights").axes[0].patches[0].get_data()
    counts, _ = np.histogram(fit.weights(), edges[::-1])
    np.testing.assert_allclose(shares[::-1], counts / len(fit.weights()))
    shares, _, _ = fit.plot("overlap").axes[0].patches[0].get_data()
    np.testing.assert_array_equal(shares, tables["overlap"].reference)


def test_the_sensitivity_plot_stretches_to_the_amount_that_reaches_a_value(fit):
    amount = fit.sensitivity(reaches=0.8).amount.item()
    figure = fit.plot("sensitivity", reaches=0.8)
    assert 2 < amount < figure.axes[0].get_xlim()[1]
    assert f"0.8: reached at {amount:.2f}" in texts(figure)


@pytest.mark.parametrize("kind", ["forest", "balance", "learners", "folds"])
def test_users_text_stays_text(awkward, odd, kind):
    figure = awkward.plot(kind, outcome=odd)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert any("<script>$" in text for text in texts(figure))


def test_one_domain_can_be_chosen(pair):
    figure = pair.fit(by="age > 40").plot("sensitivity", domain=True)
    assert [axes.get_title("left") for axes in figure.axes] == ["y (True)"]


def test_a_plot_says_what_it_leaves_out(pair):
    many = pair.change(both=lambda frame: frame.assign(code=frame.index % 45))
    fit = many.fit("y ~ factor(code)", by="code")
    assert "The first 12 of 45 outcomes and domains" in texts(fit.plot("influence"))
    assert "The 40 largest of 45 differences" in texts(fit.plot("balance"))


def test_long_labels_keep_both_ends():
    assert shorten("x" * 50 + "17\n", 24) == "xxxxxxxxxxxxxxx…xxxxxx17"
    assert shorten("income band of the household number 17", 24) == "income band of…17"
    assert max(map(len, wrap("word " * 30, 20).split("\n"))) <= 20
    assert wrap("Kraftfahrzeughaftpflicht 1", 20) == "Kraftfahrzeughaftpflicht\n1"


def test_many_questions_share_one_compact_plot(questionnaire):
    figure, table = questionnaire.plot(), questionnaire.table()
    assert figure.get_figheight() < 9
    shares = table.drop(index=["y", "few"])["north", "estimate"] / 100
    np.testing.assert_allclose(series(figure, "north")[0], shares)
    panels = questionnaire.plot(outcome="grade").axes
    assert [axes.get_title("left") for axes in panels] == [
        "grade: low",
        "grade: mid",
        "grade: high",
    ]


def test_the_benchmarks_plot_is_in_standard_deviations(benchmarked):
    figure, table = benchmarked.plot("benchmarks"), benchmarked.benchmarks()
    for label, column in (("Before", "error_before"), ("After", "error_after")):
        expected = table[column] / table.std_deviation
        np.testing.assert_allclose(series(figure, f"{label} adjustment")[0], expected)


def test_a_benchmarks_mark_moves_the_estimate_by_as_many_deviations(benchmarked, pair):
    age = benchmarked.benchmarks().set_index("benchmark").loc["age"]
    size = np.sqrt(age.error_after**2 - age.std_error**2) / age.std_deviation
    spread = np.sqrt(np.cov(pair.panel.y, aweights=benchmarked.weights(), ddof=0))
    figure = benchmarked.plot("sensitivity", amounts=[-5, 0, 5])
    amounts, _ = series(figure, "Bias like a benchmark's (most: age)")
    moved = benchmarked.sensitivity([amounts.min(), amounts.max()]).estimate - benchmarked.estimate
    np.testing.assert_allclose(moved, [-size * spread, size * spread])


def test_relative_weights_plot_as_multiples_of_the_average(pair):
    """So the plot is the same at any scale, but for its bins."""
    for scale in (1e-4, 1e3):
        scaled = pair.change(survey=lambda frame, scale=scale: frame.assign(wt=frame.wt * scale))
        axes = scaled.fit(weight_scale="relative").plot("overlap").axes[0]
        shares, edges, _ = axes.patches[0].get_data()
        assert shares @ np.sqrt(edges[1:] * edges[:-1]) == pytest.approx(1, abs=0.1)
        assert "multiple of the average" in axes.get_xlabel()


@pytest.fixture(scope="module")
def scripts(pair):
    names = {"north": "北部 地方", "south": "الجنوب", "west": "पश्चिम"}
    return pair.change(both=lambda f: f.assign(region=f.region.map(names))).fit(by="region")


def test_other_scripts_draw_no_boxes(scripts):
    """matplotlib warns of a missing glyph, and a warning fails these tests."""
    assert scripts.plot()._repr_png_().startswith(b"\x89PNG")


def test_words_that_no_font_has_get_a_key(scripts, monkeypatch):
    monkeypatch.setattr(_fonts, "_installed", list)
    with pytest.warns(sd.SurvDMLWarning, match=r"\[2\] for 北部 地方"):
        figure = scripts.plot()
    assert "[2]" in texts(figure)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "pie"}, "'forest', 'balance'"),
        ({"outcome": "z"}, "outcome must be"),
        ({"domain": "nowhere"}, "domain must be"),
        ({"domain": "empty"}, "not estimated"),
        ({"kind": "overlap", "domain": "alone"}, "cannot honour domain="),
        ({"kind": "benchmarks"}, "no benchmarks"),
        ({"reaches": 0.5}, "belong to"),
    ],
)
def test_bad_arguments_are_refused(awkward, arguments, message):
    with pytest.raises(sd.OptionError, match=message):
        awkward.plot(**arguments)


def test_a_stored_result_has_its_forest_only(fit):
    stored = sd.Result.from_json(fit.to_json())
    assert series(stored.plot(), "dr2 (debiased)")[0] == fit.estimate
    with pytest.raises(sd.StorageError):
        stored.plot("overlap")


def test_matplotlibs_settings_are_left_alone(fit):
    before = matplotlib.rcParams.copy()
    fit.plot("overlap")._repr_png_()
    assert dict.items(matplotlib.rcParams) == dict.items(before)


def test_the_notebook_view_needs_no_matplotlib_and_a_plot_no_pyplot(fit, tmp_path):
    fit.to_json(tmp_path / "fit.json")
    code = (
        "import sys, pysurvdml as sd; fit = sd.Result.from_json('fit.json'); fit._repr_html_();"
        "print('matplotlib' in sys.modules); fit.plot()._repr_png_();"
        "print('matplotlib.pyplot' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert done.stdout.split() == [b"False", b"False"], done.stderr
