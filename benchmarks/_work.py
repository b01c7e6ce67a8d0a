"""The work that is timed. On both sides, loading packages and data stays off the clock."""

import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pysurvdml as sd
from benchmarks._clock import Figures, measuring
from benchmarks._data import Pair
from pysurvdml._base.arrays import Floats
from pysurvdml.learners._base import Learner, Model, Task, inner_folds

Fit = tuple[Task, Floats]  # A training set, and the rows to predict.


def whole_estimate(pair: Pair, learner: Any, **options: Any) -> Figures:
    """One call of `estimate`, with the making of its design."""
    _load(learner)
    with measuring() as figures:
        result = pair.estimate(learner, **options)
    return figures | _accuracy(pair, result) | _headline(result)


def whole_table(pair: Pair, learner: str) -> Figures:
    """One call of `estimate`, and its tidy table. The estimate is the table's first."""
    _load(learner)
    with measuring() as figures:
        table = pair.estimate(learner).tidy()
    return figures | table.iloc[0][["estimate", "std_error"]].astype(float).to_dict()


def first_fold(pair: Pair, learner: Learner) -> Figures:
    """Both nuisance fits of the first fold. The estimate is from that fold's rows alone."""
    _load(learner)
    fits = _training_sets(pair)
    first = fits[:: len(fits) // 2]
    with measuring() as figures:
        found = {task.seed: learner._train(task).predict(rows) for task, rows in first}
    result = _estimate_from(pair, lambda task, rows: found.get(task.seed, _flat(task, rows)))
    return figures | _accuracy(pair, result, fold=0)


def plain_r(pair: Pair, engine: str, folds: int) -> Figures:
    """The ten fits of one estimate, written by hand in Rscript."""
    fits = _training_sets(pair)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for number, (task, rows) in enumerate(fits, 1):
            frame = pd.DataFrame(task.x, columns=list(task.names)).assign(
                y=task.y, weight=task.weights, id=pd.factorize(task.groups)[0] + 1, seed=task.seed
            )
            if task.kind == "selection":  # The bridge deals these inner folds itself.
                frame["fold"] = inner_folds(task, folds) + 1
            _write_columns(frame, folder / f"train{number}")
            _write_columns(pd.DataFrame(rows, columns=list(task.names)), folder / f"new{number}")
        figures = _rscript(engine, folder)
        found = {task.seed: np.fromfile(folder / f"pred{n}") for n, (task, _) in enumerate(fits, 1)}

    def answer(task: Task, rows: Floats) -> Floats:
        mean = found[task.seed]
        return mean / np.maximum(1 - mean, 1e-12) if task.kind == "selection" else mean

    return figures | _headline(_estimate_from(pair, answer))


def peer(work: str, pair: Pair) -> Figures:
    """One of the analyses in peers.R, with the making of its design."""
    survey = pair.survey.drop(columns="variable", errors="ignore")  # Margins are in their order.
    with tempfile.TemporaryDirectory() as scratch:
        _write_columns(pair.panel, Path(scratch, "panel"))
        _write_columns(survey, Path(scratch, "survey"))
        return _rscript(work, Path(scratch))


def _load(learner: Any) -> None:
    """Import what the learner needs, and start R for an R learner."""
    _ = sd.estimate, sd.Design
    if isinstance(learner, Learner):
        learner._check("selection")
    if learner == "auto" or type(learner).__name__ == "Stack":
        import xgboost  # noqa: F401


def _headline(result: sd.Result) -> Figures:
    return {"estimate": float(result.estimate), "std_error": float(result.std_error)}


def _accuracy(pair: Pair, result: sd.Result, fold: int | None = None) -> Figures:
    """dr2, the outcome's held-out squared error, and the balanced log loss of selection."""
    table = result.predictions()
    table = table if fold is None else table[table["fold"] == fold]
    a, b = table[table["sample"] == "reference"], table[table["sample"] == "nonprob"]
    weight = pair.survey["weight"].to_numpy()[a["row"]]
    residual = pair.panel["y"].to_numpy()[b["row"]] - b["m"]
    fraction = len(b) / weight.sum()
    log_loss = np.average(np.log1p(a["pi"] / fraction), weights=weight)
    return {
        "estimate": float((weight @ a["m"] + (residual / b["pi"]).sum()) / weight.sum()),
        "outcome_loss": float(np.mean(residual**2)),
        "selection_loss": float(log_loss + np.log1p(fraction / b["pi"]).mean()) / 2,
    }


@dataclass(frozen=True)
class _Answer:
    task: Task
    answer: Callable[[Task, Floats], Floats]
    members: list[dict[str, Any]] = field(default_factory=list)

    def predict(self, x: Floats) -> Floats:
        return self.answer(self.task, x)


def _estimate_from(pair: Pair, answer: Callable[[Task, Floats], Floats]) -> sd.Result:
    """Run the pipeline on predictions that were made elsewhere."""

    class Given(Learner):
        def _train(self, task: Task) -> Model:
            return _Answer(task, answer)

    return pair.estimate(Given())


def _flat(task: Task, rows: Floats) -> Floats:
    return np.full(len(rows), 1.0 if task.kind == "selection" else task.y.mean())


def _training_sets(pair: Pair) -> list[Fit]:
    """What the pipeline hands to a learner: each fold's selection fit, then each outcome fit."""
    fits = []

    def record(task: Task, rows: Floats) -> Floats:
        fits.append((task, rows))
        return _flat(task, rows)

    _estimate_from(pair, record)
    return sorted(fits, key=lambda fit: fit[0].kind != "selection")


def _write_columns(frame: pd.DataFrame, folder: Path) -> None:
    """Raw doubles, which R reads exactly and with no parser to raise its peak memory."""
    folder.mkdir()
    for name, column in frame.items():
        column.to_numpy(float).tofile(folder / str(name))


def _rscript(work: str, folder: Path) -> Figures:
    script = Path(__file__).with_name("peers.R")
    subprocess.run(["Rscript", script, work], cwd=folder, check=True)
    return pd.read_csv(folder / "figures.csv").iloc[0].astype(float).to_dict()
