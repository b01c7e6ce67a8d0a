"""The command line gives what the Python interface gives, for each estimand and reference."""

import csv
import json
import tomllib
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pysurvdml as sd

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
DESIGN = "--weights weight --strata stratum --cluster area"
RUN = "estimate --data panel.csv --learner glm --seed 1"
SURVEY = f"{RUN} --reference survey.csv {DESIGN}"
OPTIONS = {"learner": "glm", "seed": 1}
BENCHMARKS = ["drives", "passport", "employed"]


@pytest.fixture(scope="module")
def drawn():
    return sd.datasets.synthetic_questionnaire(
        1, panel_size=900, survey_size=720, nonresponse=False
    )


@pytest.fixture
def folder(drawn, tmp_path, monkeypatch):
    """The harmonised files in the working folder, and the same as Python reads them."""
    monkeypatch.chdir(tmp_path)
    sd.compare(drawn.panel, drawn.survey).apply(drawn.panel).to_csv("panel.csv", index=False)
    drawn.survey.to_csv("survey.csv", index=False)
    Path("margins.csv").write_text("variable,level,value\nsex,Female,51\nsex,Male,49\nage,,48\n")
    survey = sd.read("survey.csv")
    return sd.read("panel.csv"), sd.Design(survey, "weight", "stratum", "area")


def assert_gives(result, expected, table="estimates"):
    assert result.exit_code == 0, result.stderr
    finite = expected.replace(np.inf, np.nan).reset_index(drop=True)
    found = pd.DataFrame(json.loads(result.stdout)[table]).astype(finite.dtypes)
    pd.testing.assert_frame_equal(found, finite, rtol=1e-9)


def test_quantiles_and_coefficients(folder, shell):
    assert_gives(
        shell(f"{SURVEY} --formula 'income ~ age' --estimand quantile --probs 0.1 --format json"),
        sd.quantile("income ~ age", *folder, probs=[0.1], **OPTIONS).tidy(),
    )
    assert_gives(
        shell(
            f"{SURVEY} --formula 'smoker ~ sex' --estimand regression --covariates 'age + place' "
            "--family binomial --format json"
        ),
        sd.regress("smoker ~ sex", *folder, "age + place", "binomial", **OPTIONS).tidy(),
    )


def test_chosen_estimators_keep_each_level(folder, shell):
    rows = sd.estimate("party ~ age", *folder, by="sex", **OPTIONS).tidy()
    line = f"{SURVEY} --formula 'party ~ age' --by sex --estimators dr2"
    assert_gives(shell(f"{line} --format json"), rows[rows.estimator == "dr2"])
    header, first = shell(line).stdout.splitlines()[1:3]
    assert header.split()[:3] == ["domain", "term", "estimator"]
    assert first.split()[:2] == [rows.domain[0], rows.term[0]]


def test_margins_cells_and_calibration(folder, shell):
    panel, design = folder
    margins, formula = {"sex": {"Female": 51, "Male": 49}, "age": 48}, "smoker ~ sex + age"
    assert_gives(
        shell(f"{RUN} --margins margins.csv --formula '{formula}' --format json"),
        sd.estimate(formula, panel, sd.Design.from_margins(margins), **OPTIONS).tidy(),
    )
    assert_gives(
        shell(
            f"{SURVEY} --formula 'smoker ~ place' --calibrate margins.csv --format json "
            "--calibration-method linear --calibration-bounds 0.5 --calibration-bounds 2"
        ),
        sd.estimate(
            "smoker ~ place", panel, design.calibrate(margins, "linear", (0.5, 2)), **OPTIONS
        ).tidy(),
    )
    census = design.data.groupby(["sex", "place"], as_index=False)["weight"].sum()
    census.to_csv("census.csv", index=False)
    cells = sd.Design.from_cells(census, "weight")
    assert_gives(
        shell(f"{RUN} --reference census.csv --count weight --formula 'smoker ~ .' --format json"),
        sd.estimate("smoker ~ sex + place", panel, cells, **OPTIONS).tidy(),
    )


def test_benchmarks_and_weights(folder, shell):
    fit = sd.estimate("smoker ~ age + sex", *folder, benchmarks=BENCHMARKS, **OPTIONS)
    flags = " ".join(f"--benchmarks {name}" for name in BENCHMARKS)
    line = f"{SURVEY} --formula 'smoker ~ age + sex' {flags} --trim 3 --format json --augment"
    result = shell(f"{line} weighted.csv --widened")
    assert_gives(result, fit.widened(), "widened")
    errors = pd.DataFrame(json.loads(result.stdout)["fits"][0]["benchmarks"])["error_after"]
    np.testing.assert_allclose(errors, fit.benchmarks()["error_after"])
    shell(f"{line} weighted.parquet")
    for name in ("weighted.csv", "weighted.parquet"):
        pd.testing.assert_frame_equal(sd.read(name), fit.augment(3), check_dtype=False)


def test_a_weighted_file_keeps_text_as_text(folder, shell):
    folder[0].assign(**{"=comment": "=1+1"}).to_csv("panel.csv", index=False)
    shell(f"{SURVEY} --formula 'smoker ~ age' --augment weighted.csv")
    assert set(pd.read_csv("weighted.csv")["'=comment"]) == {"'=1+1"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--probs 0.5", "--probs needs --estimand quantile"),
        ("--covariates age --estimand quantile", "--covariates needs --estimand regression"),
        ("--calibration-method linear", "--calibration-method needs --calibrate"),
        ("--trim 5", "--trim needs --augment"),
        ("--widened", "--widened needs --benchmarks"),
        ("--widened --benchmarks drives --estimand quantile", "is for means and shares"),
        ("--margins margins.csv", "cannot honour: --weights, --strata, --cluster, --reference"),
        ("--count weight", "cannot honour: --weights, --strata, --cluster"),
        ("--workbook table.xls", "must end in .xlsx"),
        ("--augment panel.csv", "would overwrite panel.csv"),
    ],
)
def test_a_setting_that_would_be_ignored_is_refused(folder, shell, flags, message):
    result = shell(f"{SURVEY} --formula 'smoker ~ age' {flags}")
    assert result.exit_code == 2
    assert message in result.stderr


def write_exports(drawn):
    """A Qualtrics export with its three header rows, and a labelled Stata file."""
    panel = drawn.panel[["gender", "age", "region", "party", "economy"]].astype(object)
    panel.loc[panel.index[:20], "party"] = "Prefer not to say"
    with open("export.csv", "w", newline="") as file:
        names = ["ResponseId", *panel]
        csv.writer(file).writerows(
            [
                names,
                ["Response ID", *(f"What is your {name}?" for name in panel)],
                [json.dumps({"ImportId": name}) for name in names],
                *([f"R_{at}x", *row] for at, row in enumerate(panel.to_numpy())),
            ]
        )
    columns = ["sex", "age", "region", "weight", "stratum", "area"]
    drawn.survey[columns].to_stata("survey.dta", write_index=False)


def test_two_commands_and_one_edited_file_give_a_workbook_and_a_report(drawn, folder, shell):
    write_exports(drawn)
    Path("work").mkdir()
    compare = f"compare --data export.csv --reference survey.dta {DESIGN}"
    first = shell(f"{compare} --write-config work/analysis.toml")
    assert first.exit_code == 0
    assert "The panel seems to call it 'gender'" in first.stdout
    config = Path("work/analysis.toml")
    assert tomllib.loads(config.read_text())["data"]["path"] == "../export.csv"
    assert "Give --formula" in shell(f"estimate --config {config}").stderr
    assert "would overwrite" in shell(f"{compare} --write-config {config}").stderr
    assert "Mismatches in shared columns: none" in shell(f"compare --config {config}").stdout

    formula = "party + economy ~ age + sex + region"
    text = config.read_text().replace("outcome + another ~ age + sex", formula)
    for line in ("formula", "by", "missing_outcomes", "party"):
        text = text.replace(f"# {line} =", f"{line} =")
    config.write_text(text)
    second = shell(
        f"estimate --config {config} --learner glm --workbook t.xlsx --report r.html --format json"
    )
    panel, design = folder[0], sd.Design(sd.read("survey.dta"), "weight", "stratum", "area")
    panel.loc[:19, "party"] = np.nan
    fit = sd.estimate(formula, panel, design, by="sex", missing_outcomes="exclude", **OPTIONS)
    assert_gives(second, fit.tidy())
    assert "Table" in openpyxl.load_workbook("t.xlsx").sheetnames
    assert "economy" in Path("r.html").read_text()


def test_compare_needs_no_design_and_takes_margins(folder, shell):
    for reference in ("--reference survey.csv --column sex", "--margins margins.csv"):
        result = shell(f"compare --data panel.csv {reference}")
        assert (result.exit_code, result.stderr) == (0, "")
        assert "Female" in result.stdout


def test_too_few_benchmarks_do_not_cost_the_fit(folder, shell):
    warnings.simplefilter("default")
    result = shell(f"{SURVEY} --formula 'smoker ~ age' --benchmarks drives --widened")
    assert "--widened is left out. 1 benchmark cannot" in result.stderr
    assert "dr2 (debiased)" in result.stdout
