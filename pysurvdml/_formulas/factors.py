"""R's functions that make categories."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats
from pysurvdml._base.labels import as_text
from pysurvdml._base.wording import option
from pysurvdml._columns.columns import in_sorted_order, order_is_disputed
from pysurvdml._formulas.operators import find_levels
from pysurvdml._formulas.values import (
    Logical,
    Refusal,
    categories,
    coded,
    constants,
    flag,
    is_column,
    is_na,
    label_of,
    logical,
    number_list,
    numbers,
    shown,
    truth,
    used_levels,
    whole_number,
)

_MOST_INTERVALS = 10_000
_NA = logical(np.nan)


def factor(
    x: Any,
    levels: Any = None,
    labels: Any = None,
    exclude: Any = _NA,
    ordered: Any = None,
    *,
    ref: Any = None,
) -> pd.Categorical:
    values = categories(x, "factor")
    is_ordered = values.ordered if ordered is None else flag(ordered, "ordered=")
    own, excluded = list(values.categories), constants(exclude, "exclude=")
    if levels is None:
        if is_ordered and order_is_disputed(values):
            raise Refusal("the samples do not agree on one order of the levels; give levels=")
        wanted: list[Any] = used_levels(values)
        if (values.codes < 0).any():
            wanted.append(_NA)  # It becomes a level only if exclude= does not name it.
    else:
        wanted = constants(levels, "levels=")
    found = find_levels(wanted, own)
    names = [label_of(level) for level in wanted]
    allowed_repeats = 1 if "NA" in own else 0  # The label "NA" may stand beside a missing value.
    matched = found[found >= 0]
    if len(names) - len(set(names)) > allowed_repeats or len(set(matched)) < len(matched):
        raise Refusal("levels= lists a level twice")
    dropped = find_levels(excluded, own)
    listed = {own[at] for at in {*found, *dropped} - {-1}}
    if left_out := [level for level in used_levels(values) if level not in listed]:
        raise Refusal(
            f"levels= leaves out {shown(left_out)}; list them, or name them in exclude= to make "
            "them missing"
        )
    unwanted = {(is_na(item), label_of(item)) for item in excluded}
    # Each old level's new position. The last entry serves missing values, whose code is -1.
    recode, kept = np.full(len(own) + 1, -1), list[str]()
    for level, name, at in zip(wanted, names, found, strict=True):
        if (is_na(level), name) not in unwanted and (at < 0 or at not in dropped):
            if at >= 0 or is_na(level):
                recode[at] = len(kept)
            kept.append(name)
    result = coded(recode[values.codes], _labels(labels, kept), ordered=is_ordered)
    if levels is None and order_is_disputed(values):
        result = result.rename_categories(result.categories.rename(values.categories.name))
    return result if ref is None else relevel(result, ref)


def _labels(labels: Any, levels: list[str]) -> list[str]:
    if labels is None:
        return levels
    items = constants(labels, "labels=")
    if any(map(is_na, items)):
        raise Refusal("labels= cannot hold NA; name the level in exclude= to make it missing")
    names = [label_of(label) for label in items]
    if len(names) == len(levels):
        return names
    if len(names) == 1:
        return [f"{names[0]}{number + 1}" for number in range(len(levels))]
    raise Refusal(f"labels= needs one label for each of the levels {shown(levels, 12)}")


def as_factor(x: Any, levels: Any = None, ref: Any = None) -> pd.Categorical:
    """Unlike `factor`, it keeps the levels that no row has."""
    values = categories(x, "as.factor") if levels is None else factor(x, levels)
    return values if ref is None else relevel(values, ref)


def ordered(x: Any, levels: Any = None, labels: Any = None, exclude: Any = _NA) -> pd.Categorical:
    return factor(x, levels, labels, exclude, ordered=True)


def as_character(x: Any) -> Any:
    if not is_column(x):
        return [item if is_na(item) else label_of(item) for item in constants(x, "x=")]
    values = in_sorted_order(categories(x, "as.character"))
    return coded(values.codes, values.categories)


def relevel(x: Any, ref: Any) -> pd.Categorical:
    values = categories(x, "relevel")
    levels, chosen = list(values.categories), constants(ref, "ref=")
    if len(chosen) != 1:
        raise Refusal("ref= takes one level")
    first = find_levels(chosen, levels)[0]
    # In R a number is a position. R has no relevel() of numbers, where it can only be a value.
    if isinstance(x, pd.Categorical) and not isinstance(chosen[0], str | Logical):
        position = float(chosen[0]) - 1
        first = int(position) if position in range(len(levels)) else first
    if first < 0:
        raise Refusal(f"no row has {shown(map(label_of, chosen))}; the levels are {shown(levels)}")
    order = [first, *(at for at in range(len(levels)) if at != first)]
    return coded(np.append(np.argsort(order), -1)[values.codes], values.categories[order])


def level_numbers(values: Any) -> Floats:
    """A factor's level numbers, from 1."""
    if not isinstance(values, pd.Categorical):
        return values
    if order_is_disputed(values):
        raise Refusal("the samples do not agree on one order of the levels; give levels=")
    return np.where(values.codes < 0, np.nan, values.codes + 1.0)


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    chosen = truth(test)
    if not chosen.ndim:
        if is_column(yes) or is_column(no):
            raise Refusal("the test of ifelse() names no column")
        return _NA if np.isnan(chosen) else yes if chosen else no
    if not any(isinstance(side, str | pd.Categorical) for side in (yes, no)):
        picked = np.where(chosen == 1, numbers(yes), np.where(chosen == 0, numbers(no), np.nan))
        return logical(picked) if isinstance(yes, Logical) and isinstance(no, Logical) else picked
    first, second = map(_branch, (yes, no))
    later = np.where(second.codes < 0, -1, second.codes.astype(int) + len(first.categories))
    codes = np.where(chosen == 1, first.codes, np.where(chosen == 0, later, -1))
    result = coded(codes, [*first.categories, *second.categories])
    for side in (first, second):
        if side.ordered or not side.categories.equals(in_sorted_order(side).categories):
            rest = result.categories[~result.categories.isin(side.categories)]
            return result.reorder_categories(pd.Index([*side.categories, *rest], dtype=object))
    return in_sorted_order(result)


def _branch(side: Any) -> pd.Categorical:
    if is_column(side):
        return categories(side, "ifelse")
    if not isinstance(side, str):
        numbers(side)  # Refuses a vector.
    return coded([-1], []) if is_na(side) else coded([0], [label_of(side)])


def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: Any = False,
    right: Any = True,
    dig_lab: Any = 3,
    ordered_result: Any = False,
) -> Any:
    if not is_column(x):
        raise Refusal("cut() needs a column")
    values = numbers(x)
    edges = _edges(values, breaks)
    to_right, closed = flag(right, "right="), flag(include_lowest, "include.lowest=")
    codes = np.searchsorted(edges, values, side="left" if to_right else "right") - 1
    if closed:
        codes[values == edges[0 if to_right else -1]] = 0 if to_right else len(edges) - 2
    outside = (codes < 0) | (codes >= len(edges) - 1)
    if (stray := outside & ~np.isnan(values)).any():
        strays = ", ".join(map(as_text, np.unique(values[stray])[:5]))
        raise Refusal(
            f"the breaks leave out values such as {strays}; widen them (-Inf and Inf serve), set "
            f"include.lowest = TRUE, or exclude those rows with {option('subset')}"
        )
    if isinstance(labels, Logical) and labels.ndim == 0 and float(labels) == 0:
        return np.where(outside, np.nan, codes + 1.0)
    names = _intervals(edges, whole_number(dig_lab, "dig.lab=", 1, 22), to_right, closed)
    if labels is not None and len(constants(labels, "labels=")) != len(names):
        raise Refusal(f"labels= needs one label for each of the intervals {shown(names, 12)}")
    is_ordered = flag(ordered_result, "ordered_result=")
    return coded(np.where(outside, -1, codes), _labels(labels, names), ordered=is_ordered)


def _edges(values: Floats, breaks: Any) -> Floats:
    edges = np.sort(number_list(breaks, "breaks="))
    if len(edges) < 2:
        count = whole_number(breaks, "breaks=, as a count of intervals,", 2, _MOST_INTERVALS)
        known = values[~np.isnan(values)]
        if not len(known) or not np.isfinite(np.ptp(known)):
            raise Refusal("a count of intervals needs finite values; give the break points")
        low, high = known.min(), known.max()
        margin = (high - low or abs(low) or 1) / 1000
        edges = np.linspace(
            *((low, high) if high > low else (low - margin, high + margin)), count + 1
        )
        edges[[0, -1]] = low - margin, high + margin
    if not (edges[1:] > edges[:-1]).all():
        raise Refusal("breaks= lists a break twice")
    return edges


def _intervals(edges: Floats, digits: int, to_right: bool, closed: bool) -> list[str]:
    """R's labels, with as many more digits as tell the breaks apart."""
    infinity = " Inf" if edges[0] == -np.inf else "Inf"  # R pads it to the width of -Inf.
    for precision in range(digits, max(12, digits) + 1):
        ends = [
            {np.inf: infinity, -np.inf: "-Inf"}.get(edge, f"{edge + 0.0:.{precision}g}")
            for edge in edges.tolist()
        ]
        if all(a != b for a, b in pairwise(ends)):
            names = [f"({a},{b}]" if to_right else f"[{a},{b})" for a, b in pairwise(ends)]
            if closed:
                at = 0 if to_right else -1
                names[at] = f"[{names[at][1:-1]}]"
            return names
    return [f"Range_{number}" for number in range(1, len(edges))]
