"""The subpopulations that get an estimate."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Ints, Mask
from pysurvdml._base.errors import DataError, FormulaError
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import NONPROB, Remarks, counted, listing
from pysurvdml._base.wording import method, option
from pysurvdml._columns.columns import Column, as_categories, in_sorted_order, is_missing
from pysurvdml._designs.layout import first_rows, nest
from pysurvdml._formulas.expressions import Expression
from pysurvdml._preparation.model_matrix import with_missing_level
from pysurvdml._preparation.options import Options
from pysurvdml._preparation.specification import Specification, columns_of
from pysurvdml._preparation.stacked import Stacked

WHOLE = "all"
_MOST_DOMAINS = 200


@dataclass(frozen=True)
class Domains:
    """A domain is a reference domain, which both samples can identify, or a subgroup within one.

    Only the panel can tell the subgroups apart.
    """

    labels: tuple[str, ...]
    reference_domain: Ints  # Of each domain.
    subgroup: Ints  # Of each domain; 0 where there are no subgroups.
    estimable: Mask
    declared_order: tuple[int, ...]  # The domains, in the order that their columns declare.
    codes: Ints  # Each stacked row's reference domain; -1 for none.
    subgroup_codes: Ints | None  # Likewise its subgroup.
    subgroup_labels: tuple[str, ...]

    @property
    def estimable_rows(self) -> Mask:
        is_estimable = np.zeros(self.reference_domain.max() + 2, dtype=bool)  # The last is for -1.
        is_estimable[self.reference_domain[self.estimable]] = True
        return is_estimable[self.codes]


@dataclass(frozen=True)
class _Level:
    """One value of one by= variable, with its place in the sorted and in the declared order."""

    label: str
    rank: int
    declared: int


_Crossing = tuple[list[tuple[_Level, ...]], Ints]  # The combinations that occur, and each row's.


def find_domains(stacked: Stacked, usable: Mask, options: Options, remarks: Remarks) -> Domains:
    """Rows dropped for a missing covariate keep their domain, for `hajek` and for totals."""
    spec, inside = stacked.spec, stacked.inside == 1
    members = usable & (stacked.inside_own == 1)
    _require_rows(stacked, inside, usable, members)
    # A usable row can lack a level only under missing='category'.
    shared_levels, codes = _cross(spec.shared_by, stacked, inside, may_lack=usable)
    subgroups, subgroup_codes = _cross(
        spec.own_by, stacked, members, members & (not options.excludes)
    )
    if outside := int((members & (subgroup_codes < 0)).sum()):
        nowhere = "the total but to no level of that banner" if spec.banner_name else "no domain"
        remarks.note(
            f"{listing(columns_of(spec.own_by))} has no answer in {counted(outside, 'row')} of the "
            f"{NONPROB}, which belong to {nowhere}.",
            topic=Topic.DOMAINS,
        )
    _require_few(len(shared_levels) * len(subgroups), spec)
    pairs = list(product(range(len(shared_levels)), range(len(subgroups))))
    levels = {
        pair: _in_users_order(spec, shared_levels[pair[0]], subgroups[pair[1]]) for pair in pairs
    }
    pairs.sort(key=lambda pair: [level.rank for level in levels[pair]])
    labels = tuple(_domain_label(levels[pair], spec) for pair in pairs)
    reference_domain, subgroup = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
    in_a, in_b = usable & stacked.in_reference, subgroup_codes >= 0
    reached = (
        np.isin(reference_domain, codes[in_a]),
        np.isin(
            reference_domain * len(subgroups) + subgroup,
            codes[in_b] * np.intp(len(subgroups)) + subgroup_codes[in_b],  # The codes may be bytes.
        ),
    )
    for sample, has_rows in zip(stacked.samples, reached, strict=True):
        if not has_rows.all():
            empty = listing(labels[domain] for domain in np.flatnonzero(~has_rows))
            remarks.note(
                f"Domain {empty} has no rows in the {sample}. It is left empty and unfitted.",
                topic=Topic.DOMAINS,
            )
    if not (estimable := reached[0] & reached[1]).any():
        raise DataError(f"No level of {_by_option(spec)} has rows in both samples.")
    declared = [[level.declared for level in levels[pair]] for pair in pairs]
    return Domains(
        labels=labels,
        reference_domain=reference_domain,
        subgroup=subgroup,
        estimable=estimable,
        declared_order=tuple(sorted(range(len(pairs)), key=declared.__getitem__)),
        codes=codes,
        subgroup_codes=subgroup_codes if spec.own_by or spec.own_subset else None,
        subgroup_labels=tuple(_label(one) or spec.subset_text or WHOLE for one in subgroups),
    )


def _by_option(spec: Specification) -> str:
    if spec.banner_name is not None:
        return option("banner", spec.banner_name)
    names = columns_of(spec.by)
    return option("by", names[0] if len(names) == 1 else names)


def _domain_label(levels: tuple[_Level, ...], spec: Specification) -> str:
    if spec.banners:
        return f"{spec.banner_name}: {_label(levels)}" if levels else WHOLE
    return _label(levels) or spec.subset_text or WHOLE


def _label(levels: tuple[_Level, ...]) -> str:
    return ", ".join(level.label for level in levels)


def _require_rows(stacked: Stacked, inside: Mask, usable: Mask, members: Mask) -> None:
    spec = stacked.spec
    for sample, rows in stacked.samples.items():
        meeting = inside & rows & (stacked.in_reference | (stacked.inside_own == 1))
        if spec.subset_text and not meeting.any():
            raise DataError(
                f"The domain {spec.subset_text!r} is empty in the {sample}: no row meets the "
                "condition. Check it against that sample's codes."
            )
        if not (usable & rows & (stacked.in_reference | members)).any():
            raise DataError(f"No row of the {sample} is left once missing values are dropped.")


def _require_few(count: int, spec: Specification) -> None:
    if count > _MOST_DOMAINS:
        raise DataError(
            f"{_by_option(spec)} has {count:,} levels, past the limit of "
            f"{_MOST_DOMAINS}. Group its values, for example with cut(). For many places, use "
            f"{method('small_areas')}."
        )


def _in_users_order(
    spec: Specification, shared: tuple[_Level, ...], own: tuple[_Level, ...]
) -> tuple[_Level, ...]:
    sources = {False: iter(shared), True: iter(own)}
    return tuple(next(sources[spec.is_own(expression)]) for expression in spec.by)


def _cross(by: list[Expression], stacked: Stacked, rows: Mask, may_lack: Mask) -> _Crossing:
    """On the rows in `may_lack`, a missing value is a level. Elsewhere it is in none."""
    if not by:
        return [()], rows.astype(np.int8) - 1
    declared = [_categories(expression, stacked, rows) for expression in by]
    known = rows & (may_lack | ~np.logical_or.reduce([is_missing(values) for values in declared]))
    codes = np.full(len(known), -1)
    if not known.any():
        return [], codes
    ranked = [
        with_missing_level((in_sorted_order(values) if expression.is_bare else values)[known])
        for expression, values in zip(by, declared, strict=True)
    ]
    combination = np.zeros(known.sum(), dtype=np.intp)
    for values in ranked:
        combination = nest(combination, values.codes)
    _require_few(int(combination.max()) + 1, stacked.spec)
    first = first_rows(combination)
    order = np.lexsort([values.codes[first] for values in reversed(ranked)])
    codes[known] = np.argsort(order)[combination]

    def level(values: pd.Categorical, original: pd.Categorical, row: int) -> _Level:
        label, names = values[row], original.categories
        return _Level(label, values.codes[row], names.get_loc(label) if label in names else 2**31)

    sides = list(zip(ranked, declared, strict=True))
    return [tuple(level(*side, row) for side in sides) for row in first[order]], codes


def _categories(expression: Expression, stacked: Stacked, rows: Mask) -> pd.Categorical:
    values = stacked.evaluate(expression, rows)
    if values.ndim != 1:
        raise FormulaError(
            f"{option('by', expression.text)} gives several columns, where one is needed."
        )
    return as_levels(expression, values)


def as_levels(expression: Expression, values: Column) -> pd.Categorical:
    """An expression's values, with the labels that its domains get."""
    levels = as_categories(values)
    return (
        levels.rename_categories({"0": "False", "1": "True"}) if expression.is_condition else levels
    )
