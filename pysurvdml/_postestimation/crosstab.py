"""Questions down and domains across: what the summary, the report and the workbook all show."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.errors import OptionError
from pysurvdml._postestimation.benchmarks import widened_table
from pysurvdml._postestimation.record import Record
from pysurvdml._postestimation.withholding import LEAST_ROWS, bases, withheld
from pysurvdml._preparation.domains import WHOLE

THIN, WITHHELD, EMPTY = "thin", "withheld", "not estimated"
LEAST_EFFECTIVE = 30
_MOST_PLACES = 12
_ONE_SIDED = 0.9  # The share of an interval that lies to one side of the estimate.
_SCALES = {"binomial": "log-odds", "poisson": "log"}


@dataclass(frozen=True)
class Line:
    """One row of the table."""

    index: int  # Of its outcome.
    outcome: str
    term: str  # As in `tidy`.
    label: str
    percent: bool


@dataclass(frozen=True)
class Crosstab:
    """Each array has a row for each line and a column for each domain. Shares are out of 1."""

    record: Record
    lines: list[Line]
    domains: list[str]
    estimate: Floats
    low: Floats
    high: Floats
    base: Floats
    effective: Floats
    marks: np.ndarray
    entries: Ints  # Each figure's position in the record's tables.
    small_base: int = LEAST_EFFECTIVE

    @cached_property
    def margin(self) -> Floats:
        """The margin of error: half of the interval's width.

        An interval can lie almost wholly to one side of the estimate, as with no events. The margin
        of error is then the distance to the far limit.
        """
        width = self.high - self.low
        far = np.maximum(self.high - self.estimate, self.estimate - self.low)
        return np.where(far > _ONE_SIDED * width, far, width / 2)

    @cached_property
    def questions(self) -> list[list[int]]:
        """The positions of each outcome's lines."""
        positions = range(len(self.lines))
        return [list(own) for _, own in groupby(positions, lambda at: self.lines[at].index)]

    @cached_property
    def places(self) -> list[int]:
        """The decimal places of each line.

        They show two digits of its median margin of error. A question's percentages share theirs,
        which show one digit of it, and are at least 1.
        """
        found = []
        for own in self.questions:
            if self.lines[own[0]].percent:
                found += [max(_places(100 * self.margin[own], 1) or 0, 1)] * len(own)
                continue
            for at in own:
                real = self.margin[at] > 1e-12 * np.abs(self.estimate[at])
                places = _places(self.margin[at][real], 2)
                found.append((_places(self.estimate[at], 3) or 0) if places is None else places)
        return found

    @cached_property
    def has_one_base(self) -> bool:
        """Whether all questions have the same bases, which then need giving only once."""
        both = np.nan_to_num(np.hstack([self.base, self.effective.round()]), nan=-1)
        return bool((both == both[0]).all())

    @property
    def headings(self) -> list[str]:
        return ["All"] if self.domains == [WHOLE] else self.domains

    def text(self, line: int, value: float, unit: str = "%") -> str:
        """A number at that line's precision. `unit` follows a percentage."""
        scale, unit = (100, unit) if self.lines[line].percent else (1, "")
        return "" if math.isnan(value) else f"{scale * value:z,.{self.places[line]}f}{unit}"

    def legend(self) -> list[str]:
        """What the margins of error, the bases and the marks in use mean."""
        points = ", in points for a percentage" if any(line.percent for line in self.lines) else ""
        known = not np.isnan(self.effective).all()
        texts = [
            f"± is the {100 * self.record.rule.level:g}% margin of error{points}.",
            "The base is the number who answered.",
        ]
        if known:
            texts.append("The effective base allows for their unequal weights.")
        if any(line.percent and not line.term for line in self.lines):
            texts.append("A percentage without a level counts yes, or 1.")
        if self.record.estimand == "regression" and (family := family_of(self.record)) in _SCALES:
            texts.append(f"The coefficients are on the {_SCALES[family]} scale.")
        marks = {
            THIN: f"* Thin: {'an effective' if known else 'a'} base under {self.small_base}.",
            WITHHELD: f"Withheld: fewer than {LEAST_ROWS} respondents in a sample.",
        }
        return texts + [text for mark, text in marks.items() if (self.marks == mark).any()]

    @property
    def scale(self) -> Ints:
        """What each line is multiplied by when it is shown."""
        return np.array([[100 if line.percent else 1] for line in self.lines])

    def frame(
        self,
        further: Mapping[str, np.ndarray] | None = None,
        labels: list[tuple[str, str]] | None = None,
    ) -> pd.DataFrame:
        """What `Result.table` returns. A book adds `further` statistics, and labels the lines."""
        statistics = {
            "estimate": self.estimate * self.scale,
            "margin": self.margin * self.scale,
            "base": self.base,
            "effective_base": self.effective,
            "mark": self.marks,
            **(further or {}),
        }
        table = pd.DataFrame(
            {
                (domain, name): pd.array(values[:, at], "Int64")
                if name == "base"
                else values[:, at]
                for at, domain in enumerate(self.domains)
                for name, values in statistics.items()
            }
        )
        labels = labels or [(one.outcome, one.label) for one in self.lines]
        table.index = _in_order(labels, "outcome", "term")
        table.columns = _in_order(list(table.columns), "domain", "statistic")
        return table


def _in_order(pairs: list[tuple[str, str]], *names: str) -> pd.MultiIndex:
    """Its levels keep their order, so that selecting and unstacking do not sort them."""
    codes, levels = zip(
        *(pd.Index(part).factorize() for part in zip(*pairs, strict=True)), strict=True
    )
    return pd.MultiIndex(levels, codes, names=names)


def _places(sizes: Floats, digits: int) -> int | None:
    """The decimal places that show so many digits of the median size, if there is one."""
    sizes = np.abs(sizes[np.isfinite(sizes) & (np.abs(sizes) > 1e-14)])
    if not sizes.size:
        return None
    return min(max(digits - 1 - math.floor(math.log10(np.median(sizes))), 0), _MOST_PLACES)


def term_label(record: Record, term: str) -> str:
    """A term in words. Only a quantile's needs any."""
    if record.estimand != "quantile":
        return term
    rank = f"{100 * float(term):.10g}"
    regular = "." in rank or rank in ("11", "12", "13")
    ending = "th" if regular else {"1": "st", "2": "nd", "3": "rd"}.get(rank[-1], "th")
    return "median" if rank == "50" else f"{rank}{ending} percentile"


def family_of(record: Record) -> str:
    """A regression's family."""
    family = str(record.settings["family"])
    return {"auto": "binomial" if record.facts.binomial[0] else "gaussian"}.get(family, family)


def domain_order(record: Record) -> list[int]:
    """As the by= columns declare it."""
    return record.facts.domain_order or list(range(len(record.domains)))


def crosstab(record: Record, estimator: str = "dr2", small_base: int = LEAST_EFFECTIVE) -> Crosstab:
    """One estimator's table, without the numbers that are withheld."""
    return _arranged(
        record, record.frame({estimator: estimator}, means=True), estimator, small_base
    )


def widened_crosstab(record: Record, small_base: int = LEAST_EFFECTIVE) -> Crosstab | None:
    """With the widened intervals, if the benchmarks allow them."""
    try:
        return _arranged(record, widened_table(record), "dr2", small_base)
    except OptionError:
        return None


def _arranged(record: Record, rows: pd.DataFrame, estimator: str, small_base: int) -> Crosstab:
    order, lines, entries = domain_order(record), [], []
    for index, (outcome, terms) in enumerate(zip(record.outcomes, record.terms, strict=True)):
        percent = record.proportion[index]
        for position, term in enumerate(terms or [""]):
            label = term_label(record, term) if terms else "percent" if percent else "mean"
            lines.append(Line(index, outcome, term, label, percent))
            entries.append([record.entries.of(index, one).start + position for one in order])
    shown: tuple[Ints, ...] = np.ix_([line.index for line in lines], order)
    hidden = withheld(record, estimator)[shown]
    places = np.array(entries)
    numbers = [rows[key].to_numpy()[places] for key in ("estimate", "conf_low", "conf_high")]
    numbers += [part[shown] for part in bases(record, estimator)]
    estimate, low, high, base, effective = (np.where(hidden, np.nan, part) for part in numbers)
    thin = np.fmin(base, effective) < small_base
    marks = np.select([hidden, np.isnan(estimate), thin], [WITHHELD, EMPTY, THIN], "")
    domains = [record.domains[one] for one in order]
    return Crosstab(
        record, lines, domains, estimate, low, high, base, effective, marks, places, small_base
    )
