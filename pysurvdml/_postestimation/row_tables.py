"""The fits' values for single rows, as tables."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats
from pysurvdml._crossfit.nuisance import Nuisances
from pysurvdml._postestimation.fits import Fits, SeparateFits


def fitted_p(run: Nuisances, outcome: int) -> Floats:
    """p. With relative weights it is on their scale, so that 1/p is too."""
    scale = run.split.samples.scale
    return run.fits[outcome].p * (scale.factor if scale.unbounded else 1)


def reported_p(run: Nuisances, outcome: int) -> Floats:
    """p, divided on the panel's rows by any base weights, so that 1/p is the whole weight."""
    samples, p = run.split.samples, fitted_p(run, outcome)
    p[samples.n_a :] /= samples.weights_b
    return p


def prediction_table(fits: Fits) -> pd.DataFrame:
    if isinstance(fits, SeparateFits):
        return fits.stacked(lambda part: prediction_table(part.fits))
    pieces = [pd.DataFrame(columns) for run in fits.runs for columns in _predictions(fits, run)]
    table = pd.concat(pieces, ignore_index=True)
    if not fits.samples.reference.has_rows:
        return table[table["sample"] == "nonprob"].reset_index(drop=True)
    return table


def _predictions(fits: Fits, run: Nuisances) -> Iterator[dict[str, Any]]:
    samples, folds = run.split.samples, run.split.folds
    conditional = any(map(samples.is_conditional, samples.outcomes))
    for index, (outcome, fit) in enumerate(zip(samples.outcomes, run.fits, strict=True)):
        terms = fits.entries.terms[index]
        terms = terms if len(terms) == fit.m.shape[1] and _models_terms(fits) else [""]
        for (subgroup, label), (position, term) in product(
            enumerate(samples.domains.subgroup_labels), enumerate(terms)
        ):
            columns = {
                "sample": np.repeat(["reference", "nonprob"], [samples.n_a, samples.n_b]),
                "row": np.append(samples.rows_a, samples.rows_b),
                "outcome": outcome.name,
                "repeat": run.split.repeat,
                "fold": np.append(folds.fold_a, folds.fold_b).astype(np.int64),
                "m": fit.m[subgroup, position],
                "pi": reported_p(run, index),
                "bounded": run.floored | run.capped,
                "imputation": run.split.imputation,
            }
            if samples.subgroup_b is not None:
                columns["group"] = label
            if conditional:
                membership = fit.membership(subgroup)
                columns["membership"] = 1.0 if membership is None else membership
            yield columns | ({"term": term} if any(fits.entries.terms) else {})


def _models_terms(fits: Fits) -> bool:
    """Whether each term has an outcome model of its own.

    It has not in a regression whose regressors both samples have, which models the outcome itself.
    """
    return fits.samples.regressors is None or not fits.samples.regressors.shared


def pseudo_weights(fits: Fits, outcome: int) -> pd.Series:
    """What `Result.weights` returns. A row weighs nothing in an imputed copy that leaves it out."""
    if isinstance(fits, SeparateFits):
        tables = [
            part.in_whole(pseudo_weights(part.fits, index).reset_index())
            for part, index in fits.with_model(outcome)
        ]
        return pd.concat(tables).set_index("row")["weight"].sort_index()
    rows = np.concatenate([run.split.samples.rows_b for run in fits.runs])
    weights = [1 / reported_p(run, outcome)[run.split.samples.n_a :] for run in fits.runs]
    means = np.bincount(rows, np.concatenate(weights)) / len(fits.runs)
    used = np.flatnonzero(means)
    return pd.Series(means[used], index=pd.Index(used, name="row"), name="weight")
