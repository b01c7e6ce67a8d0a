"""Contrasts of a proportion that has few events or none, whose own variance is far too small.

Its interval is still sound, and reaches further on one side. So each side's variance is recovered
from that limit, as (distance to the limit / critical value)^2, and each limit of the contrast uses
the sides that bear on it (Newcombe, Statistics in Medicine 1998; Zou and Donner, Statistics in
Medicine 2008). A ratio's limits are Fieller's, with the same variances. No variance is taken to be
less than the usual one.
"""

import numpy as np

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._estimators.few_events import FEW_EVENTS
from pysurvdml._estimators.inference import Table, critical_value, infer, p_values
from pysurvdml._postestimation.record import Record

Numbers = dict[str, Floats]  # The columns of a tidy table.


class ThinProportions:
    """The two estimates of each pair. Arrays have a row for the first, and one for the second."""

    def __init__(self, record: Record, estimator: str, pairs: Ints) -> None:
        copies, self._level = record.tables[estimator], record.rule.level
        numbers = infer(copies, record.rule, record.proportions)
        estimate, variance = numbers["estimate"], numbers["std_error"] ** 2
        pooled, share = Table.mean_of(copies), np.clip(estimate, 0, 1)
        # The effective number of events is n min(p, 1 - p), where n = p (1 - p) / variance.
        has_few = share * (1 - share) * np.minimum(share, 1 - share) < FEW_EVENTS * variance
        is_thin = record.proportions & (has_few | ~np.isnan(pooled.low))
        critical = critical_value(numbers["df"], self._level)
        below, above = (
            np.where(is_thin, np.fmax((distance.clip(0) / critical) ** 2 - variance, 0), 0)
            for distance in (estimate - numbers["conf_low"], numbers["conf_high"] - estimate)
        )
        self._estimate, self._variance = estimate[pairs.T], variance[pairs.T]
        self._extra_below, self._extra_above = below[pairs.T], above[pairs.T]
        self._is_thin = (self._extra_below + self._extra_above).any(axis=0)
        self._no_divisor = (record.proportions & (pooled.low == 0))[pairs[:, 1]]

    def differences(self, usual: Numbers) -> Numbers:
        """The standard error is that of the side towards zero, so the test matches the interval."""
        value, variance = usual["estimate"], usual["std_error"] ** 2
        below = np.sqrt(variance + self._extra_below[0] + self._extra_above[1])
        above = np.sqrt(variance + self._extra_above[0] + self._extra_below[1])
        std_error = np.select([value > 0, value < 0], [below, above], np.maximum(below, above))
        critical = critical_value(usual["df"], self._level)
        changed = {
            "std_error": std_error,
            "conf_low": value - critical * below,
            "conf_high": value + critical * above,
            "p_value": p_values(value, std_error, usual["df"]),
        }
        return self._where_thin(changed, usual)

    def ratios(self, usual: Numbers, usual_differences: Numbers) -> Numbers:
        """A ratio is 1 where the difference is 0, so the two share their test."""
        first, second = self._estimate
        covariance = (self._variance.sum(axis=0) - usual_differences["std_error"] ** 2) / 2
        squared_critical = critical_value(usual_differences["df"], self._level) ** 2

        def fieller(extra_first: Floats, extra_second: Floats) -> tuple[Floats, Floats, Floats]:
            """a, c and b + sqrt(b^2 - a c), where the limits R solve a R^2 - 2 b R + c = 0."""
            a = second**2 - squared_critical * (self._variance[1] + extra_second)
            b = first * second - squared_critical * covariance
            c = first**2 - squared_critical * (self._variance[0] + extra_first)
            return a, c, b + np.sqrt(b**2 - a * c)

        with np.errstate(divide="ignore", invalid="ignore"):
            _, c, root = fieller(self._extra_below[0], self._extra_above[1])
            low = np.where((c <= 0) | (first <= 0), 0, c / root)
            a, _, root = fieller(self._extra_above[0], self._extra_below[1])
            high = np.where(a > 0, root / a, np.nan)
            own_side = np.where(first < second, self._extra_above[0], self._extra_below[0])
            std_error = np.sqrt(usual["std_error"] ** 2 + own_side / second**2)
        changed = {"std_error": std_error, "conf_low": low, "conf_high": high}
        changed["p_value"] = self.differences(usual_differences)["p_value"]
        numbers = self._where_thin(changed, usual)
        for column in ("estimate", "std_error", "conf_low", "conf_high"):
            numbers[column] = np.where(self._no_divisor, np.nan, numbers[column])
        return numbers

    def _where_thin(self, changed: Numbers, usual: Numbers) -> Numbers:
        return usual | {key: np.where(self._is_thin, changed[key], usual[key]) for key in changed}
