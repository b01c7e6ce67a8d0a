"""Each thing that is measured. Run as a module, this measures one of them in a fresh process."""

import json
import os
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pysurvdml as sd
from benchmarks import _data
from benchmarks._clock import Figures
from benchmarks._work import first_fold, peer, plain_r, whole_estimate, whole_table

PAPER_PACKAGES = ("SuperLearner", "glmnet", "gam", "hal9001", "xgboost")
SMALL_LIBRARY = ("SL.glm", "SL.glmnet", "SL.gam")


@dataclass(frozen=True)
class Side:
    """One piece of work on one pair of samples."""

    data: str
    work: Callable[[_data.Pair], Figures]
    runs: int = 3  # The run with the median time is reported.
    r_packages: tuple[str, ...] = ()
    bridged: bool = False  # Whether it reaches R through rpy2.
    peer: bool = False  # Whether its time is R's, and so does not change with this package.
    cores: int | None = None  # If given, the package is left to limit its own threads.
    pinned: bool = False  # Two such sides share one core at one time, and so meet the same drift.


def _hal_fit(pair: _data.Pair, n_jobs: int) -> Figures:
    learner = sd.learners.HAL(2, 1, (25, 10))
    return whole_estimate(pair, learner, folds=sd.CrossFit(repeats=5), n_jobs=n_jobs)


def _later_hal_fit(pair: _data.Pair, n_jobs: int) -> Figures:
    pair.estimate("glm", folds=5, n_jobs=n_jobs)  # It leaves the workers started.
    return _hal_fit(pair, n_jobs)


def _r_fit(pair: _data.Pair, n_jobs: int = 1) -> Figures:
    return whole_estimate(pair, sd.r.SuperLearner(SMALL_LIBRARY, folds=5), n_jobs=n_jobs)


def _hal9001_fit(pair: _data.Pair, n_jobs: int = 1) -> Figures:
    return whole_estimate(pair, sd.r.HAL9001(2, 1, (25, 10)), n_jobs=n_jobs)


def _by_cores(name: str, work: Callable[..., Figures], **details: Any) -> dict[str, Side]:
    """The same work on one core and on two."""
    return {
        f"{label}{name}": Side("scenario13", partial(work, n_jobs=cores), cores=cores, **details)
        for cores, label in ((1, "1 core"), (2, "2 cores"))
    }


SIDES = {
    "HAL": Side("scenario13", lambda pair: whole_estimate(pair, sd.learners.HAL(2, 1, (25, 10)))),
    "hal9001": Side(
        "scenario13", _hal9001_fit, runs=1, r_packages=("hal9001",), bridged=True, peer=True
    ),
    "auto": Side("scenario13", lambda pair: whole_estimate(pair, "auto")),
    "SuperLearner.paper": Side(
        "scenario13",
        lambda pair: whole_estimate(pair, sd.r.SuperLearner.paper()),
        runs=1, r_packages=PAPER_PACKAGES, bridged=True, peer=True,
    ),
    "Stack.paper, one fold": Side(
        "natsal", lambda pair: first_fold(pair, sd.learners.Stack.paper()), runs=1
    ),
    "SuperLearner.paper, one fold": Side(
        "natsal",
        lambda pair: first_fold(pair, sd.r.SuperLearner.paper()),
        runs=1, r_packages=PAPER_PACKAGES, bridged=True, peer=True,
    ),
    "glm, 1,000,000": Side("1m", lambda pair: whole_estimate(pair, "glm")),
    "glm, 100,000": Side("100k", lambda pair: whole_estimate(pair, "glm")),
    "nonprobsvy": Side("1m", partial(peer, "nonprobsvy"), r_packages=("nonprobsvy",), peer=True),
    "auto, 1,000,000": Side("1m", lambda pair: whole_estimate(pair, "auto"), runs=1),
    "auto, 100,000": Side("100k", lambda pair: whole_estimate(pair, "auto"), runs=1),
    "hal9001, bridge": Side(
        "scenario13",
        lambda pair: whole_estimate(pair, sd.r.HAL9001(max_degree=1, num_knots=10)),
        r_packages=("hal9001",), bridged=True, pinned=True,
    ),
    "hal9001, Rscript": Side(
        "scenario13",
        lambda pair: plain_r(pair, "hal9001", 10),
        r_packages=("hal9001",), pinned=True,
    ),
    "SuperLearner, bridge": Side(
        "scenario13", _r_fit, r_packages=PAPER_PACKAGES[:3], bridged=True, pinned=True
    ),
    "SuperLearner, Rscript": Side(
        "scenario13",
        lambda pair: plain_r(pair, "superlearner", 5),
        r_packages=PAPER_PACKAGES[:3], pinned=True,
    ),
    "auto, 17 shares": Side("shares", lambda pair: whole_table(pair, "auto")),
    "auto, 25 covariates": Side("covariates", lambda pair: whole_table(pair, "auto")),
    "auto, 51 states": Side("states", lambda pair: whole_table(pair, "auto")),
    "glm, crosstabs": Side("crosstabs", lambda pair: whole_table(pair, "glm")),
    "rake and svyby": Side(
        "crosstabs", partial(peer, "crosstabs"), runs=1, r_packages=("survey",), peer=True
    ),
    **{
        f"glm, {count} groups": Side(f"groups{count}", lambda pair: whole_table(pair, "glm"))
        for count in _data.GROUPS
    },
    "ten margins": Side("margins", lambda pair: whole_table(pair, "auto")),
    "rake": Side("margins", partial(peer, "rake"), runs=1, r_packages=("survey",), peer=True),
    **_by_cores("", _hal_fit, runs=7),
    **_by_cores(", later call", _later_hal_fit, runs=5),
    **_by_cores(", R", _r_fit, r_packages=PAPER_PACKAGES[:3], bridged=True),
    **_by_cores(", R, long", _hal9001_fit, runs=1, r_packages=("hal9001",), bridged=True),
}  # fmt: skip


if __name__ == "__main__":
    name, folder, output = sys.argv[1:]
    warnings.simplefilter("ignore", sd.SurvDMLWarning)
    side = SIDES[name]
    if side.pinned and sys.platform == "linux":
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    Path(output).write_text(json.dumps(side.work(_data.load(side.data, Path(folder)))))
