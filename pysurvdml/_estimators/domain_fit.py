"""One outcome in one domain, and the means that can be formed there of any variable."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.nuisance import Nuisances, OutcomeFit
from pysurvdml._estimators.domain_rows import DomainRows, Estimate, Regions, VarianceParts
from pysurvdml._estimators.linearisation import Linearised
from pysurvdml._estimators.model_corrections import (
    Covariates,
    JointFit,
    OutcomeModel,
    Predicting,
    SelectionFit,
    Weighting,
)
from pysurvdml._preparation.outcomes import Outcome
from pysurvdml._preparation.samples import Samples


@dataclass(frozen=True)
class BothSamples:
    """Variables on a region's rows in use, with one row of each array for each variable."""

    a: Floats
    b: Floats

    def __mul__(self, other: "BothSamples | None") -> "BothSamples":
        return self if other is None else BothSamples(self.a * other.a, self.b * other.b)


@dataclass(frozen=True, eq=False)
class DomainFit:
    """Its members are the people in the domain who answer. Arrays cover the region's rows.

    Where the reference cannot tell who is a member, `mass` is each row's chance of being one, and
    a mean is the ratio of two debiased totals.
    """

    nuisances: Nuisances
    method: Method
    outcome_index: int
    index: int
    rows: DomainRows
    all_inverse_p: Floats  # On every nonprobability row in use.
    weighting: Weighting | None  # Where p is parametric.
    predicting: Predicting | None  # Where m is, and models one number on all the rows.

    @property
    def samples(self) -> Samples:
        return self.rows.samples

    @property
    def outcome(self) -> Outcome:
        return self.samples.outcomes[self.outcome_index]

    @property
    def fit(self) -> OutcomeFit:
        return self.nuisances.fits[self.outcome_index]

    @property
    def subgroup(self) -> int:
        return int(self.samples.domains.subgroup[self.index])

    def within(self, values: Floats) -> BothSamples:
        """The region's part of variables on all the rows in use."""
        a, b = np.split(np.atleast_2d(values), [self.samples.n_a], axis=1)
        return BothSamples(a[:, self.rows.a], b[:, self.rows.b])

    @cached_property
    def members(self) -> Mask | None:
        """None where every row is one."""
        if not self.samples.is_conditional(self.outcome):
            return None
        return (self.samples.domain_b[self.rows.b] == self.index) & self._answered

    @property
    def count(self) -> int:
        return len(self.inverse_p) if self.members is None else int(self.members.sum())

    @property
    def _answered(self) -> Mask:
        return self.outcome.answered[self.rows.b]

    def among_members(self, values: Floats) -> Floats:
        """Values of the nonprobability rows, with zero for the others."""
        return values if self.members is None else np.where(self.members, values, 0)

    def of_members(self, values: Floats) -> Floats:
        """The members' values alone."""
        return values if self.members is None else values[..., self.members]

    @cached_property
    def y(self) -> Floats:
        return self.among_members(self.outcome.values(self.outcome.y[self.rows.b]))

    @cached_property
    def m(self) -> BothSamples:
        return self.within(self.fit.m[self.subgroup])

    @cached_property
    def membership(self) -> BothSamples | None:
        membership = self.fit.membership(self.subgroup)
        return None if membership is None else self.within(membership)

    @cached_property
    def inverse_p(self) -> Floats:
        return self.all_inverse_p[self.rows.b]

    @cached_property
    def base_weights(self) -> Floats:
        return self.samples.weights_b[self.rows.b]

    @cached_property
    def weights_a(self) -> Floats:
        return self.samples.weights_a[self.rows.a]

    @cached_property
    def reference_answers(self) -> Mask | None:
        """The region's rows of the design that have the outcome, if any has."""
        if self.outcome.reference_y is None:
            return None
        answered = ~np.isnan(self.outcome.reference_y[self.rows.design]) & self.rows.inside
        return answered if answered.any() else None

    @cached_property
    def reference_y(self) -> Floats:
        assert self.outcome.reference_y is not None
        return self.outcome.values(self.outcome.reference_y[self.rows.design])

    def design_total(self, values: Floats | Mask) -> Linearised:
        """sum w values, over the region's rows of the design."""
        z = np.atleast_2d(np.asarray(values, dtype=float)) * self.samples.scale.factor
        return Linearised(z @ self.rows.weights, z)

    def sum_a(self, values: Floats) -> Linearised:
        """sum_A w values."""
        return self.design_total(self.rows.on_design(values))

    def sum_b(self, values: Floats) -> Linearised:
        """sum_B values / p, allowing for the fit of a parametric p."""
        u = values * self.inverse_p
        total = Linearised(u.sum(axis=1), panel_influence=u)
        return total + self.weighting.of_weighting(self.rows.b, values) if self.weighting else total

    def through_m(self, on_a: Floats | float, on_b: Floats | float) -> Linearised:
        """What a parametric m's fit adds to sum_A w on_a m + sum_B on_b m / p."""
        assert self.predicting is not None
        a, b = np.atleast_2d(np.multiply(self.weights_a, on_a), np.multiply(self.inverse_p, on_b))
        return self.predicting.of_predicting(self.rows.a, a, self.rows.b, b)

    def debiased_total(self, y: Floats, expected: BothSamples) -> Linearised:
        """sum_A w expected + sum_B (y - expected) / p."""
        return self.sum_a(expected.a) + self.sum_b(y - expected.b)

    def size_by(self, membership: BothSamples | None) -> Linearised:
        """The number of members in the population: Na, where that is all the region."""
        if membership is None or self.members is None:
            return self.reference_size
        return self.debiased_total(1.0 * self.members, membership)

    @cached_property
    def reference_size(self) -> Linearised:
        return self.sum_a(np.ones((1, len(self.weights_a))))

    @cached_property
    def size(self) -> Linearised:
        return self.size_by(self.membership)

    @cached_property
    def joint_correction(self) -> Linearised:
        """Kim-Haziza's m and p move together, so m's part of a doubly robust sum counts too."""
        return self.through_m(1.0, -1.0) if self.fit.joint else Linearised.known(0)

    def doubly_robust(
        self, y: Floats, m: BothSamples, membership: BothSamples | None = None
    ) -> Linearised:
        """(sum_A w m + sum_B (y - m) / p) / Na. With m* for m, the second sum is zero: TMLE."""
        size = self.size if membership is None else self.size_by(membership)
        return (
            self.debiased_total(y, m * (membership or self.membership)) + self.joint_correction
        ) / size

    def weighted(self, y: Floats) -> Linearised:
        """sum_B (y / p) / Nb."""
        size = self.of_members(self.inverse_p).sum()
        mean = y @ self.inverse_p / size
        deviations = self.sum_b(self.among_members(y - mean[:, None]))
        return Linearised.known(mean) + deviations / Linearised.known(size)

    def unadjusted(self, y: Floats) -> Linearised:
        """The mean of the nonprobability sample as it came, with any weights of its own."""
        base, size = self.among_members(self.base_weights), self.of_members(self.base_weights).sum()
        mean, count = y @ base / size, self.count
        u = y - mean[:, None]
        u *= base
        u *= np.sqrt(count / (count - 1)) / size if count > 1 else np.nan
        return Linearised(mean, panel_influence=u)

    def of_reference(self, y: Floats) -> Linearised:
        """Hajek's mean of the reference's own answers."""
        answered = self.reference_answers
        assert answered is not None
        return self.design_total(np.where(answered, y, 0)) / self.design_total(answered)

    def variances(self, estimates: Sequence[Estimate]) -> list[VarianceParts]:
        return self.rows.variances(estimates, self.all_inverse_p, self.members)


def domain_fits(
    nuisances: Nuisances, method: Method, wanted: Collection[tuple[int, int]] | None = None
) -> Iterator[DomainFit]:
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
        for position in chosen:
            rows = regions[int(domains.reference_domain[position])]
            domain = DomainFit(
                nuisances, method, index, position, rows, inverse_p, weighting, predicting
            )
            if domain.count and domain.size.value[0] > 0:
                yield domain
