"""One sample's column, reduced to its distinct values, so that later steps ignore its length."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats
from pysurvdml._base.labels import as_text, factorize

Kind = Literal["number", "date", "time", "category", "text", "empty", "nested"]

TIMES = frozenset({"date", "time"})  # A time is a duration, or a time of day.
MOST_LEVELS = 5000  # More distinct labels than this are ids or free text.
_PROBED_ROWS = 20_000


@dataclass(frozen=True)
class Profile:
    """`values` keep the column's own type. Free text has only some of them."""

    kind: Kind
    values: pd.Series
    shares: Floats  # Of each value, among the rows that have one.
    missing: float
    mean_only: bool = False  # The one value is a population's mean.
    respondents: float = np.inf  # Those with a value. A census has no sampling error.
    wording: str = ""  # The file's variable label.
    level_codes: dict[str, float] = field(default_factory=dict)  # The file's code for each label.
    yes_coded_zero: str | None = None  # The label that means yes, if the file coded it 0.

    @cached_property
    def numbers(self) -> Floats:
        """Each value as a number, or NaN."""
        if self.kind == "number":
            return self.values.to_numpy(dtype=float)
        if self.kind not in ("category", "text"):
            return np.full(len(self.values), np.nan)
        return _spelt_numbers(self.values)

    @property
    def is_numeric(self) -> bool:
        """Whether most rows hold or spell numbers."""
        return bool(self.shares[~np.isnan(self.numbers)].sum() > 0.5)

    @property
    def words(self) -> list[str]:
        """The values that spell no number."""
        return [as_text(value) for value in self.values[np.isnan(self.numbers)].head(MOST_LEVELS)]

    @cached_property
    def labels(self) -> list[str]:
        return [as_text(value) for value in self.values.head(MOST_LEVELS).tolist()]

    def examples(self) -> pd.Series:
        """Enough of the values to decide the column's type, with any that spell no number."""
        if len(self.values) <= MOST_LEVELS:
            return self.values
        words = np.flatnonzero(np.isnan(self.numbers))[:100]
        return self.values.iloc[np.union1d(np.arange(MOST_LEVELS), words)]


def profile(values: pd.Series, weights: Floats | None = None) -> Profile:
    """Count or weigh a column's values. Rows of zero weight are in no estimate, so are left out."""
    if weights is not None and not weights.all():
        values, weights = values[weights != 0], weights[weights != 0]
    try:
        found = _profile(values, weights)
        return replace(found, respondents=len(values) * (1 - found.missing))
    except (TypeError, NotImplementedError):  # Lists and tables cannot be hashed.
        return Profile("nested", values.head(1), np.ones(1), np.nan)


def mean_profile(mean: float) -> Profile:
    return Profile("number", pd.Series([float(mean)]), np.ones(1), 0.0, mean_only=True)


def quantiles(numbers: Floats, shares: Floats, probs: Iterable[float]) -> Floats:
    """Weighted quantiles of finite numbers."""
    order = np.argsort(numbers)
    reached = np.cumsum(shares[order])
    places = np.searchsorted(reached, reached[-1] * np.array(list(probs)))
    return numbers[order[np.minimum(places, len(order) - 1)]]


def _profile(values: pd.Series, weights: Floats | None) -> Profile:
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    plain = not declared and values.dtype.kind in "biufmM"
    if not plain and (free := _free_text(values, weights)):
        return free
    codes = (pd.factorize(values) if plain else factorize(values))[0] + 1  # 0 is missing.
    totals = np.bincount(codes, weights, minlength=1)
    rows = np.zeros(len(totals), int)
    rows[codes] = np.arange(len(codes))
    distinct, shares = values.iloc[rows[1:]].reset_index(drop=True), totals[1:] / totals[1:].sum()
    if declared:
        order = np.argsort(distinct.cat.codes.to_numpy())
        distinct, shares = distinct.iloc[order], shares[order]
    # Weights mark the reference, whose table of cells may well have one row for each level.
    seldom_repeats = (
        weights is None and not declared and len(distinct) > max(100, totals[1:].sum() / 2)
    )
    missing = float(totals[0] / totals.sum())
    return Profile(_kind(distinct, seldom_repeats), distinct, shares, missing)


def _kind(distinct: pd.Series, seldom_repeats: bool) -> Kind:
    if distinct.empty:
        return "empty"
    held = "categorical" if distinct.dtype == "category" else pd.api.types.infer_dtype(distinct)
    if distinct.dtype.kind == "M" or held.startswith(("date", "period")):
        return "date"
    if distinct.dtype.kind == "m" or held.startswith("time"):
        return "time"
    if held in ("integer", "floating", "mixed-integer-float", "boolean", "decimal"):
        return "number"
    return "text" if seldom_repeats or len(distinct) > MOST_LEVELS else "category"


def _free_text(values: pd.Series, weights: Floats | None) -> Profile | None:
    """Spare a long column of ids or comments the count, if some of its rows give it away."""
    if len(values) <= _PROBED_ROWS:
        return None
    seen = values.iloc[:: len(values) // _PROBED_ROWS].dropna().drop_duplicates()
    if len(seen) <= MOST_LEVELS or pd.api.types.infer_dtype(seen) != "string":
        return None
    if np.isnan(_spelt_numbers(seen.head(200))).mean() < 0.5:
        return None
    blank = (values.isna() | values.str.strip().eq("")).to_numpy(dtype=bool, na_value=True)
    missing = float(np.average(blank, weights=weights))
    return Profile("text", seen, np.full(len(seen), 1 / len(seen)), missing)


def _spelt_numbers(values: pd.Series) -> Floats:
    numbers = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(numbers), numbers, np.nan)
