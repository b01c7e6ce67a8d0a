"""How closely the nonprobability sample matches the reference sample on each covariate.

For a mean, or a level's share, the standardised difference is

    (the panel's figure - the reference's) / the reference's weighted standard deviation.

Where the reference does not vary, the panel's standard deviation takes its place.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._columns.columns import Column, as_categories, is_missing
from pysurvdml._crossfit.nuisance import Nuisances
from pysurvdml._postestimation.fits import Fits, SeparateFits
from pysurvdml._preparation.model_matrix import MISSING_LEVEL, with_missing_level

_MEANS = ["unadjusted", "adjusted", "reference"]
_COUNTS = ["rows_nonprob", "rows_reference"]
_MEAN = ""  # The level of a number's row. No category has a blank label.


def balance_table(fits: Fits, outcome: int) -> pd.DataFrame:
    """What `Result.balance` returns: the mean over repeats and imputed copies."""
    if isinstance(fits, SeparateFits):
        tables = [
            part.in_whole(balance_table(part.fits, i)) for part, i in fits.with_model(outcome)
        ]
        return pd.concat(tables, ignore_index=True)
    runs = fits.runs
    pieces = [piece for run in runs for piece in _pieces(run, outcome)]
    differences = ["std_diff_unadjusted", "std_diff_adjusted"]
    if not pieces:
        return pd.DataFrame(columns=["covariate", "level", *_MEANS, *differences, *_COUNTS])
    # A level that one imputed copy lacks has a share of zero there.
    by_level = pd.concat(pieces).groupby(["covariate", "level"], sort=False)
    table = by_level.sum(min_count=1) / len(runs)
    variance = table["variance_reference"].where(lambda v: v > 0, table["variance_nonprob"])
    std_deviation = np.sqrt(variance)
    for name, column in zip(differences, _MEANS, strict=False):
        difference = table[column] - table["reference"]
        table[name] = difference / std_deviation.where(std_deviation > 0)
        table.loc[(std_deviation == 0) & np.isclose(table[column], table["reference"]), name] = 0.0
    table[_COUNTS] = table[_COUNTS].round().astype(int)
    covariates = list(runs[0].split.samples.covariates)
    return table.loc[covariates, [*_MEANS, *differences, *_COUNTS]].reset_index()


def _pieces(run: Nuisances, outcome: int) -> Iterator[pd.DataFrame]:
    samples = run.split.samples
    factors = {name for variable in samples.spec.variables for name in variable.factor_columns}
    for name, (column, weights_a) in samples.covariates.items():
        weights, n_a = np.append(weights_a, run.inverse_p(outcome)), len(weights_a)
        unadjusted_weights = np.append(weights_a, samples.weights_b)
        values: Column = as_categories(column) if name in factors else column
        if isinstance(values, pd.Categorical):
            values = with_missing_level(values).remove_unused_categories()
            parts = [
                _shares(values.codes, list(values.categories), unadjusted_weights, weights, n_a)
            ]
        else:
            parts = [_means(values, unadjusted_weights, weights, n_a)]
            if (missing := is_missing(values)).any():
                shares = _shares(
                    missing.astype(int), [_MEAN, MISSING_LEVEL], unadjusted_weights, weights, n_a
                )
                parts.append(shares[1:])  # The share that is missing.
        census = {"rows_reference": 0} if samples.layout.census else {}  # It has no respondents.
        yield from (part.assign(covariate=name, **census) for part in parts)


def _shares(
    codes: Ints, levels: list[str], unadjusted_weights: Floats, weights: Floats, n_a: int
) -> pd.DataFrame:
    def count(rows: slice, by: Floats | None = None) -> np.ndarray:
        return np.bincount(codes[rows], None if by is None else by[rows], len(levels))

    a, b = slice(n_a), slice(n_a, None)
    unadjusted, adjusted, reference = (
        totals / totals.sum()
        for totals in (count(b, unadjusted_weights), count(b, weights), count(a, weights))
    )
    return pd.DataFrame(
        {
            "level": levels,
            "unadjusted": unadjusted,
            "adjusted": adjusted,
            "reference": reference,
            "variance_nonprob": unadjusted * (1 - unadjusted),
            "variance_reference": reference * (1 - reference),
            "rows_nonprob": count(b),
            "rows_reference": count(a),
        }
    )


def _means(values: Floats, unadjusted_weights: Floats, weights: Floats, n_a: int) -> pd.DataFrame:
    """Over the rows that have a value."""
    known, in_a = ~np.isnan(values), np.arange(len(values)) < n_a
    a, b = known & in_a, known & ~in_a
    row: dict[str, object] = {"level": _MEAN, "rows_nonprob": b.sum(), "rows_reference": a.sum()}
    row["unadjusted"], row["variance_nonprob"] = _moments(values[b], unadjusted_weights[b])
    row["adjusted"], _ = _moments(values[b], weights[b])
    row["reference"], row["variance_reference"] = _moments(values[a], weights[a])
    return pd.DataFrame([row])


def _moments(values: Floats, weights: Floats) -> tuple[float, float]:
    if not len(values):
        return np.nan, np.nan
    if np.ptp(values) == 0:
        return float(values[0]), 0.0
    mean = float(np.average(values, weights=weights))
    return mean, float(np.average((values - mean) ** 2, weights=weights))
