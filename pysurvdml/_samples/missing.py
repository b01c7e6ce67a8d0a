"""Item nonresponse: finding it, and refusing it or dropping its rows."""

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Mask
from pysurvdml._base.errors import DataError
from pysurvdml._base.notes import Remarks, listing
from pysurvdml._samples.options import MISSING_CHOICES
from pysurvdml._samples.stacked import Specification, Stacked
from pysurvdml._tables.columns import is_missing, suspect_codes


def usable_rows(stacked: Stacked, spec: Specification, policy: str, remarks: Remarks) -> Mask:
    """The rows of the domain that the fits can use."""
    candidates = stacked.inside != 0
    gaps = find_gaps(stacked, spec, covariates_too=policy != "category")
    if not gaps:
        return candidates
    counts = "; ".join(
        f"{sample}: " + ", ".join(f"{name!r} ({count:,})" for name, count in found.items())
        for sample, rows in stacked.samples.items()
        if (found := {name: int(gap[rows].sum()) for name, gap in gaps.items() if gap[rows].any()})
    )
    if policy == "category":
        raise DataError(
            f"missing='category' serves covariates, but outcomes or the subset have missing "
            f"values ({counts}). Use missing='drop' or missing=pysurvdml.r.Mice()."
        )
    if policy != "drop":
        raise DataError(f"Values are missing ({counts}). Choose {MISSING_CHOICES}.")
    lost = np.logical_or.reduce(list(gaps.values()))
    shares = " and ".join(
        f"{(lost & rows).sum():,} of {(candidates & rows).sum():,} rows of the {sample}"
        for sample, rows in stacked.samples.items()
    )
    remarks.note(
        f"Dropped for missing values: {shares} ({counts}). The design stays whole; the estimate "
        "describes the part of the population that would answer in full."
    )
    return candidates & ~lost


def find_gaps(stacked: Stacked, spec: Specification, *, covariates_too: bool) -> dict[str, Mask]:
    """By column, the rows where a missing value matters."""
    candidates = stacked.inside != 0
    needed = [(spec.outcome_columns, candidates & ~stacked.in_reference)]
    needed.append((spec.subset_columns, np.isnan(stacked.inside)))
    if covariates_too:
        needed.append((spec.covariates + spec.by_columns, candidates))
    gaps: dict[str, Mask] = {}
    for names, rows in needed:
        for name in names:
            if (gap := is_missing(stacked.columns[name]) & rows).any():
                gaps[name] = gap | gaps.get(name, False)
    return gaps


def warn_of_codes(stacked: Stacked, spec: Specification, remarks: Remarks) -> None:
    """Point out numbers that look like undeclared missing-value codes."""
    categories, rows = spec.factor_columns, stacked.inside != 0
    for name in dict.fromkeys(spec.outcome_columns + spec.covariates + spec.subset_columns):
        values = stacked.columns[name]
        if isinstance(values, pd.Categorical) or name in categories:
            continue
        if codes := suspect_codes(values if rows.all() else values[rows]):
            remarks.warn(
                f"{name!r} holds {listing(map(int, codes))}, apart from its other values. If that "
                "is a code for a missing answer, recode it: it is being used as a number."
            )
