import io
import json

import pandas as pd
import pytest
from click.testing import CliRunner

import pysurvdml as sd
from pysurvdml.cli import main


def invoke(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments])


def test_demo_prints_the_truth_beside_a_better_estimate_than_the_panels():
    result = invoke("demo")
    assert result.exit_code == 0, result.output
    truth, debiased, naive = (float(line[25:30]) for line in result.stdout.splitlines()[-3:])
    assert truth == pytest.approx(sd.simulation.example().truth, abs=5e-4)
    assert abs(debiased - truth) < abs(naive - truth) / 2


def test_simulate_gives_pythons_table(tmp_path):
    options = ["--scenarios", "11b-12b", "--estimators", "DR2,KH", "--replicates", 2, "--seed", 5]
    options += ["--directory", tmp_path / "run"]
    expected = sd.simulation.run(["11b", "12b"], ["DR2", "KH"], replicates=2, seed=5).table()
    as_csv = invoke("simulate", *options, "--format", "csv")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(as_csv.stdout)), expected)
    output = tmp_path / "table.json"
    invoke("simulate", *options, "--output", output, "--figures", tmp_path)
    rows = json.loads(output.read_text())["table"]
    assert [row["bias"] for row in rows] == expected.bias.tolist()
    assert (tmp_path / "coverage.png").read_bytes().startswith(b"\x89PNG")


def test_a_script_brings_its_own_scenario_and_learner(tmp_path):
    script = tmp_path / "mine.py"
    script.write_text(
        "from dataclasses import replace\n"
        "from pysurvdml.simulation import Method, paper_scenario\n"
        "scenarios = [replace(paper_scenario('12b'), name='=flat', selection=lambda x: 0)]\n"
        "estimators = [Method('mine', estimators='dr2', learner='glm', folds=2)]\n"
    )
    result = invoke("simulate", "--script", script, "--replicates", 2, "--format", "csv")
    assert result.stdout.splitlines()[1].startswith("'=flat,DR2.mine,2,0,")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "--scenarios"),
        (["--scenarios", "1-4b"], "no scenario '1-4b'"),
        (["--scenarios", "1b", "--estimators", "DR3"], "no estimator 'DR3'"),
        (["--scenarios", "1b", "--n-jobs", 0], "--n-jobs"),
    ],
)
def test_mistakes_get_a_message(arguments, message):
    result = invoke("simulate", *arguments)
    assert result.exit_code == 2
    assert message in result.stderr
