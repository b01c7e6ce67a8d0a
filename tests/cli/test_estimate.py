import inspect
import io
import json
import os
import subprocess
import sys
from dataclasses import fields
from pathlib import Path
from typing import Literal, get_args, get_origin

import numpy as np
import pandas as pd
import pytest

import pysurvdml as sd
from pysurvdml._postestimation.summary import summarise
from pysurvdml.cli import _estimate, _settings
from pysurvdml.cli._wording import COMMAND_LINE

FILES = "estimate --data panel.csv --reference survey.dta --weights wt"
BASE = f'{FILES} --formula "y ~ age + sex"'
GLM = f"{BASE} --learner glm"


def parsed(result):
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout, parse_constant=pytest.fail)


def assert_rows(rows, expected):
    finite = expected.replace(np.inf, np.nan).reset_index(drop=True)
    found = pd.DataFrame(rows).astype(finite.dtypes)
    pd.testing.assert_frame_equal(found, finite, rtol=1e-10)


def test_json_holds_the_rows_of_tidy(samples, shell):
    panel, survey = samples
    fit = sd.estimate("y ~ age + sex", panel, sd.Design(survey, weights="wt"), learner="glm")
    assert_rows(parsed(shell(f"{GLM} --format json"))["estimates"], fit.tidy())
    assert (
        shell(f"{GLM} --seed {fit.settings['seed']}").stdout
        == f"{summarise(fit._record, COMMAND_LINE)}\n"
    )


def test_flags_reach_the_design_the_learner_and_the_folds(samples, shell):
    panel, survey = samples
    design = sd.Design(survey, weights="wt", strata="stratum", cluster="psu")
    fit = sd.estimate(
        "y ~ age + sex", panel, design, learner="glm", by="sex", selection="~ age", seed=3,
        folds=sd.CrossFit(3, repeats=2), level=0.9, population_size=24_000,
        domain_size={"F": 11_000, "M": 13_000},
    )  # fmt: skip
    output = parsed(
        shell(
            f"{BASE} --strata stratum --cluster psu --learner 'GLM()' --by sex --selection '~ age' "
            "--seed 3 --folds 3 --repeats 2 --level 0.9 --population-size 24000 --totals "
            "--domain-size F=11000 --domain-size M=13000 --ratio M F --details --format json"
        )
    )
    assert_rows(output["estimates"], fit.tidy(details=True))
    assert_rows(output["totals"], fit.totals())
    assert_rows(output["contrasts"], fit.contrast("M", "F", kind="ratio"))


def test_replicate_weights_and_imputed_copies(samples, shell):
    panel, survey = samples
    copies = [panel, panel.assign(age=panel["age"].mask(panel.index < 20, 30))]
    copies[1].to_csv("other.csv", index=False)
    survey = survey.assign(
        **{f"rep{k}": survey.wt * (survey.psu % 4 != k) * 4 / 3 for k in range(4)}
    )
    survey.to_stata("survey.dta", write_index=False)
    design = sd.Design(survey, "wt", replicates="^rep", replicate_type="JK1", mse=True)
    output = parsed(
        shell(
            f"{FILES} --data other.csv --formula 'y ~ .' --learner glm --replicates ^rep "
            "--replicate-type JK1 --mse --format json"
        )
    )
    assert_rows(output["estimates"], sd.estimate("y ~ .", copies, design, learner="glm").tidy())


def test_a_frame_of_clusters_and_the_panels_own_cluster_ids(samples, shell):
    panel, survey = samples
    panel, frame = panel.assign(area=panel.index % 90), pd.DataFrame({"psu": range(100)})
    frame["prob"] = 0.2 + 0.4 * (frame["psu"] % 2)
    panel.to_csv("panel.csv", index=False)
    frame.to_csv("frame.csv", index=False)
    design = sd.Design(survey, "wt", cluster="psu", cluster_prob="prob", frame=frame)
    folds = sd.CrossFit(3, groups=2, compensation="paper")
    fit = sd.estimate(
        "y ~ age + sex", panel, design, learner="glm", cluster="area", folds=folds, seed=1
    )
    output = parsed(
        shell(
            f"{GLM} --cluster psu --cluster-prob prob --frame frame.csv --data-cluster area "
            "--folds 3 --groups 2 --compensation paper --seed 1 --format json"
        )
    )
    assert_rows(output["estimates"], fit.tidy())


def test_every_option_of_the_library_has_a_flag():
    flags = {option.name for option in _estimate.estimate.params}
    needed = {*inspect.signature(sd.estimate).parameters, *inspect.signature(sd.Design).parameters}
    needed |= set(inspect.signature(sd.Design.from_cells).parameters) - {"table"}
    needed |= set(inspect.signature(sd.Design.from_margins).parameters)
    assert needed | {each.name for each in fields(sd.CrossFit)} <= flags | {"design", "executor"}
    reading = {setting.name for setting in _settings.READING} | {"path", "columns", "missing_codes"}
    assert reading == set(inspect.signature(sd.read).parameters)


def test_a_flag_has_every_choice_of_its_argument():
    kinds = {setting.name: setting.kind for setting in _settings.TOP_LEVEL}
    for name, argument in inspect.signature(sd.estimate).parameters.items():
        if get_origin(argument.annotation) is Literal:
            assert set(kinds[name]) == set(get_args(argument.annotation)), name


def test_the_real_pair(data_dir, shell, monkeypatch):
    monkeypatch.chdir(data_dir / "jvs_admin")
    result = shell(
        "estimate --data admin.csv --reference jvs.csv --weights weight --learner glm "
        "--formula 'single_shift ~ region + private + nace + size' --format json"
    )
    assert parsed(result)["estimates"][0]["estimate"] == pytest.approx(0.70346946, abs=5e-9)


def test_several_learners_share_a_seed_and_get_their_own_files(samples, shell):
    result = shell(f"{GLM} --learner kim_haziza --output all.json --save fit.json --checkpoint ck")
    assert (result.exit_code, result.stdout) == (0, "")
    output = json.loads(Path("all.json").read_text())
    assert len({fit["settings"]["seed"] for fit in output["fits"]}) == 1
    rows = pd.DataFrame(output["estimates"]).set_index(["fit", "estimator"])["estimate"]
    assert sd.Result.from_json("fit-kim_haziza.json").estimate == rows["kim_haziza", "dr2"]
    assert sorted(path.name for path in Path("ck").iterdir()) == ["glm", "kim_haziza"]


def test_one_failing_fit_does_not_lose_the_others(samples, shell):
    result = shell(f"{GLM} --learner kim_haziza --folds 2 --format json")
    output = json.loads(result.stdout)
    assert result.exit_code == 1
    assert {row["fit"] for row in output["estimates"]} == {"glm"}
    assert "folds" in output["failures"]["kim_haziza"]


def test_a_row_that_a_later_fit_lacks_does_not_lose_the_earlier_fits(samples, shell):
    Path("two.toml").write_text(
        'version = 1\n[[fits]]\nlearner = "glm"\n'
        '[[fits]]\nname = "sized"\nlearner = "glm"\nestimators = ["dr1"]\n'
    )
    result = shell(f"{BASE} --config two.toml --format json")
    output = json.loads(result.stdout)
    assert result.exit_code == 1
    assert {row["fit"] for row in output["estimates"]} == {"glm"}
    assert "--population-size" in output["failures"]["sized"]


def test_a_refusal_is_not_counted_as_yes(samples, shell):
    panel, _ = samples
    for line in (
        f"{FILES} --formula 'I(visits > 0) ~ age'",
        f"{FILES} --formula 'any ~ age' --recode 'any=visits > 0'",
    ):
        line += " --learner glm --estimators naive --missing drop --format json"
        for insufficient in ("", "--missing-codes visits=-1"):
            refused = shell(f"{line} {insufficient}")
            assert refused.exit_code == 1
            assert "'visits' in panel.csv holds 999" in refused.stderr
        for settled, counted in {
            "--missing-codes visits=999": panel["visits"][panel["visits"] != 999],
            "--missing-codes visits=": panel["visits"],
            "--valid-codes visits=999": panel["visits"],
        }.items():
            (row,) = parsed(shell(f"{line} {settled}"))["estimates"]
            assert row["estimate"] == pytest.approx((counted > 0).mean())


def test_a_refusal_in_words_is_not_counted_as_no(samples, shell):
    panel, _ = samples
    answer = np.where(panel["visits"] == 999, "Don't know", np.where(panel["y"], "Yes", "No"))
    panel.assign(answer=answer).to_csv("panel.csv", index=False)
    result = shell(f"{FILES} --formula 'I(answer == \"Yes\") ~ age' --learner glm")
    assert result.exit_code == 1
    assert "holds Don't know" in result.stderr


def test_only_columns_in_use_need_be_unambiguous_and_case_is_matched(samples, shell):
    panel, _ = samples
    expected = parsed(shell(f"{GLM} --format json"))["estimates"]
    panel.assign(income="1,250").rename(columns=str.upper).to_csv("panel.csv", index=False)
    result = shell(f"{GLM} --format json")
    assert parsed(result)["estimates"] == expected
    assert "'AGE', 'SEX', 'Y' stood for" in result.stderr
    line = f"{FILES} --formula 'income ~ age' --learner glm --format json"
    assert "--data-option" in shell(line).stderr
    assert parsed(shell(f"{line} --data-option decimal=,"))["estimates"][0][
        "estimate"
    ] == pytest.approx(1.25)


def test_text_cannot_become_a_spreadsheet_formula(samples, shell):
    panel, survey = samples
    labels = {"F": "=1+1", "M": "a;@b"}
    panel.replace(labels).to_csv("panel.csv", index=False)
    survey.replace(labels).to_stata("survey.dta", write_index=False)
    result = shell(f"{GLM} --by sex --difference '=1+1' 'a;@b' --format csv")
    rows = pd.read_csv(io.StringIO(result.stdout))
    assert set(rows.query("table == 'estimates'")["domain"]) == {"'=1+1", "a;'@b"}
    assert rows["conf_low"].dtype == float


@pytest.mark.parametrize(
    ("line", "status", "said"),
    [
        ("estimate --data panel.csv", 2, "--reference and --formula"),
        (GLM.replace("panel.csv", "absent.csv"), 1, "No such file"),
        (GLM.replace("age", "aeg"), 1, "'age'"),
        (GLM.replace("~", ""), 1, "formula"),
        (f"{BASE} --learner forest", 2, "forest"),
        (f"{BASE} --learner 'XGBost()'", 2, "'XGBoost'"),
        (f"{BASE} --learner 'GLM(depth=2)'", 2, "depth"),
        (f"{BASE} --learner 'print(1)'", 2, "not known"),
        (f"{BASE} --learner 'Mice()'", 2, "Mice"),
        (f"{GLM} --missing 'GLM()'", 2, "missing"),
        (f"{GLM} --level 95", 2, "level"),
        (f"{GLM} --totals", 2, "--population-size"),
        (f"{GLM} --estimators hajek", 2, "outcome in the reference"),
        (f"{GLM} --output panel.csv", 2, "overwrite"),
        (f"{GLM} --output .", 2, "folder"),
        (f"{GLM} --report absent/a.html", 1, "folder"),
        (f"{GLM} --missing-codes aeg=99", 1, "'age'"),
        (f"{GLM} --recode 'old=aeg > 64'", 1, "'age'"),
        (f"{GLM} --recode 'age=visits' --valid-codes visits=999", 1, "no column 'visits'"),
        (f"{GLM} --recode 'z=scale(age)'", 2, "differently"),
        (f"{GLM} --recode old", 2, "NAME=VALUE"),
        (f"{GLM} --data-option header_row=x", 2, "whole number"),
        (f"{GLM} --reference-option sep=,", 2, "does not apply to Stata"),
        (f"{GLM} --design-rds design.rds", 2, "--weights, --reference"),
    ],
)
def test_a_mistake_gets_a_message_and_a_status(samples, shell, line, status, said):
    result = shell(line)
    assert (result.exit_code, result.stdout) == (status, "")
    assert said in result.stderr


def test_ctrl_c_leaves_the_old_output(samples, shell, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    Path("old.csv").write_text("old")
    monkeypatch.setattr("pysurvdml._pipeline.fit_nuisances", interrupted)
    result = shell(f"{GLM} --output old.csv")
    assert (result.exit_code, result.stderr.strip()) == (130, "Interrupted.")
    assert Path("old.csv").read_text() == "old"


def test_progress_stays_off_standard_output(samples, shell):
    result = shell(f"{GLM} --folds 2 --progress --format json")
    assert parsed(result)["estimates"]
    assert "%" in result.stderr


def test_the_report(samples, shell):
    (row,) = parsed(shell(f"{GLM} --report a.html --estimators dr2 --format json"))["estimates"]
    assert f"{row['estimate']:.4f}" in Path("a.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("words", [[], ["estimate"]])
def test_help_loads_no_heavy_library(words):
    command = [sys.executable, "-X", "importtime", "-m", "pysurvdml", *words, "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "estimate" in done.stdout
    assert "numpy" not in done.stderr


@pytest.mark.r("survey")
def test_a_design_saved_in_r(samples, shell):
    samples[1].to_csv("survey.csv", index=False)
    code = (
        "saveRDS(survey::svydesign(~psu, strata = ~stratum, weights = ~wt, "
        "data = read.csv('survey.csv')), 'design.rds')"
    )
    subprocess.run(["Rscript", "-e", code], check=True)
    rest = "--data panel.csv --formula 'y ~ age + sex' --learner glm --format json"
    from_r = parsed(shell(f"estimate --design-rds design.rds {rest}"))["estimates"]
    native = parsed(
        shell(f"{FILES.replace('--data panel.csv', '')} --strata stratum --cluster psu {rest}")
    )
    assert_rows(from_r, pd.DataFrame(native["estimates"]))


@pytest.mark.r("mice")
def test_imputation_is_that_of_the_library(samples, shell):
    panel, survey = samples
    fit = sd.estimate(
        "visits ~ age + sex", panel.replace(999, np.nan), sd.Design(survey, weights="wt"),
        learner="kim_haziza", missing=sd.r.Mice(m=2, maxit=1), seed=5,
    )  # fmt: skip
    output = parsed(
        shell(
            f"{FILES} --formula 'visits ~ age + sex' --missing-codes visits=999 --seed 5 "
            "--missing 'Mice(m=2, maxit=1)' --learner glm --learner kim_haziza --format json "
            "--estimators dr2"
        )
    )
    assert output["estimates"][1]["estimate"] == pytest.approx(fit.estimate, rel=1e-10)
    assert output["fits"][1]["settings"] == fit.settings


@pytest.mark.parametrize("how", ["table", "json", "csv", "table --details", "csv --output a.csv"])
def test_notes_reach_the_user_in_every_format(samples, shell, how):
    samples[0].assign(sex=samples[0]["sex"].str.lower()).to_csv("panel.csv", index=False)
    result = shell(f"{GLM} --format {how}")
    assert "Labels of 'sex'" in result.stdout + result.stderr
    assert how != "csv" or "Labels" not in result.stdout


@pytest.mark.skipif(os.name != "posix", reason="the limit on a file's size is POSIX's")
def test_standard_output_that_takes_no_more_gives_no_traceback(tmp_path):
    command = [sys.executable, "-B", "-m", "pysurvdml", "--help"]
    with (tmp_path / "out").open("w") as full:
        limited = ["sh", "-c", 'ulimit -f 0; exec "$@"', "sh", *command]
        done = subprocess.run(limited, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (1, "Error: Cannot finish: File too large.\n")
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, "")
