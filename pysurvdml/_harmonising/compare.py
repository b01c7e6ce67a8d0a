"""The two samples side by side, before any fit."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple
from typing import Any

import pandas as pd

from pysurvdml._base.errors import DataError, OptionError
from pysurvdml._base.notes import listing, nearest
from pysurvdml._base.wording import option
from pysurvdml._harmonising.comparison import Comparison
from pysurvdml._harmonising.findings import SIDES, examine
from pysurvdml._harmonising.pairing import Pair, pair_columns
from pysurvdml._harmonising.sides import Side, panel_side, reference_side

_FIGURES = [f"{side}_{figure}" for figure in ("missing", "min", "max", "mean") for side in SIDES]
_SHARES = ["column", "panel_level", "reference_level", "panel_share", "reference_share"]


def compare(data: Any, design: Any, columns: str | Sequence[str] | None = None) -> Comparison:
    """Set the two samples side by side, list every mismatch, and propose how to mend them.

    Nothing is changed until you call the result's `apply`.

    Parameters
    ----------
    data : data frame
        The panel, as for `estimate`. Of imputed copies, the first is compared.
    design : Design or data frame
        The reference, as a `Design`, whose weights are used, or as a plain data frame.
    columns : str or list of str, optional
        The columns to compare, by their names in either sample. By default all, except the
        design's own.

    Returns
    -------
    Comparison
        It prints as a report. Its tables are `columns`, `shares`, `mismatches` and `pairs`. Its
        proposals are the dicts `renames` and `levels`, for `apply(data)` and `to_toml()`.

    Examples
    --------
    >>> import pandas as pd
    >>> import pysurvdml as sd
    >>> panel = pd.DataFrame({"gender": ["M", "F", "F"], "age": [30, 41, 52]})
    >>> survey = pd.DataFrame({"sex": ["Male", "Female", "Male"], "age": [30, 45, 52]})
    >>> found = sd.compare(panel, survey)
    >>> found.renames, found.levels
    ({'gender': 'sex'}, {'sex': {'F': 'Female', 'M': 'Male'}})
    >>> found.apply(panel).sex.tolist()
    ['Male', 'Female', 'Female']
    """
    panel, reference = panel_side(data), reference_side(design)
    wanted = _wanted(columns, panel, reference)
    pairs = _pairs(panel, reference, wanted)
    renames = {pair.panel: pair.reference for pair in pairs if pair.proposed}
    shared = {name: name for name in panel.names if name in wanted and name in reference.names}
    partners = {
        own: name for own in panel.names if (name := (shared | renames).get(own)) is not None
    }
    found = {
        own: examine(name, panel.profile(own), reference.profile(name))
        for own, name in partners.items()
    }
    mismatches = [
        *((new, "name", f"The panel seems to call it {old!r}.") for old, new in renames.items()),
        *(mismatch for each in found.values() for mismatch in each.mismatches),
        *_lacking(panel, reference, wanted, {*partners, *partners.values()}),
    ]
    summaries = [{"column": f.name, "panel_column": own, **f.summary} for own, f in found.items()]
    paired = pd.DataFrame(map(astuple, pairs), columns=[*SIDES, "evidence", "proposed"])
    return Comparison(
        columns=pd.DataFrame(summaries, columns=["column", "panel_column", "type", *_FIGURES]),
        shares=pd.DataFrame([row for f in found.values() for row in f.levels], columns=_SHARES),
        mismatches=pd.DataFrame(mismatches, columns=["column", "kind", "detail"]),
        pairs=paired.astype({"proposed": bool}),
        renames=renames,
        levels={each.name: each.proposals for each in found.values() if each.proposals},
        _heading=f"Panel: {panel.description}. Reference: {reference.description}.",
    )


def _wanted(columns: Any, panel: Side, reference: Side) -> set[str]:
    everything = {*panel.names, *reference.names}
    if columns is None:  # Strata, such as regions, are often a covariate too.
        shared_strata = {reference.strata} & set(panel.names)
        return everything - (reference.design_columns - shared_strata)
    names = list(columns) if pd.api.types.is_list_like(columns) else [columns]
    if not (names and all(isinstance(name, str) for name in names)):
        setting = option("columns", of="compare")
        raise OptionError(f"{setting} must be one or more names of columns, not {columns!r}.")
    if unknown := [name for name in names if name not in everything]:
        hint = nearest(unknown[0], sorted(everything))
        raise DataError(f"Neither sample has a column {listing(unknown)}. {hint}")
    return set(names)


def _pairs(panel: Side, reference: Side, wanted: set[str]) -> list[Pair]:
    """Any column that one sample lacks may be the partner of a wanted one."""
    left_out = (reference.design_columns - wanted) | (set(panel.names) & set(reference.names))
    mine, theirs = ([n for n in side.names if n not in left_out] for side in (panel, reference))
    if not (mine and theirs) or wanted.isdisjoint(mine + theirs):
        return []
    pairs = pair_columns(
        {name: panel.profile(name) for name in mine},
        {name: reference.profile(name) for name in theirs},
    )
    return [pair for pair in pairs if wanted & {pair.panel, pair.reference}]


def _lacking(
    panel: Side, reference: Side, wanted: set[str], compared: set[str]
) -> Iterator[tuple[str, str, str]]:
    for label, side in zip(SIDES, (panel, reference), strict=True):
        for name in side.names:
            if name in wanted and name not in compared:
                yield name, "absent", f"Only in the {label}."
            elif name in compared and name in side.repeated:
                yield name, "repeated", f"The {label} has several columns of this name. Keep one."
