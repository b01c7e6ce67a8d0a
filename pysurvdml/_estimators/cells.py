"""One outcome in one domain, and the means that can be formed there of any variable."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.nuisance import Nuisances, OutcomeFit
from pysurvdml._estimators.influence import (
    Covariates,
    JointFit,
    OutcomeModel,
    Predicting,
    SelectionFit,
    Weighting,
)
from pysurvdml._estimators.regions import Estimate, Parts, Region, Regions
from pysurvdml._estimators.score import Score
from pysurvdml._preparation.outcomes import Outcome
from pysurvdml._preparation.samples import Samples


@dataclass(frozen=True)
class Both:
    """Variables on a region's rows in use, with one row of each array for each variable."""

    a: Floats
    b: Floats

    def __mul__(self, other: "Both | None") -> "Both":
        return self if other is None else Both(self.a * other.a, self.b * other.b)


@dataclass(frozen=True, eq=False)
class Cell:
    """Its members are the people in the domain who answer. Arrays cover the region's rows.

    Where the reference cannot tell who is a member, `mass` is each row's chance of being one, and
    a mean is the ratio of two debiased totals.
    """

    nuisances: Nuisances
    method: Method
    outcome_index: int
    domain: int
    region: Region
    all_inverse_p: Floats  # On every nonprobability row in use.
    weighting: Weighting | None  # Where p is parametric.
    predicting: Predicting | None  # Where m is, and models one number on all the rows.

    @property
    def samples(self) -> Samples:
        return self.region.samples

    @property
    def outcome(self) -> Outcome:
        return self.samples.outcomes[self.outcome_index]

    @property
    def fit(self) -> OutcomeFit:
        return self.nuisances.fits[self.outcome_index]

    @property
    def group(self) -> int:
        return int(self.samples.domains.group[self.domain])

    def within(self, values: Floats) -> Both:
        """The region's part of variables on all the rows in use."""
        a, b = np.split(np.atleast_2d(values), [self.samples.n_a], axis=1)
        return Both(a[:, self.region.a], b[:, self.region.b])

    @cached_property
    def members(self) -> Mask | None:
        """None where every row is one."""
        if not self.samples.is_conditional(self.outcome):
            return None
        return (self.samples.domain_b[self.region.b] == self.domain) & self._answered

    @property
    def count(self) -> int:
        return len(self.inverse_p) if self.members is None else int(self.members.sum())

    @property
    def _answered(self) -> Mask:
        return self.outcome.answered[self.region.b]

    def among_members(self, values: Floats) -> Floats:
        """Values of the nonprobability rows, with zero for the others."""
        return values if self.members is None else np.where(self.members, values, 0)

    def of_members(self, values: Floats) -> Floats:
        """The members' values alone."""
        return values if self.members is None else values[..., self.members]

    @cached_property
    def y(self) -> Floats:
        return self.among_members(self.outcome.values(self.outcome.y[self.region.b]))

    @cached_property
    def m(self) -> Both:
        return self.within(self.fit.m[self.group])

    @cached_property
    def mass(self) -> Both | None:
        mass = self.fit.mass(self.group)
        return None if mass is None else self.within(mass)

    @cached_property
    def inverse_p(self) -> Floats:
        return self.all_inverse_p[self.region.b]

    @cached_property
    def base(self) -> Floats:
        return self.samples.weights_b[self.region.b]

    @cached_property
    def weights_a(self) -> Floats:
        return self.samples.weights[self.region.a]

    @cached_property
    def reference_answers(self) -> Mask | None:
        """The region's rows of the design that have the outcome, if any has."""
        if self.outcome.reference_y is None:
            return None
        answered = ~np.isnan(self.outcome.reference_y[self.region.rows]) & self.region.inside
        return answered if answered.any() else None

    @cached_property
    def reference_y(self) -> Floats:
        assert self.outcome.reference_y is not None
        return self.outcome.values(self.outcome.reference_y[self.region.rows])

    def design_total(self, values: Floats | Mask) -> Score:
        """sum w values, over the region's rows of the design."""
        z = np.atleast_2d(np.asarray(values, dtype=float)) * self.samples.scale.factor
        return Score(z @ self.region.weights, z)

    def sum_a(self, values: Floats) -> Score:
        """sum_A w values."""
        return self.design_total(self.region.on_design(values))

    def sum_b(self, values: Floats) -> Score:
        """sum_B values / p, allowing for the fit of a parametric p."""
        u = values * self.inverse_p
        total = Score(u.sum(axis=1), u=u)
        return (
            total + self.weighting.of_weighting(self.region.b, values) if self.weighting else total
        )

    def through_m(self, on_a: Floats | float, on_b: Floats | float) -> Score:
        """What a parametric m's fit adds to sum_A w on_a m + sum_B on_b m / p."""
        assert self.predicting is not None
        a, b = np.atleast_2d(np.multiply(self.weights_a, on_a), np.multiply(self.inverse_p, on_b))
        return self.predicting.of_predicting(self.region.a, a, self.region.b, b)

    def debiased_total(self, y: Floats, expected: Both) -> Score:
        """sum_A w expected + sum_B (y - expected) / p."""
        return self.sum_a(expected.a) + self.sum_b(y - expected.b)

    def size_by(self, mass: Both | None) -> Score:
        """The number of members in the population: Na, where that is all the region."""
        if mass is None or self.members is None:
            return self.region_size
        return self.debiased_total(1.0 * self.members, mass)

    @cached_property
    def region_size(self) -> Score:
        return self.sum_a(np.ones((1, len(self.weights_a))))

    @cached_property
    def size(self) -> Score:
        return self.size_by(self.mass)

    @cached_property
    def joint_correction(self) -> Score:
        """Kim-Haziza's m and p move together, so m's part of a doubly robust sum counts too."""
        return self.through_m(1.0, -1.0) if self.fit.joint else Score.known(0)

    def doubly_robust(self, y: Floats, m: Both, mass: Both | None = None) -> Score:
        """(sum_A w m + sum_B (y - m) / p) / Na. With m* for m, the second sum is zero: TMLE."""
        size = self.size if mass is None else self.size_by(mass)
        return (self.debiased_total(y, m * (mass or self.mass)) + self.joint_correction) / size

    def weighted(self, y: Floats) -> Score:
        """sum_B (y / p) / Nb."""
        size = self.of_members(self.inverse_p).sum()
        mean = y @ self.inverse_p / size
        deviations = self.sum_b(self.among_members(y - mean[:, None]))
        return Score.known(mean) + deviations / Score.known(size)

    def unadjusted(self, y: Floats) -> Score:
        """The mean of the nonprobability sample as it came, with any weights of its own."""
        base, size = self.among_members(self.base), self.of_members(self.base).sum()
        mean, count = y @ base / size, self.count
        u = y - mean[:, None]
        u *= base
        u *= np.sqrt(count / (count - 1)) / size if count > 1 else np.nan
        return Score(mean, u=u)

    def of_reference(self, y: Floats) -> Score:
        """Hajek's mean of the reference's own answers."""
        answered = self.reference_answers
        assert answered is not None
        return self.design_total(np.where(answered, y, 0)) / self.design_total(answered)

    def variances(self, estimates: Sequence[Estimate]) -> list[Parts]:
        return self.region.variances(estimates, self.all_inverse_p, self.members)


def cells(
    nuisances: Nuisances, method: Method, wanted: Collection[tuple[int, int]] | None = None
) -> Iterator[Cell]:
    """Each outcome in each domain that has members, or those among the `wanted` pairs."""
    samples = nuisances.split.samples
    regions, domains = Regions(samples), samples.domains
    x = Covariates(samples, samples.outcome_x.values) if method.parametric_outcome else None
    selection = None
    for index, (outcome, fit) in enumerate(zip(samples.outcomes, nuisances.fits, strict=True)):
        chosen = np.flatnonzero(domains.estimable).tolist()
        if not (chosen := [one for one in chosen if wanted is None or (index, one) in wanted]):
            continue
        weighting: Weighting | None = None
        predicting: Predicting | None = None
        if x and fit.joint:
            weighting = predicting = JointFit(x, outcome, fit)
        elif method.parametric_selection:
            selection = selection or SelectionFit(samples, fit.p, method.selection is None)
            weighting = selection
        plain = samples.options.estimand == "mean" and not outcome.levels
        if x and plain and not fit.joint and not samples.is_conditional(outcome):
            predicting = OutcomeModel(x, outcome, fit.m[0, 0], method.linear)
        inverse_p = nuisances.inverse_p(index)
        for domain in chosen:
            region = regions[int(domains.region[domain])]
            cell = Cell(nuisances, method, index, domain, region, inverse_p, weighting, predicting)
            if cell.count and cell.size.value[0] > 0:
                yield cell
