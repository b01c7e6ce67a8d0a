"""The estimate when people outside the nonprobability sample differ from m(x) by some amount."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from pysurvdml._base.arrays import Floats
from pysurvdml._base.checks import require_choice
from pysurvdml._base.errors import OptionError
from pysurvdml._base.notes import listing
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.nuisance import Nuisances
from pysurvdml._estimation.estimators import Cell
from pysurvdml._estimation.inference import infer
from pysurvdml._estimation.score import Score
from pysurvdml._estimation.variance import make_tables
from pysurvdml._results.record import TIDY_COLUMNS, Record
from pysurvdml._samples.outcomes import Outcome

SHIFT, ODDS_RATIO = "shift", "odds_ratio"
NO_DIFFERENCE = {SHIFT: 0.0, ODDS_RATIO: 1.0}
_NUMBERS = TIDY_COLUMNS[3:]
_ODDS_RATIOS = (1 / 2, 2 / 3, 4 / 5, 1.0, 5 / 4, 3 / 2, 2.0)
_LOG_ODDS_SEARCHED = np.geomspace(0.05, math.log(1000), 12)
_SHIFTS_SEARCHED = 2.0 ** np.arange(21)  # As multiples of the distance to be covered.


def departed(cell: Cell, amount: float) -> Score:
    """The mean if E(y | x, not in B) is g = m + amount, or has `amount` times the odds of m.

    With g' the derivative of g in m, it is
    (sum_A w g + sum_B (y - g) + sum_B (1/p - 1) g' r) / Na, which is dr2 where g = m.
    """
    m, p, n_a = cell.m, cell.p_b, cell.samples.n_a
    if cell.outcome.binomial:
        divisor = 1 + (amount - 1) * m
        g, slope = amount * m / divisor, amount / divisor**2
    else:
        g, slope = m + amount, np.ones(len(m))
    r, slope_b = cell.residuals(m), slope[n_a:]
    # A row adds ((1/p - 1) g' r)^2 to the variance, and the 1/p - 1 people outside the sample that
    # it stands for add g' r^2 each. That is (1 - p) (spread r / p)^2. The row's own term cannot
    # serve as u, since p is not its chance of selection once that depends on y.
    spread = np.sqrt(slope_b * (slope_b + p * (1 - slope_b)))
    own = Score(
        float(cell.in_b @ (cell.residuals(g) - slope_b * r)),
        u=cell.in_b * (spread - slope_b) * r / p,
    )
    total = cell.sum_a(g[:n_a]) + cell.sum_b(slope_b * r) + own
    if cell.method.selection is None:  # As in Cell.joint_correction.
        total += cell.through_m(slope[:n_a], -slope_b / p)
    return total / cell.size


@dataclass(frozen=True)
class Sensitivity:
    """The sensitivity analysis of one outcome."""

    record: Record
    runs: Sequence[Nuisances]
    method: Method
    index: int

    @property
    def outcome(self) -> Outcome:
        return self.runs[0].split.samples.outcomes[self.index]

    @property
    def scale(self) -> str:
        return ODDS_RATIO if self.outcome.binomial else SHIFT

    def over(self, amounts: Sequence[float] | None) -> Iterator[dict[str, Any]]:
        """A row for each domain and amount."""
        if amounts is None:
            amounts = self._usual_amounts()
        if self.scale == ODDS_RATIO and not 1e-12 <= min(amounts) <= max(amounts) <= 1e12:
            raise OptionError(
                f"For {self.outcome.name}, amounts are odds ratios: positive, with 1 for no "
                f"difference, and within 1e-12 to 1e12. They cannot be {listing(amounts, 12)}."
            )
        results = [self._at(amount) for amount in amounts]
        for domain in range(len(self.record.domains)):
            for amount, numbers in zip(amounts, results, strict=True):
                yield self._row(domain, amount, numbers)

    def reaching(self, value: float) -> Iterator[dict[str, Any]]:
        """A row for each domain, at the least departure whose interval holds `value`."""
        if self.record.proportion[self.index] and not 0 <= value <= 1:
            raise OptionError(
                f"{self.outcome.name} is a proportion, so reaches= must lie between 0 and 1, not "
                f"{value:g}."
            )
        start = self._at(NO_DIFFERENCE[self.scale])
        for domain, (low, high) in enumerate(start[["conf_low", "conf_high"]].to_numpy()):
            if low <= value <= high:
                yield self._row(domain, NO_DIFFERENCE[self.scale], start)
                continue
            gap = value - (low if value < low else high)
            amount = math.nan if math.isnan(gap) else self._search(domain, value, gap)
            numbers = start * math.nan if math.isnan(amount) else self._at(amount, domain)
            yield self._row(domain, amount, numbers)

    def _search(self, domain: int, value: float, gap: float) -> float:
        """Step outwards until the near limit passes `value`, then solve within that step."""
        direction, odds = math.copysign(1, gap), self.scale == ODDS_RATIO
        limit = "conf_high" if gap > 0 else "conf_low"

        def amount(distance: float) -> float:
            return math.exp(direction * distance) if odds else direction * distance

        def shortfall(distance: float) -> float:
            return direction * (
                value - self._at(amount(distance), domain, clip=False)[limit][domain]
            )

        near = 0.0
        for far in _LOG_ODDS_SEARCHED if odds else abs(gap) * _SHIFTS_SEARCHED:
            if shortfall(far) <= 0:
                return amount(brentq(shortfall, near, far, xtol=1e-13 * far))
            near = far
        return math.nan

    def _at(self, amount: float, domain: int | None = None, *, clip: bool = True) -> pd.DataFrame:
        """The numbers of each domain. With `domain`, the others are not computed."""

        def scorer(cell: Cell) -> Iterator[tuple[str, Score]]:
            if cell.outcome_index == self.index and domain in (None, cell.domain):
                yield "departed", departed(cell, amount)

        record, count = self.record, len(self.record.domains)
        tables = make_tables(self.runs, self.method, scorer)["departed"]
        numbers = infer(tables, record.rule, record.proportion[self.index], clip=clip)
        return pd.DataFrame({key: numbers[key].reshape(-1, count)[self.index] for key in _NUMBERS})

    def _row(self, domain: int, amount: float, numbers: pd.DataFrame) -> dict[str, Any]:
        place = {"outcome": self.outcome.name, "domain": self.record.domains[domain]}
        return place | {"scale": self.scale, "amount": amount} | dict(numbers.iloc[domain])

    def _usual_amounts(self) -> Sequence[float]:
        if self.scale == ODDS_RATIO:
            return _ODDS_RATIOS
        y: Floats = self.outcome.y
        step = float(f"{y.std() / 6 if np.ptp(y) else 1:.1g}")
        return [float(f"{count * step:.2g}") for count in range(-3, 4)]


def sensitivity_table(
    record: Record,
    runs: Sequence[Nuisances],
    method: Method,
    amounts: float | Iterable[float] | None,
    reaches: float | None,
    outcome: str | None,
) -> pd.DataFrame:
    """What `Result.sensitivity` returns."""
    if outcome is not None:
        require_choice("outcome", outcome, record.outcomes)
    analyses = [
        Sensitivity(record, runs, method, index)
        for index, name in enumerate(record.outcomes)
        if outcome in (None, name)
    ]
    if reaches is not None:
        if amounts is not None:
            raise OptionError("Give amounts or reaches=, not both: reaches= finds the amount.")
        value = _finite("reaches", reaches)
        return pd.DataFrame([row for one in analyses for row in one.reaching(value)])
    given = None
    if amounts is not None:
        if len({one.scale for one in analyses}) > 1:
            raise OptionError(
                "The amounts would be odds ratios for some outcomes and shifts for others. Name "
                f"one with outcome=: {listing(record.outcomes, 12)}."
            )
        several = isinstance(amounts, Iterable) and not isinstance(amounts, str)
        given = [_finite("amounts", one) for one in (amounts if several else [amounts])]  # type: ignore[union-attr]
        if not given:
            raise OptionError("amounts is empty. Leave it out for the usual range.")
    return pd.DataFrame([row for one in analyses for row in one.over(given)])


def _finite(option: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise OptionError(f"{option} takes finite numbers, not {value!r}.")
    return float(value)
