"""The one decision on what a reference's numbers are: people, shares or relative sizes.

It holds for survey weights, calibrated weights, census cells and margins alike. The reading
matters because each panel row's variance has the factor 1 - p, where p is about n_B / N, and
because totals are in proportion to N. If the numbers do not count people, N is `population_size`,
or else is taken as so large that 1 - p is 1. docs/references.md lists the rules.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.errors import OptionError
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import NONPROB, Remarks
from pysurvdml._base.wording import estimator, option
from pysurvdml._columns.columns import Column
from pysurvdml._designs.layout import nest
from pysurvdml._preparation.options import Options
from pysurvdml._preparation.references import Reference

_VAST = 1e9  # A "very large" population is this many times the panel.
_LEAST_MEAN_WEIGHT = 2
# The panel may outnumber a few tiny levels of a true census, through misreports or moves.
_OUTNUMBERED_SHARE, _OUTNUMBERED_BY = 0.01, 5
_TELLING_FRACTION = 0.1  # If the panel is less of the sum, a standard error moves by under 5%.
_WORDS = {
    "people": "numbers of people",
    "shares": "shares, which give only relative sizes",
    "relative sizes": "relative sizes",
}

# Each covariate on the reference's rows and then the panel's, with the weights of the former.
Covariates = Mapping[str, tuple[Column, Floats]]


@dataclass(frozen=True)
class WeightScale:
    """The design's weights, times `factor`, sum to the population that the fits assume."""

    factor: float = 1.0
    rescaled: bool = False  # To `population_size`, so that their sum no longer varies.
    unbounded: bool = False  # The population is taken as very large.


@dataclass(frozen=True)
class _Reading:
    unit: Literal["people", "shares", "relative sizes"]
    reason: str = ""  # Completes "They are read so, since ...".
    doubt: str = ""  # Likewise, why the other reading may be the right one.


def weight_scale(
    reference: Reference,
    represented: float,
    nonprob_rows: int,
    options: Options,
    remarks: Remarks,
    covariates: Covariates | None = None,
    given_rows: int | None = None,
) -> WeightScale:
    """Decide the reading, and state it.

    `represented` is the sum of the weights in use, and `nonprob_rows` the panel's rows in use.
    `given_rows` is their number before any were left out.
    """
    total, size = float(reference.layout.weights.sum()), options.population_size
    if options.weight_scale == "auto":
        panel_sizes = (nonprob_rows, given_rows or nonprob_rows)
        reading = _read(reference, represented, panel_sizes, covariates or {}, size)
    elif options.weight_scale == "relative":
        reading = _Reading("relative sizes")
    elif reference.published and reference.published.are_shares:
        if size is None:
            raise OptionError(
                "The margins are shares or percentages, so they do not say how many people there "
                f"are. Give that number as {option('population_size')}."
            )
        reading = _Reading("shares")
    else:
        reading = _Reading("people")
    if reading.unit == "people":
        scale = WeightScale()
    elif size is None:
        scale = WeightScale(_VAST * nonprob_rows / represented, unbounded=True)
    else:
        scale = WeightScale(size / total, rescaled=True)
    if min(represented * scale.factor, size or math.inf) < nonprob_rows:
        raise OptionError(
            f"By the weights and the population's size, the population in use is smaller than the "
            f"{nonprob_rows:,} rows of the {NONPROB}. Check {option('population_size')} and "
            f"{option('weight_scale')}."
        )
    _state(reading, reference, size, remarks)
    return scale


def _read(
    reference: Reference,
    represented: float,
    panel_sizes: tuple[int, int],
    covariates: Covariates,
    size: float | None,
) -> _Reading:
    """The rules, from the surest to the least sure."""
    weights, published = reference.layout.weights, reference.published
    total, panel = float(weights.sum()), panel_sizes[0]
    slack = max(published.slack if published else 0, 1e-6)

    def sums_to(number: float) -> bool:
        return abs(total / number - 1) <= slack

    is_census, is_whole = reference.layout.census, bool(published and published.are_whole)
    if published and is_census and (published.are_shares or sums_to(1)):
        return _Reading("shares")
    if not is_census and total / np.count_nonzero(weights) < _LEAST_MEAN_WEIGHT:
        return _Reading("relative sizes", f"their mean is under {_LEAST_MEAN_WEIGHT}")
    if represented < panel or _outnumbered(reference, represented, panel, covariates):
        where = "" if represented < panel else " at some levels of its covariates"
        return _Reading("relative sizes", f"the {NONPROB} alone has more people{where}")
    if (published and published.size_is_stated) or (size and 0.8 < total / size < 1.25):
        return _Reading("people")
    if any(map(sums_to, panel_sizes)):
        doubt = "everyone in the population may have taken part" if is_whole else ""
        return _Reading("relative sizes", f"they sum to the size of the {NONPROB}", doubt)
    if sums_to(100) or sums_to(1000):
        if not published:
            return _Reading("people", doubt="weights are often scaled to that sum")
        doubt = "whole numbers could also count a small population" if is_whole else ""
        return _Reading(
            "relative sizes", "targets are often scaled to that sum", "" if size else doubt
        )
    fraction = panel / represented
    if published and size is None and fraction > _TELLING_FRACTION:
        is_round = total <= 10_000 and sums_to(max(round(total, -2), 100))
        if fraction > 0.5 or is_round or not is_whole:
            doubt = (
                f"the {NONPROB} would be {fraction:.0%} of that population, and targets are often "
                "scaled to the size of a sample"
            )
            return _Reading("people", doubt=doubt)
    return _Reading("people")


def _outnumbered(
    reference: Reference, represented: float, panel: int, covariates: Covariates
) -> bool:
    """Whether the panel has more people than some margin whose totals are known exactly."""
    published = reference.published
    if published is None or panel < _OUTNUMBERED_SHARE * represented:
        return False
    exact = published.margins
    single = [(name,) for name in covariates if exact is None or any(name in m for m in exact)]
    joint = [m for m in exact or () if len(m) > 1 and set(m) <= covariates.keys()]
    for names in (*single, *joint):
        weights = covariates[names[0]][1]
        if not all(np.array_equal(weights, covariates[name][1]) for name in names):
            continue  # Each column has a margin of its own too, and was checked there.
        level: Ints = np.zeros(len(covariates[names[0]][0]), dtype=np.intp)
        for name in names:
            level = nest(level, pd.factorize(covariates[name][0], use_na_sentinel=False)[0])
        levels = int(level.max()) + 1
        people = np.bincount(level[: len(weights)], weights, levels) * represented / weights.sum()
        excess = np.bincount(level[len(weights) :], minlength=levels) - people
        over = (excess > 0.5) & (people > 0)
        is_widespread = people[over].sum() >= _OUTNUMBERED_SHARE * represented
        if is_widespread and excess[over].sum() >= _OUTNUMBERED_BY:
            return True
    return False


def _state(reading: _Reading, reference: Reference, size: float | None, remarks: Remarks) -> None:
    """The note that states the reading, and a warning if it is in doubt."""
    weights, published = reference.layout.weights, reference.published
    total = float(weights.sum())
    if published and published.are_shares:
        subject = "The margins"
    elif reference.layout.census:
        subject = f"The {reference.kind}, which sum to {total:{',.0f' if total >= 100 else '.3g'}},"
    else:
        subject = f"The weights (mean {total / np.count_nonzero(weights):.3g})"
    finding = f"{subject} are read as {_WORDS[reading.unit]}"
    finding += f", since {reading.reason}." if reading.reason else "."
    if reading.unit == "people":
        if reference.layout.census:
            remarks.note(finding, topic=Topic.WEIGHTS)
    elif size is None:
        remarks.note(
            f"{finding} The population is taken to be very large, and only the ratio estimators "
            "are reported.",
            f"{option('population_size')} adds the others.",
            topic=Topic.WEIGHTS,
        )
    else:
        remarks.note(
            f"{finding} They were rescaled to sum to the population's size, so the estimators "
            "that use it equal the ratio estimators.",
            topic=Topic.WEIGHTS,
        )
    if reading.doubt:
        remarks.warn(
            f"It is unclear whether the reference's sum of {total:,.0f} counts people. It is read "
            f"as {_WORDS[reading.unit]}, but {reading.doubt}. The standard errors depend on this.",
            f"Say which, with {option('weight_scale', 'population')} or "
            f"{option('weight_scale', 'relative')}.",
            topic=Topic.WEIGHTS,
        )
    if reading.unit == "people" and size and not 0.8 < total / size < 1.25:
        remarks.warn(
            f"The weights sum to {total:,.0f}, far from {option('population_size', round(size))}, "
            f"which distorts {estimator('dr1')}, {estimator('tmle1')} and {estimator('ht')}.",
            "That is the size of all that the design covers. Give a domain's as "
            f"{option('domain_size')}, or rescale the weights with "
            f"{option('weight_scale', 'relative')}.",
            topic=Topic.WEIGHTS,
        )
