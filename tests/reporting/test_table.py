"""The table: as a frame, in print, and in the workbook."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pysurvdml as sd

pytestmark = pytest.mark.filterwarnings("error", "ignore::pysurvdml.SurvDMLWarning")

STATISTICS = ["estimate", "margin", "base", "effective_base", "mark"]


def part(table, statistic):
    return table.xs(statistic, axis=1, level="statistic")


def workbook(fit, folder):
    fit.to_excel(folder / "fit.xlsx")
    assert [path.name for path in folder.iterdir()] == ["fit.xlsx"]
    return openpyxl.load_workbook(folder / "fit.xlsx")


def values(sheet):
    return [value for row in sheet.values for value in row if value is not None]


def test_questions_go_down_and_groups_across_in_their_own_order(questionnaire, answers):
    table, panel = questionnaire.table("naive"), answers.panel
    assert list(table) == [(g, s) for g in ("west", "north", "south") for s in STATISTICS]
    assert list(table.loc["grade"].index) == ["low", "mid", "high"]
    shares = pd.crosstab(panel.grade, panel.region, normalize="columns")
    np.testing.assert_allclose(part(table, "estimate").loc["grade"], 100 * shares)
    means = panel.groupby("region", observed=True)[["y", "smokes"]].mean()
    np.testing.assert_allclose(part(table, "estimate").loc["y", "mean"], means.y)
    np.testing.assert_allclose(part(table, "estimate").loc["smokes", "percent"], 100 * means.smokes)


def test_margins_and_bases(questionnaire, answers):
    cell, panel = questionnaire.table().loc[("few", "mean"), "south"], answers.panel
    chosen = "outcome == 'few' and domain == 'south' and estimator == 'dr2'"
    found = questionnaire.tidy().query(chosen).squeeze()
    weights = questionnaire.weights()[(panel.region == "south") & panel.few.notna()]
    effective = weights.sum() ** 2 / (weights**2).sum()
    margin = found.conf_high - found.estimate
    assert list(cell) == pytest.approx([found.estimate, margin, 20, effective, "thin"])
    own = questionnaire.table("hajek").loc[("few", "mean"), "south"]
    assert own.base == (answers.survey.region == "south").sum()


def test_a_share_without_events_keeps_its_whole_interval_as_margin(pair):
    fit = pair.change(panel=lambda frame: frame.assign(smokes=0)).fit("smokes ~ age")
    assert fit.table()["all", "margin"].item() == pytest.approx(100 * fit.conf_int[1])
    margins = pair.fit("region ~ age", by="region").table().loc["region"]["south", "margin"]
    assert margins["north"] == pytest.approx(margins["south"])  # Of 0% and of 100%.


def test_few_answers_are_withheld_in_either_sample(questionnaire):
    marks = {name: part(questionnaire.table(name), "mark") for name in ("dr2", "hajek", "combined")}
    assert list(marks["dr2"].loc["few", "mean"]) == ["withheld", "", "thin"]
    assert marks["hajek"].loc[("few", "mean"), "north"] == "withheld"
    assert marks["combined"].loc[("few", "mean"), "north"] == "withheld"
    assert questionnaire.table().loc[("few", "mean"), "west"].iloc[:4].isna().all()
    assert "withheld" in str(questionnaire)


def test_small_and_empty_domains(awkward):
    marks = part(awkward.table(), "mark")
    assert (set(marks["alone"]), set(marks["empty"])) == ({"withheld"}, {"not estimated"})
    with pytest.raises(sd.OptionError, match="estimator"):
        awkward.table("best")


def test_quantiles_have_rows_in_words(pair):
    probs = [0.01, 0.025, 0.12, 0.5, 0.93]
    fit = sd.quantile("y ~ age", pair.panel, pair.design(), probs=probs, learner="glm")
    names = [name.split()[0] for name in fit.table().loc["y"].index]
    assert names == ["1st", "2.5th", "12th", "median", "93rd"]


def test_stored_results_have_it_too(questionnaire, tmp_path):
    assert sd.Result.from_json(questionnaire.to_json()).table().equals(questionnaire.table())
    old = sd.Result.from_json(Path(__file__).parents[1] / "stored" / "result-1.json")
    assert part(old.table(), "base").notna().all(axis=None)
    assert part(old.table(), "effective_base").isna().all(axis=None)
    assert "Effective base" not in values(workbook(old, tmp_path)["Table"])


def test_a_large_fit_prints_on_a_screen_and_says_what_is_left_out(pair):
    def questions(frame):
        levels = {f"q{k}": "level " + ((frame.age + k) % 4).astype(str) for k in range(20)}
        return frame.assign(band="地域 " + (frame.index % 12).astype(str), **levels)

    outcomes = "+".join(f"q{k}" for k in range(20))
    fit = pair.change(both=questions).fit(f"{outcomes} ~ sex", by="band")
    lines, text = str(fit).splitlines(), " ".join(str(fit).split())
    assert len(lines) <= 80
    assert max(len(line) + 2 * line.count("地域") for line in lines) <= 100
    rest = 20 - sum(line.startswith("q") for line in lines), 12 - text.count("地域")
    assert "Not shown: {} of 20 outcomes and {} of 12 domains".format(*rest) in text
    assert "{:.1f}% ±{:.1f}".format(*fit.table().iloc[0, :2]) in text


def test_one_mean_in_many_domains_prints_them_all(pair):
    fit = pair.change(both=lambda frame: frame.assign(band=frame.index % 12)).fit(by="band")
    found = [
        line.split() for line in str(fit).splitlines() if line.startswith("  ") and "±" in line
    ]
    printed = {domain: float(estimate) for domain, estimate, *_ in found}
    assert printed == pytest.approx(dict(part(fit.table(), "estimate").iloc[0]), abs=0.005)


def test_the_workbook_has_the_tables_numbers_and_no_withheld_one(questionnaire, answers, tmp_path):
    book, table = workbook(questionnaire, tmp_path), questionnaire.table()
    sheet = book["Table"]
    assert (sheet.freeze_panes, sheet["B3"].value, sheet["A6"].value) == ("B5", "west", "low")
    assert [sheet["B6"].value, sheet["C6"].value] == pytest.approx(list(table.iloc[0, :2] / 100))
    assert sheet["B6"].number_format.startswith("0.0%")
    assert sheet["B9"].value == (answers.panel.region == "west").sum()
    assert book["Widened"]["C6"].value > sheet["C6"].value
    assert any("about as biased" in text for text in values(book["Methods and notes"]))
    assert "error_after" in values(book["Benchmarks"])
    few = questionnaire.tidy().query("outcome == 'few'")
    secret = few.query("domain == 'west' or domain == 'north' and estimator == 'hajek'").estimate
    numbers = [one for sheet in book for one in values(sheet) if isinstance(one, float)]
    assert not np.isclose(np.array(numbers)[:, None], secret, rtol=1e-12).any()
    rows = pd.read_excel(tmp_path / "fit.xlsx", "Estimates")
    shown = rows.mark != "withheld"
    np.testing.assert_allclose(rows.estimate[shown], questionnaire.tidy().estimate[shown])


def test_users_text_is_never_a_formula(pair, tmp_path):
    texts = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "#N/A", "bell\x07s", "a_x0041_"]
    odd = pair.change(both=lambda frame: frame.assign(**{"=A1": np.array(texts)[frame.index % 7]}))
    book = workbook(odd.fit("`=A1` ~ age"), tmp_path)
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells if cell.value is not None} == {"s", "n"}
    assert {*texts[:5], "=A1", "bell\ufffds", "a_x005F_x0041_"} <= set(values(book["Table"]))


def test_a_workbook_that_cannot_be_written_is_a_clear_error(benchmarked, tmp_path):
    with pytest.raises(sd.OptionError, match=r"must end in \.xlsx"):
        benchmarked.to_excel(tmp_path / "fit.csv")
    with pytest.raises(sd.StorageError, match="Cannot write"):
        benchmarked.to_excel(tmp_path / "absent" / "fit.xlsx")
