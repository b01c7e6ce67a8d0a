"""Waves' files, a banner and each wave's own reference, from the command line."""

import json
from pathlib import Path

import pandas as pd
import pytest

import pysurvdml as sd

CONFIG = """version = 1
formula = "y + later ~ age"
separately = "wave"
banner = ["sex"]
learner = "glm"
reference = "surveys.csv"
design = { weights = "wt", split_by = "month" }
data = { stack = ["may.csv", "june.csv"], stack_column = "wave" }
"""


def test_stacked_waves_each_meet_their_own_reference(samples, shell):
    panel, survey = samples
    june = panel[150:].assign(later=panel["age"] / 10 + panel["y"])
    panel[:150].to_csv("may.csv", index=False)
    june.to_csv("june.csv", index=False)
    survey.assign(month=["may", "june"] * 120).to_csv("surveys.csv", index=False)
    Path("waves.toml").write_text(CONFIG)
    done = shell("estimate --config waves.toml --format json --difference june may")
    assert done.exit_code == 0, done.stderr
    content = json.loads(done.stdout)
    rows = pd.DataFrame(content["estimates"]).set_index(["outcome", "domain", "estimator"])
    design = sd.Design(survey[1::2], weights="wt")
    alone = sd.estimate("later ~ age", june, design, by="sex", learner="glm").tidy()
    assert rows.estimate["later", "june, sex: F", "dr2"] == pytest.approx(alone.estimate[0])
    assert pd.isna(rows.estimate["later", "may", "dr2"])
    assert content["contrasts"][0]["domain"] == "june - may"
    assert [row["method"] for row in content["pooled"][:2]] == ["common", "random"]
    assert "Pooled" in shell("estimate --config waves.toml").stdout


def test_a_split_reference_needs_several_samples(samples, shell):
    done = shell("estimate --data panel.csv --reference survey.dta --formula y~age --split-by psu")
    assert "--split-by needs --separately" in done.stderr
