import json
from pathlib import Path

import pytest

import pysurvdml as sd

CONFIG = """version = 1
formula = "y ~ old + sex"
by = "sex"
level = 0.9
estimators = ["naive", "dr2"]
reference = "../survey.dta"

[data]
path = "../renamed.csv"
sep = ";"
recodes = { age = "années" }

[design]
weights = "wt"

[recodes]
old = "age >= 45"

[[fits]]
learner = "glm"

[[fits]]
name = "KH"
learner = "kim_haziza"
estimators = ["dr2_clw"]

[[contrasts]]
first = "M"
second = "F"
"""


@pytest.fixture
def run(samples, shell):
    samples[0].rename(columns={"age": "années"}).to_csv("renamed.csv", sep=";", index=False)
    Path("folder").mkdir()

    def with_config(text, flags="--format json", encoding="utf-8"):
        Path("folder/a.toml").write_bytes(text.encode(encoding))
        return shell(f"estimate --config folder/a.toml {flags}")

    return with_config


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_configuration_equals_the_same_analysis_in_python(samples, run, encoding):
    output = json.loads(run(CONFIG.replace("\n", "\r\n"), encoding=encoding).stdout)
    panel, survey = (frame.assign(old=frame["age"] >= 45) for frame in samples)
    design = sd.Design(survey, weights="wt")
    fit = sd.estimate("y ~ old + sex", panel, design, by="sex", level=0.9, learner="glm")
    assert [(row["fit"], row["domain"], row["estimator"]) for row in output["estimates"]] == [
        ("glm", "F", "naive"), ("glm", "F", "dr2"), ("glm", "M", "naive"), ("glm", "M", "dr2"),
        ("KH", "F", "dr2_clw"), ("KH", "M", "dr2_clw"),
    ]  # fmt: skip
    assert output["estimates"][1]["conf_low"] == pytest.approx(fit.tidy()["conf_low"][0])
    assert output["contrasts"][0]["p_value"] == pytest.approx(fit.contrast("M", "F")["p_value"][0])


def test_the_table_shows_each_fit_and_contrast(run):
    output = json.loads(run(CONFIG).stdout)
    table = run(CONFIG, flags="").stdout
    assert all(
        f"{row['estimate']:.4f}" in table for row in output["estimates"] + output["contrasts"]
    )
    assert "90% intervals" in table


def test_flags_override_the_file(run):
    output = json.loads(run(CONFIG, "--level 0.8 --learner glm --format json").stdout)
    assert [(fit["name"], fit["settings"]["level"]) for fit in output["fits"]] == [("glm", 0.8)]


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("version = 1", "", "version = 1"),
        ("version = 1", "version = 2", "Upgrade"),
        ("level =", "level\u00a0=", "no-break"),
        ("level =", "levle =", "'level'"),
        ("level = 0.9", "level = true", "must be a number"),
        ("level = 0.9", "weights = 'wt'", "under [design]"),
        ("level = 0.9", "learner = 'glm'", "not both"),
        ('weights = "wt"', 'weights = "wt"\nseed = 1', "above the first"),
        ('weights = "wt"', "weights = wt", "line 14"),
        ('old = "age >= 45"', 'old = "age >= 45"\nseed = 1', "above the first"),
        ('sep = ";"', 'separator = ";"', "[data]"),
        ('sep = ";"', "missing_codes = { y = 9 }", "a list"),
        ('name = "KH"', 'name = "glm"', "own name"),
        ("[[contrasts]]", "[contrasts]", "double brackets"),
        ('second = "F"', "", "first and second"),
    ],
)
def test_a_faulty_file_is_refused(run, old, new, said):
    result = run(CONFIG.replace(old, new))
    assert result.exit_code == 2
    assert said in result.stderr
    assert "a.toml" in result.stderr
