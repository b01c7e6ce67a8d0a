"""The fits' values for single rows, as tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats
from pysurvdml._crossfit.nuisance import Nuisances


def reported_p(run: Nuisances, outcome: int) -> Floats:
    """p. With relative weights it is on their scale, so that 1/p sums to about what they do."""
    scale = run.split.samples.scale
    return run.p[outcome] * (scale.factor if scale.unbounded else 1)


def prediction_table(runs: Sequence[Nuisances]) -> pd.DataFrame:
    pieces = []
    for run in runs:
        samples, folds = run.split.samples, run.split.folds
        for index, outcome in enumerate(samples.outcomes):
            columns = {
                "sample": np.repeat(["reference", "nonprob"], [samples.n_a, samples.n_b]),
                "row": np.append(samples.rows_a, samples.rows_b),
                "outcome": outcome.name,
                "repeat": run.split.repeat,
                "fold": np.append(folds.fold_a, folds.fold_b).astype(np.int64),
                "m": run.m[index],
                "pi": reported_p(run, index),
                "bounded": run.floored | run.capped,
                "imputation": run.split.imputation,
            }
            pieces.append(pd.DataFrame(columns))
    return pd.concat(pieces, ignore_index=True)


def pseudo_weights(runs: Sequence[Nuisances], outcome: int) -> pd.Series:
    """A row that an imputed copy puts outside the domain weighs nothing in that copy."""
    rows = np.concatenate([run.split.samples.rows_b for run in runs])
    weights = [1 / reported_p(run, outcome)[run.split.samples.n_a :] for run in runs]
    means = np.bincount(rows, np.concatenate(weights)) / len(runs)
    used = np.flatnonzero(means)
    return pd.Series(means[used], index=pd.Index(used, name="row"), name="weight")
