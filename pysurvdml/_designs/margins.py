"""Published margins of a population, checked against each other and made exactly consistent.

Margins that share a column seldom agree on it exactly, as each was rounded by itself. With s all
their shares, let R s = r say that they agree and that each sums to 1. The shares are moved to

    s - G R' (R G R')^-1 (R s - r),

the nearest that obey these rules by weighted least squares. G is diagonal, and holds each share
times the step to which its margin is rounded, so that the roughest numbers move most.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.calibration import factorise, spanning_columns, sparse_gram
from pysurvdml._base.checks import require_between
from pysurvdml._base.errors import DesignError
from pysurvdml._base.labels import as_text, loose_key
from pysurvdml._base.messages import Message
from pysurvdml._base.notes import counted, listing
from pysurvdml._base.wording import option
from pysurvdml._designs.units import Published, are_whole, slack_of_sum

JOINT = ":"  # Between the columns of a joint margin, and between their levels.
_LEEWAY = 0.01 + 1e-9  # Shares and totals may be this far apart, however many digits they show.
_EXACT = 1e-9
_LEAST_POPULATION = 150  # A smaller sum is likelier to be percentages with a level amiss.
_RELATIVE = 3  # Counts that sum to a third of the stated population, or less, only compare people.


@dataclass(frozen=True, eq=False)
class Margin:
    """The population's distribution over one column, or over several jointly."""

    columns: tuple[str, ...]
    cells: pd.DataFrame  # One row for each level, or combination of levels, as given.
    shares: Floats  # Until `reconcile`, the numbers as they were given.

    @property
    def name(self) -> str:
        return JOINT.join(self.columns)

    def labels(self, columns: Sequence[str] | None = None) -> list[str]:
        """Each cell's levels as one text."""
        cells = self.cells[list(columns or self.columns)].to_numpy(object)
        return [JOINT.join(map(as_text, cell)) for cell in cells]

    def keys(self, columns: Sequence[str] | None = None) -> list[tuple[str, ...]]:
        """Each cell's levels, without what two spellings of a level may differ in."""
        cells = self.cells[list(columns or self.columns)].to_numpy(object)
        return [tuple(loose_key(as_text(level)) for level in cell) for cell in cells]


@dataclass(frozen=True, eq=False)
class Margins:
    """Tables whose shares sum to 1 and agree wherever they overlap, and means."""

    tables: tuple[Margin, ...]
    means: dict[str, float]
    population_size: float | None
    notes: tuple[str, ...]
    published: Published | None = None
    warnings: tuple[Message, ...] = ()

    @property
    def names(self) -> list[str]:
        return [*(table.name for table in self.tables), *self.means]

    def tidy(self) -> pd.DataFrame:
        """The margins in rows: counts if the population's size is known, and else shares."""
        size = self.population_size or 1.0
        rows: list[tuple[str, str | None, float]] = [
            (table.name, label, share * size)
            for table in self.tables
            for label, share in zip(table.labels(), table.shares, strict=True)
        ]
        rows += [(name, None, mean) for name, mean in self.means.items()]
        return pd.DataFrame(rows, columns=["variable", "level", "value"])

    def describe(self) -> str:
        size = self.population_size
        people = "unknown size" if size is None else f"{size:,.0f}"
        count = counted(len(self.names), "margin")
        return f"{count} ({listing(self.names)}) of a population of {people}"


@dataclass(frozen=True)
class _Scaled:
    """A table as shares, with what its numbers showed."""

    margin: Margin
    total: float
    step: float  # The share to which its numbers look rounded.

    def slack(self, cells: Floats | int) -> Floats:
        """How far rounding may move a sum of so many shares: at most 4 standard deviations."""
        return self.step * np.minimum(cells / 2, 4 * np.sqrt(cells / 12)) + _EXACT

    @property
    def slack_of_sum(self) -> float:
        return float(self.slack(len(self.margin.shares)))

    def sums_to(self, total: float, other_slack: float = 0) -> bool:
        return abs(self.total / total - 1) <= max(self.slack_of_sum + other_slack, _LEEWAY)


def reconcile(
    given: Sequence[Margin], means: Mapping[str, float], population_size: float | None
) -> Margins:
    """Margins from tables that hold counts, shares or percentages, each perhaps rounded."""
    if population_size is not None:
        population_size = require_between("population_size", population_size, 0)
    tables = [_scale(margin) for margin in given]
    counts = [table for table in tables if not (table.sums_to(1) or table.sums_to(100))]
    size = _population_size(counts, population_size, len(tables))
    notes = []
    for table in tables:
        whole = 100.0 if table.total > 10 else 1.0
        if size and any(table is other for other in counts):
            whole = size
        if abs(table.total / whole - 1) > _EXACT:
            notes.append(
                f"The margin {table.margin.name!r} sums to {table.total:,.10g}, and was rescaled "
                f"to {whole:,.10g}."
            )
    agreed = _agree(tables)
    for table, margin in zip(tables, agreed, strict=True):
        if (moved := np.abs(margin.shares - table.margin.shares).max()) > _EXACT:
            notes.append(
                f"The shares of the margin {margin.name!r} were moved by up to {moved:.2g}, to "
                "agree with those that it overlaps."
            )
    numbers = [table.margin.shares * table.total for table in counts]
    published = Published(
        margins=tuple(margin.columns for margin in given),
        are_whole=all(map(are_whole, numbers)),
        slack=min(map(slack_of_sum, numbers), default=0.0),
        are_shares=size is None,
        size_is_stated=population_size is not None,
    )
    return Margins(tuple(agreed), dict(means), size, tuple(notes), published)


def _scale(margin: Margin) -> _Scaled:
    values, total = margin.shares, float(margin.shares.sum())
    subject = f"The margin {margin.name!r}"
    labels = np.array(margin.labels(), dtype=object)
    if (repeated := pd.Series(margin.keys()).duplicated().to_numpy()).any():
        raise DesignError(f"{subject} lists {listing(labels[repeated])} again. Give each once.")
    if (values < 0).any():
        raise DesignError(f"{subject} is negative at {listing(labels[values < 0])}. Correct it.")
    if total == 0:
        raise DesignError(f"{subject} is zero at every level. Give counts, shares or percentages.")
    # Nobody rounds more coarsely than to about one part in a hundred.
    steps = 10.0 ** (np.floor(np.log10(total / 50)) - np.arange(8))
    rounded = (
        step for step in steps if np.abs(values / step - np.round(values / step)).max() < 1e-6
    )
    return _Scaled(replace(margin, shares=values / total), total, next(rounded, 0.0) / total)


def _population_size(counts: Sequence[_Scaled], given: float | None, tables: int) -> float | None:
    """The given size, or the sum of the most exact table of counts. The others must be near it."""
    if not counts:
        return given
    setting = option("population_size", of="from_margins")
    # A small sum is no slip if every margin has it, as when they were scaled to a small sample.
    is_common = len(counts) == tables > 1 and np.ptp([table.total for table in counts]) < 1e-6
    for table in counts:
        if table.total < _LEAST_POPULATION and not (is_common or (given and table.sums_to(given))):
            raise DesignError(
                f"The margin {table.margin.name!r} sums to {table.total:.6g}, but shares sum to 1 "
                "and percentages to 100. Check that it has every level. If these are counts, "
                f"also give {setting}; if they are relative sizes, divide them by their sum. A "
                "mean is one number, with no level."
            )
    best = min(counts, key=lambda table: table.slack_of_sum)
    size, slack = best.total, best.slack_of_sum
    source = f"the margin {best.margin.name!r} sums to"
    if given and given < _RELATIVE * best.total:
        size, slack, source = given, 0, "the population's size is given as"
    for table in counts:
        if not table.sums_to(size, slack):
            raise DesignError(
                f"The margin {table.margin.name!r} sums to {table.total:,.10g}, but {source} "
                f"{size:,.10g}: more than rounding explains. Check that they describe one "
                "population, with every level, or give shares."
            )
    return given or size


def _agree(tables: Sequence[_Scaled]) -> list[Margin]:
    """Move the shares as little as makes overlapping tables agree; rounded tables move most."""
    margins = [table.margin for table in tables]
    starts = np.cumsum([0, *(len(margin.shares) for margin in margins)])

    def sums(position: int, groups: Ints, count: int) -> sparse.csr_array:
        cells = np.arange(starts[position], starts[position + 1])
        return sparse.csr_array((np.ones(len(cells)), (groups, cells)), (count, starts[-1]))

    differences = []
    for i, j in combinations(range(len(tables)), 2):
        if shared := [name for name in margins[i].columns if name in margins[j].columns]:
            first, second, count = _overlap(tables[i], tables[j], shared)
            differences.append(sums(i, first, count) - sums(j, second, count))
    if not differences:
        return margins
    shares, apart = (
        np.concatenate([margin.shares for margin in margins]),
        sparse.vstack(differences),
    )
    if np.abs(apart @ shares).max() < 1e-14:
        return margins
    wholes = [sums(i, np.zeros(len(margin.shares), int), 1) for i, margin in enumerate(margins)]
    rules = sparse.vstack([apart, *wholes], format="csr")
    freedom = shares * np.repeat([max(table.step, 1e-4) for table in tables], np.diff(starts))
    system = sparse_gram(rules.T, freedom)
    kept = spanning_columns(system)  # Some of the rules follow from the others.
    violations = np.append(apart @ shares, np.zeros(len(wholes)))[kept]
    shares -= freedom * (factorise(system[kept][:, kept]).solve(violations) @ rules[kept])
    parts = np.split(shares, starts[1:-1])
    for margin, part in zip(margins, parts, strict=True):
        if ((part <= 0) & (margin.shares > 0)).any():
            raise DesignError(
                f"The margin {margin.name!r} cannot be made to agree with those that it overlaps. "
                "Give them with more digits, or merge their rarest levels."
            )
    return [replace(margin, shares=part) for margin, part in zip(margins, parts, strict=True)]


def _overlap(one: _Scaled, other: _Scaled, shared: Sequence[str]) -> tuple[Ints, Ints, int]:
    """Number each table's cells by their shared columns, on which the tables must nearly agree."""
    pair = (one, other)
    codes, found = pd.factorize(pd.Series([key for t in pair for key in t.margin.keys(shared)]))
    groups, count = np.split(codes, [len(one.margin.shares)]), len(found)
    first, second = (
        np.bincount(g, t.margin.shares, count) for g, t in zip(groups, pair, strict=True)
    )
    slack = sum(
        t.slack(np.bincount(g, minlength=count) * 1.0) for g, t in zip(groups, pair, strict=True)
    )
    # Rescaling a rounded table moves its shares too.
    slack += (first + second) / 2 * max(_LEEWAY, one.slack_of_sum, other.slack_of_sum)
    faulty = (np.abs(first - second) > slack) | ((first == 0) != (second == 0))
    if faulty.any():
        worst = int(np.argmax(np.abs(first - second) * faulty))
        label = [*one.margin.labels(shared), *other.margin.labels(shared)][
            np.argmax(codes == worst)
        ]
        raise DesignError(
            f"The margins {one.margin.name!r} and {other.margin.name!r} contradict each other: "
            f"{JOINT.join(shared)!r} is {label!r} in {first[worst]:.2%} of the one and "
            f"{second[worst]:.2%} of the other. Correct one, or leave it out."
        )
    return groups[0], groups[1], count
