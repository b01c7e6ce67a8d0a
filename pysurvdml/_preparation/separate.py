"""The rows of each level of `separately=`, as a sample of its own with its reference."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Ints
from pysurvdml._base.errors import DataError, OptionError
from pysurvdml._base.labels import as_text, as_truth, id_codes, locate
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import NONPROB, Remarks, counted, listing
from pysurvdml._base.wording import option
from pysurvdml._columns.columns import harmonise, in_sorted_order
from pysurvdml._columns.frames import column
from pysurvdml._formulas.formula import split_formula
from pysurvdml._formulas.tokens import quote
from pysurvdml._preparation.domains import as_levels
from pysurvdml._preparation.options import Options
from pysurvdml._preparation.specification import Specification, by_variables
from pysurvdml._preparation.steps import Inputs

_MOST_SAMPLES = 200


@dataclass(frozen=True)
class SeparateSample:
    name: str  # Its level.
    declared: int  # That level's place in the order that the column declares.
    rows: Ints  # Positions in the data.
    units: Ints  # For each of them, a code that is the same wherever that person or cluster recurs.
    inputs: Inputs
    whole: pd.DataFrame  # The data of all the samples.

    def lacks(self, *names: str) -> bool:
        """Whether these columns are blank throughout this sample, but not in every sample."""
        if not set(names) <= set(self.whole.columns):
            return False
        answered = np.zeros(len(self.whole), dtype=bool)
        for values in (column(self.whole, name, NONPROB) for name in names):
            answered |= (values.notna() & ~values.astype(object).isin([""])).to_numpy()
        return bool(answered.any() and not answered[self.rows].any())


def separate_samples(
    inputs: Inputs, by_level: Mapping[Any, Inputs], options: Options, remarks: Remarks
) -> list[SeparateSample]:
    """`by_level` holds each sample's own reference, by the user's keys, or else is empty."""
    name, data = str(options.separately), inputs[0][1]
    levels = _levels(data, name, remarks)
    if not all(
        column(copy, name, NONPROB).equals(column(data, name, NONPROB)) for _, copy in inputs
    ):
        raise DataError(f"{option('separately', name)} must be the same in every imputed copy.")
    _check_unassigned(int(levels.isna().sum()), name, options, remarks)
    labels = list(in_sorted_order(levels).categories)
    rows: list[Ints] = [np.flatnonzero(levels == label) for label in labels]
    paired = [inputs] * len(labels)
    if by_level:
        values = [column(data, name, NONPROB).iloc[own[0]] for own in rows]
        paired = _own_references(by_level, labels, values, name, remarks)
    elif inputs[0][0].recorded([name]):
        remarks.warn(
            f"The reference has {name!r} too, but every sample is adjusted to all of its rows.",
            f"To give each its own part, let {option('design')} be a dict from level to design.",
            topic=Topic.DOMAINS,
        )
    units = _units(data, options, rows, remarks)
    common_levels = _levels_to_declare(data, options, rows)
    return [
        SeparateSample(
            label,
            int(levels.categories.get_loc(label)),  # type: ignore[arg-type]
            own,
            units[own],
            [(reference, _part(copy, own, common_levels)) for reference, copy in copies],
            data,
        )
        for label, own, copies in zip(labels, rows, paired, strict=True)
    ]


def without_unasked(
    spec: Specification, options: Options, sample: SeparateSample, remarks: Remarks
) -> tuple[Specification, Options]:
    """The analysis less the outcomes, banners and benchmarks that nobody in a sample answered."""
    outcomes = [one for one in spec.outcomes if not sample.lacks(*one.columns)]
    banners = {name: one for name, one in spec.banners.items() if not sample.lacks(*one.columns)}
    benchmarks = tuple(name for name in options.benchmarks if not sample.lacks(name))
    left_out = [one.label for one in spec.outcomes if sample.lacks(*one.columns)]
    left_out += [name for name in spec.banners if name not in banners]
    left_out += [name for name in options.benchmarks if name not in benchmarks]
    if left_out:
        remarks.note(
            f"Nobody answered {listing(left_out, 12)}, which is taken as not asked there.",
            topic=Topic.MISSING,
        )
    return replace(spec, outcomes=outcomes, banners=banners), replace(
        options, benchmarks=benchmarks
    )


def _levels(data: pd.DataFrame, name: str, remarks: Remarks) -> pd.Categorical:
    """The column with the labels that `by=` would give it."""
    values = column(data, name, NONPROB)
    (variable,) = by_variables(quote(name), {name}, data)
    read = harmonise(name, {NONPROB: values}, remarks, as_factor=bool(variable.factor_columns))
    levels = as_levels(variable, variable.evaluate({name: read})).remove_unused_categories()
    if not 0 < len(levels.categories) <= _MOST_SAMPLES:
        raise DataError(
            f"{option('separately', name)} has {len(levels.categories):,} levels, and needs from 1 "
            f"to {_MOST_SAMPLES}. It should name the sample that each row is from."
        )
    return levels


def _check_unassigned(count: int, name: str, options: Options, remarks: Remarks) -> None:
    if not count:
        return
    finding = f"{name!r} is missing in {counted(count, 'row')}, which belong to no sample."
    if options.missing != "drop":
        raise DataError(f"{finding} Fill it in, or choose {option('missing', 'drop')}.")
    remarks.note(f"{finding} They are left out.", topic=Topic.MISSING)


def _own_references(
    by_level: Mapping[Any, Inputs],
    labels: list[str],
    values: list[Any],
    name: str,
    remarks: Remarks,
) -> list[Inputs]:
    """A key may be a level's label, or the value that the column holds."""
    keys = [as_text(key) for key in by_level]
    found = locate(labels, keys)
    found = np.where(found < 0, locate([as_text(value) for value in values], keys), found)
    if absent := [label for label, position in zip(labels, found, strict=True) if position < 0]:
        raise OptionError(
            f"{option('design')} has no reference for {listing(absent)} of {name!r}. Its keys are "
            f"{listing(keys, 12)}."
        )
    if unused := [key for position, key in enumerate(keys) if position not in found]:
        remarks.note(
            f"No row has {listing(unused)} in {name!r}, so that reference is not used.",
            topic=Topic.DOMAINS,
        )
    references = list(by_level.values())
    return [references[position] for position in found]


def _units(data: pd.DataFrame, options: Options, rows: list[Ints], remarks: Remarks) -> Ints:
    """The ids of `data_groups`, with a code of its own for each row that has none."""
    alone = np.arange(len(data))
    if options.data_groups is None:
        remarks.note(
            "The samples are taken to have no respondent in common.",
            f"If people recur, name the column of their ids in {option('data_groups')}.",
            topic=Topic.PRECISION,
        )
        return alone
    ids = id_codes(column(data, options.data_groups, NONPROB))[0]
    units = pd.factorize(np.where(ids < 0, -1 - alone, ids))[0]
    samples_joined = np.bincount(np.concatenate([np.unique(units[own]) for own in rows]))
    remarks.note(
        f"{int((samples_joined > 1).sum()):,} of the {np.count_nonzero(samples_joined):,} ids in "
        f"{options.data_groups!r} are in several samples, and are taken to be the same people.",
        "If each sample numbers its own people afresh, make the ids distinct.",
        topic=Topic.PRECISION,
    )
    return units


def _levels_to_declare(data: pd.DataFrame, options: Options, rows: list[Ints]) -> list[str]:
    """The categorical outcomes that only some samples would read as binary.

    With "yes" and "no" alone in one wave and "not sure" added in the next, both get shares.
    """
    if options.estimand != "mean":
        return []
    outcomes = split_formula(options.formula, set(data.columns))[0]
    found = []
    for outcome in outcomes:
        for name in outcome.columns if outcome.is_bare else outcome.factor_columns:
            values = column(data, name, NONPROB)
            if outcome.is_bare and pd.api.types.is_numeric_dtype(values):
                continue
            codes, labels = id_codes(values)
            is_other = np.array([*(as_truth(one) is None for one in labels), False])[codes]
            if len({bool(is_other[own].any()) for own in rows if (codes[own] >= 0).any()}) > 1:
                found.append(str(values.name))
    return found


def _part(data: pd.DataFrame, rows: Ints, common_levels: list[str]) -> pd.DataFrame:
    declared = data.astype(dict.fromkeys(common_levels, "category")) if common_levels else data
    return declared.iloc[rows].reset_index(drop=True)
