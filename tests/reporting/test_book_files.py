"""The banner book as a client receives it, for each kind of fit."""

import html
import re
import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pysurvdml as sd
from pysurvdml.reporting._sample_plots import has_known_order
from tests.estimators.side_by_side import people, quietly, references

DESIGN, COVARIATES = references()["cells"]
NETS = {"view": {"Not bad": ["fair", "good"]}}
STORED = sorted((Path(__file__).parents[1] / "stored").glob("result-[12].json"))


def stacked(names, size=250):
    parts = [people(size, seed).assign(wave=name) for seed, name in enumerate(names, 1)]
    return pd.concat(parts, ignore_index=True).astype({"wave": pd.CategoricalDtype(names)})


def sheets(fit, tmp_path, book=None):
    fit.to_excel(tmp_path / "book.xlsx", book=book)
    return openpyxl.load_workbook(tmp_path / "book.xlsx")


def rows_of(sheet):
    return [list(row) for row in sheet.iter_rows(values_only=True)]


def text_of(fit, tmp_path, book=None):
    fit.report(tmp_path / "book.html", book=book)
    return (tmp_path / "book.html").read_text("utf-8")


@pytest.fixture(scope="module")
def waves():
    """The last wave thinks better of things, and has an answer and a box that the others lack."""
    panel = stacked(["May", "June", "July"])
    is_last, rng = panel.wave == "July", np.random.default_rng(0)
    panel.loc[is_last & (panel.index % 2 == 0), "view"] = "good"
    panel.loc[is_last & (panel.index % 9 == 0), "view"] = "unsure"
    for name in ("q5_1", "q5_2", "q5_3"):
        panel[name] = np.where(rng.random(len(panel)) < 0.5, 1, np.nan)
    panel.loc[~is_last, "q5_3"] = np.nan
    options = {"q5_1": "TV", "q5_2": "Talk radio", "q5_3": "The web"}
    labels = {name: f"Where do you get news? - {text}" for name, text in options.items()}
    panel.attrs["variable_labels"] = labels | {"view": "How are things?"}
    formula = f"view + ticked(q5_3, q5_1, q5_2, asked = TRUE) ~ {COVARIATES}"
    return quietly(sd.estimate, formula, panel, DESIGN, banner="sex", separately="wave")


def test_waves_have_small_letters_and_banners_capitals(waves):
    table = waves.table(book=sd.Book(nets=NETS, leave_out="unsure"))
    assert table.attrs["letters"]["June, sex: M"] == "B b"
    assert table.loc[("view", "good"), ("July", "letters")] == "ab"
    # A wave that lacks the left-out answer keeps its shares and their margins of error.
    plain = waves.table().loc[("view", "good"), "May"]
    assert list(table.loc[("view", "good"), "May"][:4]) == pytest.approx(list(plain[:4]))


def test_a_select_all_question_is_one_block_with_its_wording(waves):
    table = waves.table(book=sd.Book())
    assert table.attrs["wording"] == {"view": "How are things?", "q5": "Where do you get news?"}
    marks = table.loc["q5"].xs("mark", axis=1, level="statistic")
    assert list(marks.index) == ["The web", "TV", "Talk radio"]
    assert list(marks.loc["The web", ["May", "July"]]) == ["not estimated", ""]


def test_the_workbook_has_the_tables_the_contrasts_and_the_pooled_estimates(waves, tmp_path):
    book = sd.Book(nets=NETS, contrasts=[("July", "May")], title="Tracker", recodes={"a": "b > 1"})
    found, table = sheets(waves, tmp_path, book), waves.table(book=book)
    assert found.sheetnames[:7] == [
        "Contents",
        "Table",
        "May",
        "June",
        "July",
        "Contrasts",
        "Pooled",
    ]
    july = rows_of(found["July"])
    net = next(at for at, row in enumerate(july) if row[0] == "Not bad")
    own = table.loc[("view", "Not bad"), "July, sex: F"]
    assert july[3][:4] == [None, "Total", "F", "M"]
    assert [july[net][2], july[net + 1][2]] == pytest.approx(list(own[:2] / 100))
    assert [row[1] for row in rows_of(found["May"]) if row[0] == "Unweighted base"] == [250, 250]
    (good,) = (row for row in rows_of(found["Contrasts"]) if row[1] == "good")
    expected = waves.contrast("July", "May").set_index("term").loc["good"]
    assert [good[3], good[6]] == pytest.approx([100 * expected.estimate, expected.p_value])
    (good,) = (row for row in rows_of(found["Pooled"]) if row[1:3] == ["good", "Total"])
    expected = waves.pooled().query("term == 'good' and domain == 'all'")
    assert [good[3], good[6], good[9]] == pytest.approx(
        [*expected.estimate, expected.p_value.max()]
    )
    assert ["Recodes", "a = b > 1"] in rows_of(found["Methods and notes"])


def test_the_plots_draw_the_tables_figures(waves):
    book = sd.Book(nets=NETS)
    figures = waves.table(book=book).xs("estimate", axis=1, level="statistic") / 100
    (line,) = waves.plot("trend", outcome="view", domain="sex: F", book=book).axes[0].lines
    columns = [f"{wave}, sex: F" for wave in ("May", "June", "July")]
    assert list(line.get_ydata()) == pytest.approx(list(figures.loc[("view", "Not bad"), columns]))
    *_, pooled = waves.plot("samples", outcome="view").axes[0].lines
    expected = waves.pooled().query("outcome == 'view' and domain == 'all' and method == 'common'")
    assert list(pooled.get_xdata()) == pytest.approx(list(expected.estimate))


def test_a_trend_needs_samples(benchmarked):
    with pytest.raises(sd.OptionError, match="separately"):
        benchmarked.plot("trend")


@pytest.mark.parametrize(
    ("names", "is_known"),
    [
        (["May", "June"], True),
        (["July", "June", "May"], False),
        (["wave 1", "wave 2"], True),
        (["wave 1", "wave 10", "wave 2"], False),
        (["2023-12", "2024-01"], True),
        (["Q1 2024", "Q4 2023"], False),
    ],
)
def test_sorted_names_are_not_taken_for_the_order_in_time(names, is_known):
    assert has_known_order(names) == is_known


def test_users_text_stays_text_and_a_withheld_figure_is_nowhere(odd, tmp_path):
    panel = stacked(["=A1", "table", "a/b'" + odd], 120)
    panel["few"] = (panel.income + 7000).where((panel.wave != "table") | (panel.index < 123))
    fit = quietly(
        sd.estimate, f"view + few ~ {COVARIATES}", panel, DESIGN,
        by="sex", separately="wave", missing_outcomes="exclude",
    )  # fmt: skip
    texts = dict.fromkeys(["title", "population", "sources", "field_dates", "notes"], f"={odd}")
    nets = {"view": {f"={odd}": ["fair", "good"]}}
    book = sd.Book(**texts, wording={"view": odd, "sex": odd}, nets=nets, contrasts=[{}])
    found = sheets(fit, tmp_path, book)
    cells = [cell for sheet in found for row in sheet.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells if cell.value is not None} == {"s", "n"}
    assert {"=A1", "table 2"} < set(found.sheetnames)
    few = [row for row in rows_of(found["Contrasts"]) if row[0] == "few"]
    assert all((row[3] is None) == ("table" in row[2]) for row in few)
    page = text_of(fit, tmp_path, book)
    assert "<script" not in page
    assert f"={odd}" in html.unescape(re.search("<h1>(.*)</h1>", page)[1])


def test_nets_are_widened_as_shares_are(questionnaire, tmp_path):
    """With three levels, a net of two is as precise as the third."""
    book = sd.Book(nets={"grade": {"Net": ["mid", "high"]}}, scales={"grade": ["low", "high"]})
    found = sheets(questionnaire, tmp_path, book)
    margins = {}
    for name in ("Table", "Widened"):
        rows = rows_of(found[name])
        margins[name] = {row[0]: below[1] for row, below in pairwise(rows)}
    assert margins["Widened"]["Net"] == pytest.approx(margins["Widened"]["low"], rel=1e-6)
    for row in ("Net", "Mean score"):
        assert margins["Widened"][row] > margins["Table"][row]


@pytest.mark.parametrize("kind", ["quantile", "regress"])
def test_quantiles_and_coefficients_have_letters_too(kind, tmp_path):
    formula = {"quantile": f"income ~ {COVARIATES}", "regress": "income ~ y"}[kind]
    options = {"probs": 0.5} if kind == "quantile" else {"covariates": COVARIATES}
    fit = quietly(getattr(sd, kind), formula, people(600, 1), DESIGN, banner="party", **options)
    assert fit.table(book=sd.Book()).iloc[0]["party: right", "letters"] == "A"
    assert "Contents" in sheets(fit, tmp_path)
    with pytest.raises(sd.OptionError, match="needs the shares"):
        fit.table(book=sd.Book(scales={"income": [1, 2]}))


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.name)
def test_results_of_earlier_releases_make_a_book(path, tmp_path):
    old = sd.Result.from_json(path)
    table = old.table(book=sd.Book())
    estimates = [one.xs("estimate", axis=1, level="statistic") for one in (table, old.table())]
    np.testing.assert_array_equal(*estimates)
    with warnings.catch_warnings(action="error"):
        assert "Weighted base" not in str(rows_of(sheets(old, tmp_path, sd.Book())["Table"]))
