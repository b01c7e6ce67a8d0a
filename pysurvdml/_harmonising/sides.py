"""Each sample's columns by name, profiled when they are first needed."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats
from pysurvdml._base.notes import NONPROB, REFERENCE, counted
from pysurvdml._columns.frames import as_frames
from pysurvdml._designs.design import Design
from pysurvdml._harmonising.codes import VARIABLE_LABELS, level_codes, yes_coded_zero
from pysurvdml._harmonising.profile import Profile, mean_profile, profile


@dataclass(frozen=True)
class Side:
    """A sample. `design_columns` describe how it was drawn, and not its people."""

    description: str
    names: list[str]
    profile: Callable[[str], Profile]
    repeated: list[str] = field(default_factory=list)
    design_columns: frozenset[str] = frozenset()
    strata: str | None = None


def panel_side(data: Any) -> Side:
    frame = as_frames(data, NONPROB)[0]
    return _from_frame(frame, None, counted(len(frame), "row"))


def reference_side(design: Any) -> Side:
    if isinstance(design, list | tuple) and design and isinstance(design[0], Design):
        design = design[0]  # Imputed copies.
    if not isinstance(design, Design):
        frame = as_frames(design, REFERENCE)[0]
        return _from_frame(frame, np.ones(len(frame)), f"{counted(len(frame), 'row')}, unweighted")
    if (margins := getattr(design, "_margins", None)) is not None:
        profiles = {name: mean_profile(mean) for name, mean in margins.means.items()}
        for table in margins.tables:
            for name in table.columns:
                cells = profile(table.cells[name], np.asarray(table.shares, float))
                profiles[name] = replace(cells, respondents=np.inf)
        return Side("population margins", list(profiles), profiles.__getitem__)
    frame, layout = design._frames[0], design._layout
    return _from_frame(
        frame,
        layout.weights,
        f"{counted(len(frame), 'row')}, weighted",
        is_census=bool(layout.census),
        design_columns=design._columns,
        strata=layout.strata.name if layout.strata else None,
    )


def _from_frame(
    frame: pd.DataFrame,
    weights: Floats | None,
    description: str,
    *,
    is_census: bool = False,
    **rest: Any,
) -> Side:
    again = frame.columns.duplicated()
    places = {name: place for place, name in enumerate(frame.columns) if not again[place]}

    @cache
    def profile_of(name: str) -> Profile:
        found = profile(frame.iloc[:, places[name]], weights)
        return replace(
            found,
            respondents=np.inf if is_census else found.respondents,
            wording=str(frame.attrs.get(VARIABLE_LABELS, {}).get(name, "")),
            level_codes=level_codes(frame, name),
            yes_coded_zero=yes_coded_zero(frame, name) if found.kind == "category" else None,
        )

    return Side(description, list(places), profile_of, list(frame.columns[again].unique()), **rest)
