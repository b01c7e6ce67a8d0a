"""The estimate when people outside the nonprobability sample differ from m(x) by some amount.

Their mean is taken to be g(x): either m + amount, or the probability with `amount` times the odds
of m. With g' the derivative of g in m, and the residual r = y - m, the estimate is

    (sum_A w g + sum_B (y - g) + sum_B (1/p - 1) g' r) / Na,

which is dr2 where g = m. The panel's part of its variance is, over Na^2,

    sum_B ((1/p - 1) g' r)^2 + sum_B (1/p - 1) g' r^2.

The second sum is the variance of the outcomes of the 1/p - 1 people outside the sample for whom
each row stands. The method is this package's own; docs/diagnostics.md has a simulation of it.
"""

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
from pysurvdml._base.wording import option
from pysurvdml._crossfit.method import Method
from pysurvdml._estimators.domain_fit import BothSamples, DomainFit
from pysurvdml._estimators.estimate import Estimate
from pysurvdml._estimators.inference import infer
from pysurvdml._estimators.linearisation import Linearised
from pysurvdml._estimators.means import as_debiased
from pysurvdml._estimators.tabulation import make_tables
from pysurvdml._postestimation.fits import Fits
from pysurvdml._postestimation.record import TIDY_COLUMNS, Record
from pysurvdml._preparation.outcomes import Outcome

SHIFT, ODDS_RATIO = "shift", "odds_ratio"
NO_DIFFERENCE = {SHIFT: 0.0, ODDS_RATIO: 1.0}
_AMOUNTS, _REACHES = option("amounts", of="sensitivity"), option("reaches", of="sensitivity")
_NUMBERS = TIDY_COLUMNS[3:]
_ODDS_RATIOS = (1 / 2, 2 / 3, 4 / 5, 1.0, 5 / 4, 3 / 2, 2.0)
_LOG_ODDS_SEARCHED = np.geomspace(0.05, math.log(1000), 12)
_SHIFTS_SEARCHED = 2.0 ** np.arange(21)  # As multiples of the distance to be covered.


def departed(domain: DomainFit, amount: float) -> Linearised:
    """The estimate at one amount. A share departs by itself, against the other levels together."""
    m, p = domain.m, np.minimum(1 / domain.inverse_p, 1)
    if _has_odds(domain.outcome, domain.method):
        divisor = BothSamples(1 + (amount - 1) * m.a, 1 + (amount - 1) * m.b)
        g = BothSamples(amount * m.a / divisor.a, amount * m.b / divisor.b)
        slope = BothSamples(amount / divisor.a**2, amount / divisor.b**2)
    else:
        g, slope = (
            BothSamples(m.a + amount, m.b + amount),
            BothSamples(np.ones_like(m.a), np.ones_like(m.b)),
        )
    r = domain.among_members(domain.y - m.b)
    # A row's two terms of the variance add up to (1 - p) (scale r / p)^2. So its influence value is
    # set to scale r / p, in place of the g' r / p that the debiased total below gives it. That one
    # cannot serve, since p is not the row's chance of selection once selection depends on y.
    scale = np.sqrt(slope.b * (slope.b + p * (1 - slope.b)))
    own = Linearised(
        domain.among_members(domain.y - g.b - slope.b * r).sum(axis=1),
        panel_influence=(scale - slope.b) * r * domain.inverse_p,
    )
    total = (
        domain.debiased_total(domain.among_members(g.b) + slope.b * r, g * domain.membership) + own
    )
    if domain.fit.joint:  # Kim and Haziza's m was fitted with p, and needs a model correction too.
        total += domain.correction_for_m(slope.a[0], -slope.b[0])
    return total / domain.size


def _has_odds(outcome: Outcome, method: Method) -> bool:
    return outcome.family == "binomial" and not method.linear


@dataclass(frozen=True)
class Sensitivity:
    """The sensitivity analysis of one outcome."""

    record: Record
    fits: Fits
    index: int

    @property
    def outcome(self) -> Outcome:
        return self.fits.samples.outcomes[self.index]

    @property
    def scale(self) -> str:
        return ODDS_RATIO if _has_odds(self.outcome, self.fits.method) else SHIFT

    @property
    def entries(self) -> list[int]:
        return np.flatnonzero(self.record.entries.positions[0] == self.index).tolist()

    def over(self, amounts: Sequence[float] | None) -> Iterator[dict[str, Any]]:
        """A row for each domain, term and amount."""
        if amounts is None:
            amounts = self._usual_amounts()
        if self.scale == ODDS_RATIO and not 1e-12 <= min(amounts) <= max(amounts) <= 1e12:
            raise OptionError(
                f"For {self.outcome.name}, amounts are odds ratios: positive, with 1 for no "
                f"difference, and within 1e-12 to 1e12. They cannot be {listing(amounts, 12)}."
            )
        results = [self._at(amount) for amount in amounts]
        for entry in self.entries:
            for amount, numbers in zip(amounts, results, strict=True):
                yield self._row(entry, amount, numbers)

    def reaching(self, value: float) -> Iterator[dict[str, Any]]:
        """A row for each domain and term, at the least departure whose interval holds `value`."""
        if self.record.proportion[self.index] and not 0 <= value <= 1:
            raise OptionError(
                f"{self.outcome.name} is a proportion, so {_REACHES} must lie between 0 and 1, "
                f"not {value:g}."
            )
        start = self._at(NO_DIFFERENCE[self.scale])
        for entry in self.entries:
            low, high = start["conf_low"][entry], start["conf_high"][entry]
            if low <= value <= high:
                yield self._row(entry, NO_DIFFERENCE[self.scale], start)
                continue
            difference = value - (low if value < low else high)
            amount = math.nan if math.isnan(difference) else self._search(entry, value, difference)
            yield self._row(entry, amount, None if math.isnan(amount) else self._at(amount, entry))

    def _search(self, entry: int, value: float, difference: float) -> float:
        """Step outwards until the near limit passes `value`, then solve within that step."""
        direction, odds = math.copysign(1, difference), self.scale == ODDS_RATIO
        limit = "conf_high" if difference > 0 else "conf_low"

        def amount(distance: float) -> float:
            return math.exp(direction * distance) if odds else direction * distance

        def shortfall(distance: float) -> float:
            reached = self._at(amount(distance), entry, clip=False)[limit][entry]
            return float(direction * (value - reached))

        near = 0.0
        for far in _LOG_ODDS_SEARCHED if odds else abs(difference) * _SHIFTS_SEARCHED:
            if shortfall(far) <= 0:
                return amount(brentq(shortfall, near, far, xtol=1e-13 * far))
            near = far
        return math.nan

    def _at(
        self, amount: float, entry: int | None = None, *, clip: bool = True
    ) -> dict[str, Floats]:
        """The numbers of the outcome's entries. With `entry`, other domains are not computed."""

        def estimators(domain: DomainFit) -> Iterator[tuple[str, Estimate]]:
            yield "departed", as_debiased(domain, departed(domain, amount))

        record, fits = self.record, self.fits
        domains = record.entries.positions[1, self.entries if entry is None else [entry]]
        wanted = {(self.index, int(domain)) for domain in domains}
        tables = make_tables(fits.runs, fits.method, record.entries, estimators, wanted)
        if not tables:  # Nobody answered.
            return dict.fromkeys(_NUMBERS, np.full(len(record.entries), np.nan))
        return infer(tables["departed"], record.rule, record.proportions, clip=clip)

    def _row(self, entry: int, amount: float, numbers: dict[str, Floats] | None) -> dict[str, Any]:
        outcome, domain, term = self.record.labels[entry]
        row = {"outcome": outcome, "domain": domain, "scale": self.scale, "amount": amount}
        row |= {key: numbers[key][entry] if numbers else math.nan for key in _NUMBERS}
        return row | ({"term": term} if self.record.has_terms else {})

    def _usual_amounts(self) -> Sequence[float]:
        if self.scale == ODDS_RATIO:
            return _ODDS_RATIOS
        y = self.outcome.values(self.outcome.y[self.outcome.answered])
        step = float(f"{y.std() / 6 if y.size and np.ptp(y) else 1:.1g}")
        return [float(f"{count * step:.2g}") for count in range(-3, 4)]


def sensitivity_table(
    record: Record,
    fits: Fits,
    amounts: float | Iterable[float] | None,
    reaches: float | None,
    outcome: str | None,
) -> pd.DataFrame:
    """What `Result.sensitivity` returns."""
    if record.estimand != "mean":
        raise OptionError(
            f"The sensitivity analysis serves means and shares, not a {record.estimand}. Run it on "
            "the outcome's mean, or on the share below a value."
        )
    if outcome is not None:
        require_choice("outcome", outcome, record.outcomes)
    if fits.parts:
        return _of_parts(record, fits, amounts, reaches, outcome)
    analyses = [
        Sensitivity(record, fits, index)
        for index, name in enumerate(record.outcomes)
        if outcome in (None, name)
    ]
    if reaches is not None:
        if amounts is not None:
            raise OptionError(
                f"Give {_AMOUNTS} or {_REACHES}, not both: the second finds the amount."
            )
        value = _finite(_REACHES, reaches)
        return pd.DataFrame([row for one in analyses for row in one.reaching(value)])
    given = None
    if amounts is not None:
        if len({one.scale for one in analyses}) > 1:
            raise _mixed_scales(record)
        several = isinstance(amounts, Iterable) and not isinstance(amounts, str)
        given = [_finite(_AMOUNTS, one) for one in (amounts if several else [amounts])]  # type: ignore[union-attr]
        if not given:
            raise OptionError(f"{_AMOUNTS} is empty. Leave it out for the usual range.")
    return pd.DataFrame([row for one in analyses for row in one.over(given)])


def _mixed_scales(record: Record) -> OptionError:
    return OptionError(
        "The amounts would be odds ratios for some outcomes and shifts for others. Name "
        f"one with {option('outcome', of='sensitivity')}: {listing(record.outcomes, 12)}."
    )


def _of_parts(
    record: Record,
    fits: Fits,
    amounts: float | Iterable[float] | None,
    reaches: float | None,
    outcome: str | None,
) -> pd.DataFrame:
    """The tables of each banner or sample, in the order of the result's outcomes."""
    if isinstance(amounts, Iterator):
        amounts = list(amounts)
    if amounts is not None and outcome is None and len(set(record.facts.binomial)) > 1:
        raise _mixed_scales(record)
    tables = [
        part.in_whole(sensitivity_table(part.record, part.fits, amounts, reaches, outcome))
        for part in fits.parts
        if outcome is None or outcome in part.record.outcomes
    ]
    table = pd.concat(tables).fillna({"term": ""})
    order = pd.Index(record.outcomes).get_indexer_for(table["outcome"])
    return table.iloc[np.argsort(order, kind="stable")].reset_index(drop=True)


def _finite(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise OptionError(f"{name} takes finite numbers, not {value!r}.")
    return float(value)
