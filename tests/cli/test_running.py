"""What the fits of one command share: their imputations, their seed and their workers."""

import json
from pathlib import Path

import pytest

import pysurvdml as sd

RUN = (
    "estimate --data panel.csv --reference survey.dta --formula 'y ~ age + sex' --weights wt "
    "--strata stratum --cluster psu --format json --learner glm"
)


@pytest.mark.r("mice")
@pytest.mark.parametrize("flag", ["", "--checkpoint kept"])
def test_one_run_imputes_once(samples, shell, monkeypatch, flag):
    panel, _ = samples
    panel.assign(age=panel.age.mask(panel.index % 9 == 0)).to_csv("panel.csv", index=False)
    calls, impute = [], sd.r.Mice._impute
    monkeypatch.setattr(sd.r.Mice, "_impute", lambda *given: calls.append(1) or impute(*given))
    line = f"{RUN} --learner kim_haziza --missing 'Mice(m=2, maxit=1)' {flag}"
    first = shell(line)
    assert (first.exit_code, len(calls)) == (0, 1)
    # A checkpoint lends its seed and imputations to the next run. Nothing else outlasts a run.
    assert (shell(line).stdout == first.stdout, len(calls)) == ((True, 1) if flag else (False, 2))


def test_a_scheduler_by_flag_or_key_gives_the_same_output(samples, shell):
    distributed = pytest.importorskip("distributed")
    line = f"{RUN} --folds 2 --seed 1"
    with distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
    ) as cluster:  # fmt: skip
        address = cluster.scheduler_address
        Path("run.toml").write_text(f"version = 1\nscheduler = '{address}'\n")
        outputs = [
            shell(f"{line} {way}") for way in (f"--scheduler {address}", "--config run.toml")
        ]
        assert cluster.workers[0].state.executed_count == 2 * 4
        refused = shell(f"{line} --scheduler {address} --n-jobs 2")
    assert [json.loads(one.stdout) for one in outputs] == [json.loads(shell(line).stdout)] * 2
    assert refused.exit_code == 2
    assert "--n-jobs does not apply" in refused.stderr
