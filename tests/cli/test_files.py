"""The flags and keys that say how files are read, and the text that the command writes."""

import csv
import io
import json
import os
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import pysurvdml as sd
from pysurvdml.cli._text import as_csv

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
RUN = "estimate --learner glm --format json"
SURVEY = "--reference survey.dta --weights wt"


def dr2(result, table="estimates"):
    assert result.exit_code == 0, result.stderr
    wanted = "dr2" if table == "estimates" else "dr1"
    return [
        row["estimate"] for row in json.loads(result.stdout)[table] if row["estimator"] == wanted
    ]


def poststratified(panel, women):
    means = panel.groupby("sex")["y"].mean()
    return women * means["F"] + (1 - women) * means["M"]


def test_stacked_files_give_the_fit_of_the_whole(samples, shell):
    panel, _ = samples
    panel[:150].to_csv("may.csv", index=False)
    panel[150:].assign(age=lambda rows: rows.age + 0.0).to_csv("june.csv", index=False, sep="|")
    rest = f"{RUN} {SURVEY} --formula 'y ~ age + sex'"
    expected = dr2(shell(f"{rest} --data panel.csv"))
    flags = "--stack may.csv --stack later=june.csv --stack-column wave --data-option 'later:sep=|'"
    assert dr2(shell(f"{rest} {flags} --augment w.csv")) == pytest.approx(expected)
    assert pd.read_csv("w.csv")["wave"].tolist() == ["may"] * 150 + ["later"] * 150
    assert shell(f"compare {SURVEY} {flags} --write-config a.toml").exit_code == 0
    assert dr2(shell(f"{rest} --config a.toml")) == pytest.approx(expected)
    assert "would overwrite may.csv" in shell(f"{rest} {flags} --output may.csv").stderr


def test_one_year_of_a_cumulative_survey(samples, shell):
    _, survey = samples
    rest = f"{RUN} --data panel.csv --formula 'y ~ age + sex' --weights wt"
    years = pd.concat([survey.assign(year=2022, wt=np.nan), survey.assign(year=2024)])
    years.to_csv("all.csv", index=False)
    found = dr2(shell(f"{rest} --reference all.csv --reference-where 'year == 2024'"))
    assert found == pytest.approx(dr2(shell(f"{rest} --reference survey.dta")))


@pytest.mark.parametrize(
    "flags",
    [
        "--margins m.csv --margins-option decimal=.",
        "--margins m.csv --reference-option decimal=.",
        "--config m.toml",
        f"{SURVEY} --calibrate m.csv --calibrate-option decimal=.",
    ],
)
def test_margins_take_reading_options(samples, shell, flags):
    Path("m.csv").write_text('variable,level,value\nsex,F,"30,000"\nsex,M,"10,000"\n')
    Path("m.toml").write_text('version = 1\n[design.margins]\npath = "m.csv"\ndecimal = "."\n')
    result = shell(f"{RUN} --data panel.csv --formula 'y ~ sex' {flags} --totals")
    assert dr2(result) == pytest.approx([poststratified(samples[0], 0.75)], rel=1e-6)


def test_a_wide_census_table_gives_totals_without_a_population_size(samples, shell):
    Path("census.csv").write_text("place,F,M\nTown,20000,4000\nFarm,10000,6000\n")
    Path("a.toml").write_text('version = 1\n[design]\ncount = { sex = ["F", "M"] }\n')
    for count in ("--count sex=F,M", "--config a.toml"):
        result = shell(
            f"{RUN} --data panel.csv --formula 'y ~ sex' --reference census.csv {count} --totals"
        )
        assert dr2(result, "totals") == pytest.approx([40_000 * poststratified(samples[0], 0.75)])


@pytest.mark.parametrize(
    "how",
    ["--formula 'as.numeric(mood) ~ sex'", "--formula 'n ~ sex' --recode 'n=as.numeric(mood)'"],
)
def test_the_mean_of_a_labelled_scale_is_that_of_its_codes(samples, shell, how):
    panel = samples[0].assign(y=np.resize([0, 5, 10, 10], 300))
    labels = {"mood": {0: "Low", 5: "Middling", 10: "High"}}
    pyreadstat.write_sav(panel.rename(columns={"y": "mood"}), "p.sav", variable_value_labels=labels)
    Path("m.csv").write_text("variable,level,value\nsex,F,0.75\nsex,M,0.25\n")
    found = dr2(shell(f"{RUN} --data p.sav --margins m.csv {how}"))
    assert found == pytest.approx([poststratified(panel, 0.75)], rel=1e-6)


@pytest.mark.parametrize("flags", ["--formula 'y ~ (age'", "--formula 'y ~ age' --subset 'age >'"])
def test_a_faulty_expression_is_no_fault_of_the_file(samples, shell, flags):
    result = shell(f"{RUN} --data panel.csv {SURVEY} {flags}")
    assert result.exit_code == 1
    assert "panel.csv" not in result.stderr


@pytest.mark.parametrize("on_disk", ["r\u00e9gion.csv", "re\u0301gion.csv"])
def test_a_configuration_finds_a_file_however_its_accent_is_encoded(samples, shell, on_disk):
    samples[0].to_csv(on_disk, index=False)
    assert shell(f"compare --data {on_disk} {SURVEY} --write-config a.toml").exit_code == 0
    text = Path("a.toml").read_text(encoding="utf-8")
    assert tomllib.loads(text)["data"]["path"] == on_disk
    assert "# visits = [999]" in text
    for written in ("r\u00e9gion.csv", "re\u0301gion.csv"):
        Path("a.toml").write_text(text.replace(on_disk, written), encoding="utf-8")
        assert shell("compare --config a.toml").exit_code == 0


def test_any_text_reads_back_from_csv():
    rng = np.random.default_rng(1)
    texts = ["".join(rng.choice(list('\r\n", aŁ😀\x1b\x85'), 6)) for _ in range(300)]
    text = as_csv(pd.DataFrame({"a\rb": texts, "n": 1.5}))
    rows = list(csv.reader(io.StringIO(text, newline="")))
    assert rows == [["a\rb", "n"], *([each, "1.5"] for each in texts)]
    assert as_csv(pd.DataFrame({"a": [1], "b": [None]})) == "a,b\n1,\n"


def test_redirected_csv_is_utf_8_whatever_the_code_page(samples):
    samples[0].assign(y=np.resize(["Αθήνα", "Köln", "Oslo"], 300)).to_csv("panel.csv", index=False)
    words = shlex.split(f"{RUN} --data panel.csv {SURVEY} --formula 'y ~ age' --format csv")
    settings = {"PYTHONIOENCODING": "latin-1", "PYTHONPATH": str(Path(sd.__file__).parents[1])}
    command = [sys.executable, "-m", "pysurvdml", *words]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, check=True)
    assert set(pd.read_csv(io.BytesIO(done.stdout))["term"]) == {"Αθήνα", "Köln", "Oslo"}
