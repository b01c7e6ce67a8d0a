"""References that were not sampled, and telling a table of cells from a survey."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._designs.design_variance import SumOfSquares
from pysurvdml._designs.layout import Layout, build_layout, nest
from pysurvdml._designs.margin_input import COUNT_NAMES

_MOST_LEVELS_ALONE = 60  # More unique labels than this, in a table's only column, are ids.
_MANY_REPEATS = 20  # If a sample should have this many pairs of equal rows, it will have some.


class CensusVariance(SumOfSquares):
    """Totals of the whole population have no sampling variance."""

    df = np.inf
    description = "none, as the reference is the whole population"

    def within(self, rows: Ints, domain: Ints | None = None) -> Self:
        return self

    def deviations(self, z: Floats, denominators: Floats | None) -> Iterator[Floats]:
        return iter(())


def census_layout(counts: Floats) -> Layout:
    """One row for each cell, all of them enumerated."""
    population = (np.full(len(counts), float(len(counts))),)
    return replace(build_layout(counts, None, [], None), population=population, census=True)


def looks_like_cells(frame: pd.DataFrame, weight_name: str, weights: Floats) -> bool:
    """Whether a supposed survey is a census table.

    In a table no two rows are alike. In a sample with a few categorical columns, many would be.
    """
    size = len(frame)
    named_as_counts = not set(re.split(r"[\W_]+", weight_name.casefold())).isdisjoint(COUNT_NAMES)
    if np.ptp(weights) == 0:
        return False
    cell: Ints = np.zeros(size, dtype=np.intp)
    levels, has_text = [], False
    pairs_alike = size * (size - 1) / 2  # As expected in a sample, were the columns independent.
    for name, values in frame.items():
        if name == weight_name:
            continue
        try:
            codes = pd.factorize(values, use_na_sentinel=False)[0]
        except (TypeError, NotImplementedError):  # Lists and the like.
            return False
        tally, numeric = np.bincount(codes), pd.api.types.is_numeric_dtype(values)
        if len(tally) == 1 or (named_as_counts and numeric and len(tally) > max(size / 2, 3)):
            continue  # A constant, or a figure for each cell.
        levels.append(len(tally))
        pairs_alike *= np.sum((tally / size) ** 2)
        if pairs_alike < 0.2:  # A sample's rows would all differ too.
            return False
        cell, has_text = nest(cell, codes), has_text or not numeric
    if not levels or cell.max() + 1 < size:
        return False
    if len(levels) == 1:
        return named_as_counts or (has_text and size <= _MOST_LEVELS_ALONE)
    if max(levels) > size / 2:
        return False
    fills_its_grid = size >= 0.6 * np.prod(levels, dtype=float)
    crowded = named_as_counts or (pairs_alike > size / 20 and not (weights % 1).any())
    return bool(fills_its_grid or (crowded and pairs_alike >= _MANY_REPEATS))
