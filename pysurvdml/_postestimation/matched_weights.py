"""Weights under which the panel's plain weighted mean of an outcome is `dr2`.

They are the weights of `final_weights.py`, raked further (Deville and Särndal, JASA 1992) until

    sum_B w x = the reference's mean of x,      sum_B w d (y - dr2) = 0,      sum_B w = 1.

The second equation stands once for each outcome, domain and level. In it, d indicates the people
who are in the domain and who answer. An equation that positive weights cannot meet is left out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._base.calibration import ModelColumns, Solution, calibrate
from pysurvdml._base.linear import Basis, independent_columns
from pysurvdml._crossfit.nuisance import Nuisances
from pysurvdml._estimators.domain_fit import DomainFit, domain_fits
from pysurvdml._estimators.inference import Table
from pysurvdml._estimators.tabulation import by_imputed_copy
from pysurvdml._postestimation.final_weights import model_columns, rake
from pysurvdml._postestimation.fits import Fits

# An estimate within so many standard errors of the least or the greatest answer is not matched,
# since its replicates would fall outside the answers' range.
_LEAST_ROOM = 0.25
_LEAST_FACTOR = 1e-3  # Matching may not cut a row's weight to less than this share of it.
_NEGLIGIBLE = 1e-3  # A difference from dr2, in standard errors.


@dataclass(frozen=True, eq=False)
class Target:
    """One `dr2` estimate: an outcome's mean, or a level's share, in one domain."""

    entry: int  # Its position in the fit's tables.
    domain: DomainFit
    term: int
    members: Ints  # The panel rows in use on which d is 1.
    y: Floats  # On those rows.
    estimate: float
    std_error: float

    @property
    def is_within_reach(self) -> bool:
        room = min(self.estimate - self.y.min(), self.y.max() - self.estimate)
        return bool(room > _LEAST_ROOM * self.std_error and np.ptp(self.y) > 0)

    def difference(self, weights: Floats) -> float:
        """The weighted mean less `dr2`; zero where that is negligible."""
        difference = float(np.average(self.y, weights=weights[self.members])) - self.estimate
        rounding = 1e-9 * max(np.abs(self.y).max(), 1e-3)
        return (
            0.0
            if abs(difference) <= np.fmax(_NEGLIGIBLE * self.std_error, rounding)
            else difference
        )


@dataclass(frozen=True)
class Equations:
    """The calibration equations. The covariates are centred on the reference's means."""

    x_a: Floats  # On the reference's rows in use.
    x_b: Floats
    targets: Sequence[Target] = ()

    @classmethod
    def of_covariates(cls, run: Nuisances) -> Self:
        samples = run.split.samples
        x = model_columns(samples)[0]
        columns = Basis.of(x).expand(x)[:, 1:][:, independent_columns(x[samples.n_a :])]
        columns -= np.average(columns[: samples.n_a], axis=0, weights=samples.weights_a)
        return cls(columns[: samples.n_a], columns[samples.n_a :])

    def columns(self, shifts: Floats | None = None) -> Floats:
        """Those whose weighted totals are to be zero, with each mean moved by its shift."""
        rows, count = self.x_b.shape
        shifts = np.zeros(count + len(self.targets)) if shifts is None else shifts
        columns = np.zeros((rows, len(shifts)), order="F")
        np.subtract(self.x_b, shifts[:count], out=columns[:, :count])
        for position, target in enumerate(self.targets, count):
            deviations = target.y - target.estimate - shifts[position]
            columns[target.members, position] = deviations / np.ptp(target.y)
        return columns

    def solve(self, weights: Floats, shifts: Floats | None = None) -> Solution:
        columns = self.columns(shifts)
        zeros = np.zeros(columns.shape[1])
        # The columns are centred and scaled already.
        as_they_are = Basis(zeros, np.ones(len(zeros)))
        return calibrate(ModelColumns(columns, as_they_are), weights, np.append(1.0, zeros))


@dataclass(frozen=True)
class Matched:
    """One imputed copy's weights, as shares of the population."""

    run: Nuisances  # Its first repeat.
    raked: Floats  # With the covariates' means alone.
    shares: Floats
    equations: Equations  # Those that were solved.
    wanted: list[Target]


def match_estimates(fits: Fits, copy: int, table: Table, outcomes: Sequence[int]) -> Matched:
    """Match as many of these outcomes' estimates in `table` as can be, the earlier ones first."""
    repeats = by_imputed_copy(fits.runs)[copy]
    raked = np.mean([rake(run, np.inf).shares for run in repeats], axis=0)
    wanted, candidates = [], []
    # With banners, the first part is the total and each later one is a banner.
    parts = [(part.fits, part.places) for part in fits.parts]
    for outcome in outcomes:
        for position, (own, places) in enumerate(parts or [(fits, np.arange(len(fits.entries)))]):
            domains = list(_targets(own, copy, places, table, outcome))
            wanted += [target for levels in domains for target in levels]
            candidates += _without_implied(domains, is_banner=position > 0)
    equations = Equations.of_covariates(repeats[0])
    is_new: Mask = independent_columns(replace(equations, targets=candidates).columns())
    is_new = is_new[equations.x_b.shape[1] :]
    candidates = [target for target, new in zip(candidates, is_new, strict=True) if new]
    equations, shares = _add_targets(equations, raked, raked, candidates)
    return Matched(repeats[0], raked, shares, equations, wanted)


def _targets(
    fits: Fits, copy: int, places: Ints, table: Table, outcome: int
) -> Iterator[list[Target]]:
    """In each domain, the outcome's mean or its shares. `places` leads from `fits` to `table`."""
    run, std_errors = by_imputed_copy(fits.runs)[copy][0], np.sqrt(table.variance)
    pairs = {(outcome, domain) for domain in range(fits.entries.domains)}
    for domain in domain_fits(run, fits.method, pairs):
        rows = np.arange(domain.samples.n_b)[domain.rows.b]
        members = rows if domain.members is None else rows[domain.members]
        answers = domain.of_members(domain.y)
        entries = places[fits.entries.of(outcome, domain.index)].tolist()
        levels = [
            Target(entry, domain, term, members, y, table.estimate[entry], std_errors[entry])
            for term, (entry, y) in enumerate(zip(entries, answers, strict=True))
        ]
        if np.isfinite(table.estimate[entries]).all():
            yield levels


def _without_implied(domains: list[list[Target]], is_banner: bool) -> list[Target]:
    """The targets that get an equation of their own.

    A question's shares sum to 1, so its commonest level follows from the others. A banner's largest
    domain follows from the others and the total, given the domains' sizes. To match it as well
    would distort those sizes, wherever the covariates do not fix them.
    """
    if is_banner:
        domains = sorted(domains, key=lambda levels: len(levels[0].members))[:-1]
    targets = []
    for levels in domains:
        kept = sorted(levels, key=lambda one: one.estimate)[:-1] if len(levels) > 1 else levels
        targets += [target for target in kept if target.is_within_reach]
    return targets


def _add_targets(
    equations: Equations, shares: Floats, raked: Floats, targets: list[Target]
) -> tuple[Equations, Floats]:
    """Add them all if that can be solved, and otherwise try each half in turn."""
    if not targets:
        return equations, shares
    extended = replace(equations, targets=[*equations.targets, *targets])
    solution = extended.solve(shares)
    if solution.converged and (solution.weights > _LEAST_FACTOR * raked).all():
        return extended, solution.weights
    if len(targets) > 1:
        for half in (targets[: len(targets) // 2], targets[len(targets) // 2 :]):
            equations, shares = _add_targets(equations, shares, raked, half)
    return equations, shares
