"""Multiple imputation, with a model of its own for each sample."""

from dataclasses import dataclass, replace
from functools import partial

import joblib
import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._base.errors import DataError
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import NONPROB, REFERENCE, Remarks, counted, listing
from pysurvdml._base.seeds import Purpose, derive_seed
from pysurvdml._base.stable_ids import stable_id
from pysurvdml._base.wording import option
from pysurvdml._columns.columns import Column, in_sorted_order, is_missing
from pysurvdml._columns.frames import column
from pysurvdml._designs.layout import Layout
from pysurvdml._preparation.missing import find_gaps, gaps_by_column
from pysurvdml._preparation.options import Imputer, Options
from pysurvdml._preparation.references import Reference
from pysurvdml._preparation.specification import columns_of
from pysurvdml._preparation.stacked import Stacked
from pysurvdml._running.jobs import Fitted, Runner

_MOST_STRATA = 50  # More would swamp an imputation model.


@dataclass(frozen=True)
class _Problem:
    """What one sample's imputation model sees."""

    sample: str
    rows: Mask
    frame: pd.DataFrame
    incomplete: list[str]
    also: list[str]  # Its predictors besides the covariates, for the note.


def impute(
    stacked: Stacked,
    options: Options,
    imputer: Imputer,
    reference: Reference,
    seed: int,
    run: Runner,
    remarks: Remarks,
) -> list[Stacked]:
    """Completed copies of the data. Missing values that a formula itself fills in stay."""
    with_banners = replace(stacked, spec=replace(stacked.spec, by=stacked.spec.breakdowns))
    missing = gaps_by_column(find_gaps(with_banners, options))
    if made := [name for name in missing if name not in stacked.columns]:
        raise DataError(
            f"{made[0]} is missing where its columns are not, so imputing them cannot complete it. "
            f"Make it a column first, or use {option('missing', 'drop')} or "
            f"{option('missing_outcomes', 'exclude')}."
        )
    problems, jobs = {}, {}
    for position, (sample, rows) in enumerate(stacked.samples.items()):
        if incomplete := [name for name, where in missing.items() if where[rows].any()]:
            problem = _pose(stacked, reference.layout, sample, incomplete)
            content = joblib.hash(pd.util.hash_pandas_object(problem.frame).to_numpy())
            key = f"imputed-{position}-{content}"
            problems[key] = problem
            jobs[key] = partial(
                _job, imputer, problem, derive_seed(seed, Purpose.IMPUTATION, position)
            )
    if not problems:
        remarks.note("No value is missing, so nothing was imputed.", topic=Topic.MISSING)
        return [stacked]
    done = run(jobs, "Imputing")
    copies = [dict(stacked.columns) for _ in next(iter(done.values())).predictions]
    for key, problem in problems.items():
        for columns, values in zip(copies, done[key].predictions, strict=True):
            for name, filled in zip(problem.incomplete, values, strict=True):
                columns[name] = _fill(columns[name], problem.rows, missing[name], filled)
        for message in done[key].warnings:
            remarks.warn(f"Imputing the {problem.sample}: {message}", topic=Topic.MISSING)
        predictors = " and ".join(["the covariates", *problem.also])
        remarks.note(
            f"Imputed {counted(len(copies), 'time')} in the {problem.sample}: "
            f"{listing(problem.incomplete, 20)}, from {predictors}.",
            topic=Topic.MISSING,
        )
    return [replace(stacked, columns=columns) for columns in copies]


def completed_panel(panel: pd.DataFrame, before: Stacked, after: Stacked) -> pd.DataFrame:
    """The user's frame with one copy's imputed values, each spelt as its column spells it."""
    if after is before:
        return panel
    panel, rows = panel.copy(deep=False), ~before.in_reference
    for name, values in after.columns.items():
        was_missing, values = is_missing(before.columns[name][rows]), values[rows]
        imputed = was_missing & ~is_missing(values)
        if not imputed.any():
            continue
        own, codes = column(panel, name, NONPROB), pd.factorize(values)[0]
        # For each value, a row that was observed to have it; -1 where there is none.
        donor_of = np.full(codes.max() + 1, -1)
        donor_of[codes[~was_missing]] = np.flatnonzero(~was_missing)
        donors = np.where(imputed, donor_of[codes], np.arange(len(codes)))
        panel[own.name] = own.array.take(donors) if donors.min() >= 0 else values
    return panel


def _pose(stacked: Stacked, layout: Layout, sample: str, incomplete: list[str]) -> _Problem:
    spec, in_sample = stacked.spec, stacked.samples[sample]
    # Whether a row is in the subset can only be learnt from rows on both sides of it.
    membership_unknown = np.isnan(stacked.inside[in_sample]).any()
    rows = in_sample & (stacked.counts if membership_unknown else stacked.inside != 0)
    own = columns_of(spec.expressions) if sample == NONPROB else []
    columns: dict[str, Column] = {}
    for name in dict.fromkeys(spec.shared_columns + own):
        values = stacked.columns[name][rows]
        if is_missing(values).all():
            if name in incomplete:
                raise DataError(f"{name!r} has no value in the {sample}, so it cannot be imputed.")
            continue
        if isinstance(values, pd.Categorical):
            values = _as_factor(np.where(is_missing(values), np.nan, in_sorted_order(values).codes))
        elif name in spec.factor_columns:
            values = _as_factor(values)
        if name in incomplete or pd.Series(values).nunique() > 1:
            columns[name] = values
    # The estimates are weighted, so the imputation model must see the weights too (Reiter,
    # Raghunathan and Kinney, Survey Methodology 2006).
    if sample == REFERENCE:
        design = _design_predictors(layout, rows[in_sample])
        also = [f"the design's {name}" for name in design]
    else:
        design = _weights_as_predictor("base weights", stacked.base_weights, rows[in_sample])
        also = ["the outcome", *(f"its {name}" for name in design)]
    for name, values in design.items():
        columns[f"({name})" + "'" * (f"({name})" in columns)] = values
    return _Problem(sample, rows, pd.DataFrame(columns), incomplete, also)


def _as_factor(codes: Floats) -> pd.Categorical:
    """Categories whose labels spell the numbers, so that imputed values read back as numbers."""
    return pd.Categorical(codes).rename_categories(lambda code: repr(float(code)))


def _design_predictors(layout: Layout, rows: Mask) -> dict[str, Column]:
    predictors = _weights_as_predictor("weights", layout.weights, rows)
    if 1 < len(np.unique(layout.stratum[rows])) <= _MOST_STRATA:
        predictors["strata"] = _as_factor(layout.stratum[rows].astype(float))
    return predictors


def _weights_as_predictor(name: str, weights: Floats | None, rows: Mask) -> dict[str, Column]:
    """Their logarithm, unless they are all alike."""
    if weights is None or np.ptp(weights[rows]) == 0:
        return {}
    return {name: np.log(weights[rows])}


def _job(imputer: Imputer, problem: _Problem, seed: int) -> partial[Fitted]:
    return partial(_complete, imputer, problem.frame, problem.incomplete, seed)


@stable_id("_complete")
def _complete(imputer: Imputer, frame: pd.DataFrame, incomplete: list[str], seed: int) -> Fitted:
    """Copies by columns by rows: numbers, or a category's codes."""
    copies = imputer._impute(frame, seed)
    return Fitted(np.array([copy[incomplete].to_numpy(object).T for copy in copies], dtype=float))


def _fill(column: Column, rows: Mask, missing: Mask, values: Floats) -> Column:
    """`values` belong to `rows`, and go into those of them that are `missing`."""
    filled, values = column.copy(), values[missing[rows]]
    if isinstance(column, pd.Categorical):
        values = in_sorted_order(column).categories[values.astype(int)]
    filled[rows & missing] = values
    return filled
