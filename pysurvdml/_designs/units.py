"""What a published table shows of its own units, before any panel is at hand.

`_preparation/weight_scale.py` decides from this, and from the panel, whether it counts people.
"""

import re
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats
from pysurvdml._base.errors import DesignError
from pysurvdml._base.messages import Message, Topic
from pysurvdml._base.notes import listing
from pysurvdml._base.wording import option
from pysurvdml._designs.total_sums import step_of

_POINT_AND_THREE_DIGITS = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_MOST_VARIABLES = 8  # A table with more is searched for shares within single variables alone.


@dataclass(frozen=True)
class Published:
    """The cells or margins that gave a design's weights their sum."""

    margins: tuple[tuple[str, ...], ...] | None  # The columns whose totals are exact; None is all.
    are_whole: bool  # Whether the numbers are whole, as counts of people are.
    slack: float = 0.0  # The share by which rounding may have moved their sum.
    are_shares: bool = False  # Margins that sum to 1 or 100, with no population size beside them.
    size_is_stated: bool = False  # By `population_size`.


def are_whole(values: Floats) -> bool:
    return bool(np.allclose(values, np.rint(values), rtol=1e-12, atol=1e-9))


def slack_of_sum(values: Floats) -> float:
    """The share by which rounding to the digits shown may have moved the sum, up to 5%."""
    step = 10 ** np.floor(np.log10(min(step_of(values), 1.0)))
    return float(min(step * min(len(values) / 2, np.sqrt(len(values))) / values.sum(), 0.05))


def refuse_ambiguous_decimals(frame: pd.DataFrame, values: pd.Series, role: str) -> None:
    """61.250 may be 61,250 people, and in a table that also holds 120 the reading matters."""
    if values.name in frame.attrs.get("ambiguous_decimals", ()):
        raise DesignError(
            f"The {role} column {values.name!r} has numbers with three digits after a mark, which "
            "may group thousands or be the decimal mark. Read the file with "
            f"{option('decimal', ',', of='read')} if its points group thousands, or with "
            f"{option('decimal', '.', of='read')} if they mark decimals."
        )
    if not pd.api.types.is_numeric_dtype(values):
        pointed = [text.strip() for text in values if isinstance(text, str) and "." in text]
        if pointed and all(map(_POINT_AND_THREE_DIGITS.fullmatch, pointed)):
            raise DesignError(
                f"The {role} column {values.name!r} holds text such as {pointed[0]!r}, in which "
                "the point may group thousands or mark decimals. Convert it to numbers."
            )


def check_shares_within_groups(
    variables: pd.DataFrame, values: Floats, subject: str
) -> list[Message]:
    """Refuse percentages within each region, say, which would make all regions the same size.

    Returns a warning where they could also be counts that happen to sum to about 100.
    """
    names = [name for name in variables if variables[name].nunique(dropna=False) > 1]
    most = len(names) - 1 if len(names) <= _MOST_VARIABLES else 1
    if not 1.9 < values.sum() < 55 * len(values):
        return []
    for columns in (list(c) for size in range(1, most + 1) for c in combinations(names, size)):
        group = variables.groupby(columns, dropna=False, observed=True).ngroup().to_numpy()
        sums, sizes = np.bincount(group, values), np.bincount(group)
        whole = 100 if sums.max() > 10 else 1
        step = min(step_of(values), whole / 100)
        slack = np.maximum(step * np.minimum(sizes / 2, np.sqrt(sizes)), whole / 200) + 1e-9
        is_whole = np.abs(sums - whole) <= slack
        if not (is_whole | (sums == 0)).all() or is_whole.sum() < 2 or values.min() == whole:
            continue
        if whole == 1 and are_whole(values):  # One person in each of many areas.
            continue
        finding = (
            f"{subject} sums to about {whole} within each level of {listing(columns)}. Shares "
            "within groups do not say how large the groups are."
        )
        advice = (
            "Multiply each number by the size of its group, or by that group's share of the "
            "population."
        )
        # Roughly how often small counts would come this near to 100 in every group.
        chance = np.prod((2 * np.abs(sums - whole)[is_whole] + 1) / 40)
        if are_whole(values) and (np.ptp(values) == 0 or chance > 0.001):
            return [Message(f"{finding} The numbers were taken as counts.", advice, Topic.WEIGHTS)]
        raise DesignError(Message(finding, advice, Topic.WEIGHTS))
    return []
