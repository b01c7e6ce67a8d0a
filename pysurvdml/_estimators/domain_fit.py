"""One outcome in one domain, and the means that can be formed there of any variable.

The estimators are built from the debiased total of a variable y whose mean given x is m,

    T(y, m) = sum_A w m + sum_B (y - m) / p,

with both sums over the domain. The paper's ratio estimator, `dr2`, is T(y, m) / Na, where
Na = sum_A w (Seaman et al., "Ratio estimator and TMLE"). Dividing the two linearised totals gives
its influence values, z = (m - dr2) / Na and u = (y - m) / (p Na).

The reference cannot tell who is in a subgroup that only the panel records, nor who would answer a
routed question. With d the indicator of being such a member, and q = P(d = 1 | x) the membership
probability, the mean is then T(d y, q m) / T(d, q). That goes beyond the paper.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.nuisance import Nuisances, OutcomeFit
from pysurvdml._estimators.domain_rows import DomainRows, ReferenceDomains
from pysurvdml._estimators.linearisation import Linearised
from pysurvdml._estimators.model_corrections import (
    Covariates,
    JointFit,
    OutcomeCorrection,
    OutcomeModel,
    SelectionCorrection,
    SelectionModel,
)
from pysurvdml._estimators.panel_variance import PanelVariance
from pysurvdml._estimators.variance import DomainVariance
from pysurvdml._preparation.outcomes import Outcome
from pysurvdml._preparation.samples import Samples


@dataclass(frozen=True)
class BothSamples:
    """Variables on a reference domain's rows in use. Each array has a row for each variable."""

    a: Floats
    b: Floats

    def __mul__(self, other: "BothSamples | None") -> "BothSamples":
        return self if other is None else BothSamples(self.a * other.a, self.b * other.b)


@dataclass(frozen=True, eq=False)
class DomainFit:
    """One outcome's data and predictions in one domain.

    Its members are the people in the domain who answer. Arrays cover the whole reference domain.
    """

    nuisances: Nuisances
    method: Method
    outcome_index: int
    index: int  # Of the domain.
    rows: DomainRows
    panel: PanelVariance
    selection_correction: SelectionCorrection | None  # Where p is parametric and not cross-fitted.
    outcome_correction: OutcomeCorrection | None  # Where m is, for a mean that everyone gave.

    # The data and the predictions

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
        """The reference domain's part of variables on all the rows in use."""
        a, b = np.split(np.atleast_2d(values), [self.samples.n_a], axis=1)
        return BothSamples(a[:, self.rows.a], b[:, self.rows.b])

    @cached_property
    def members(self) -> Mask | None:
        """d on the panel's rows; None where every row is a member."""
        if not self.samples.is_conditional(self.outcome):
            return None
        in_domain = self.samples.domain_b[self.rows.b] == self.index
        return in_domain & self.outcome.answered[self.rows.b]

    @property
    def count(self) -> int:
        """The number of members in the panel."""
        return len(self.inverse_p) if self.members is None else int(self.members.sum())

    def among_members(self, values: Floats) -> Floats:
        """Values of the panel's rows, with zero for those who are not members."""
        return values if self.members is None else np.where(self.members, values, 0)

    def of_members(self, values: Floats) -> Floats:
        """The members' values alone."""
        return values if self.members is None else values[..., self.members]

    @cached_property
    def y(self) -> Floats:
        """d y: one row for a number, or a row of indicators for each level."""
        return self.among_members(self.outcome.values(self.outcome.y[self.rows.b]))

    @cached_property
    def m(self) -> BothSamples:
        return self.within(self.fit.m[self.subgroup])

    @cached_property
    def membership(self) -> BothSamples | None:
        """q, the probability of being a member; None where that is certain."""
        membership = self.fit.membership(self.subgroup)
        return None if membership is None else self.within(membership)

    @cached_property
    def inverse_p(self) -> Floats:
        """1/p, times any base weights."""
        return self.panel.inverse_p[self.rows.b]

    @cached_property
    def base_weights(self) -> Floats:
        return self.samples.weights_b[self.rows.b]

    @cached_property
    def weights_a(self) -> Floats:
        return self.samples.weights_a[self.rows.a]

    @cached_property
    def reference_answers(self) -> Mask | None:
        """The domain's rows of the design that have the outcome, if any has."""
        if self.outcome.reference_y is None:
            return None
        answered = ~np.isnan(self.outcome.reference_y[self.rows.design]) & self.rows.inside
        return answered if answered.any() else None

    @cached_property
    def reference_y(self) -> Floats:
        assert self.outcome.reference_y is not None
        return self.outcome.values(self.outcome.reference_y[self.rows.design])

    # Totals

    def design_total(self, values: Floats | Mask) -> Linearised:
        """sum w values, over all the domain's rows of the design."""
        z = np.atleast_2d(np.asarray(values, dtype=float)) * self.samples.scale.factor
        return Linearised(z @ self.rows.weights, reference_influence=z)

    def sum_a(self, values: Floats) -> Linearised:
        """sum_A w values, over the rows in use."""
        return self.design_total(self.rows.on_design(values))

    def sum_b(self, values: Floats) -> Linearised:
        """sum_B values / p, with the correction for having estimated a parametric p."""
        u = values * self.inverse_p
        total = Linearised(u.sum(axis=1), panel_influence=u)
        if self.selection_correction is None:
            return total
        return total + self.selection_correction.for_weighted_sum(self.rows.b, values)

    def correction_for_m(self, on_a: Floats | float, on_b: Floats | float) -> Linearised:
        """What having estimated a parametric m adds to sum_A w on_a m + sum_B on_b m / p."""
        assert self.outcome_correction is not None
        a, b = np.atleast_2d(np.multiply(self.weights_a, on_a), np.multiply(self.inverse_p, on_b))
        return self.outcome_correction.for_sum_of_m(self.rows.a, a, self.rows.b, b)

    @cached_property
    def joint_correction(self) -> Linearised:
        """Kim and Haziza estimate m and p together, so T needs m's correction as well as p's."""
        return self.correction_for_m(1.0, -1.0) if self.fit.joint else Linearised.known(0)

    def debiased_total(self, y: Floats, expected: BothSamples) -> Linearised:
        """T(y, expected) = sum_A w expected + sum_B (y - expected) / p."""
        return self.sum_a(expected.a) + self.sum_b(y - expected.b)

    @cached_property
    def reference_size(self) -> Linearised:
        """Na = sum_A w."""
        return self.sum_a(np.ones((1, len(self.weights_a))))

    @cached_property
    def size(self) -> Linearised:
        """The number of members in the population: T(d, q), or Na where everyone is a member."""
        return self._size_given(self.membership)

    def _size_given(self, membership: BothSamples | None) -> Linearised:
        if membership is None or self.members is None:
            return self.reference_size
        return self.debiased_total(1.0 * self.members, membership)

    # Means

    def doubly_robust(
        self, y: Floats, m: BothSamples, membership: BothSamples | None = None
    ) -> Linearised:
        """T(y, m) / Na. TMLE passes its targeted m and `membership`, whose second sum is zero."""
        size = self.size if membership is None else self._size_given(membership)
        total = self.debiased_total(y, m * (membership or self.membership))
        return (total + self.joint_correction) / size

    def weighted(self, y: Floats) -> Linearised:
        """sum_B (y / p) / Nb, where Nb = sum_B 1/p."""
        size = self.of_members(self.inverse_p).sum()
        mean = y @ self.inverse_p / size
        deviations = self.sum_b(self.among_members(y - mean[:, None]))
        return Linearised.known(mean) + deviations / Linearised.known(size)

    def unadjusted(self, y: Floats) -> Linearised:
        """The mean of the panel as it came, with any base weights, as a simple random sample's."""
        weights = self.among_members(self.base_weights)
        size, count = self.of_members(self.base_weights).sum(), self.count
        mean = y @ weights / size
        u = y - mean[:, None]
        u *= weights
        u *= np.sqrt(count / (count - 1)) / size if count > 1 else np.nan
        return Linearised(mean, panel_influence=u)

    def of_reference(self, y: Floats) -> Linearised:
        """Hajek's mean of the reference's own answers: sum_A w y / Na."""
        answered = self.reference_answers
        assert answered is not None
        return self.design_total(np.where(answered, y, 0)) / self.design_total(answered)

    @cached_property
    def variance(self) -> DomainVariance:
        return DomainVariance(self.rows, self.panel, self.members)


def domain_fits(
    nuisances: Nuisances, method: Method, wanted: Collection[tuple[int, int]] | None = None
) -> Iterator[DomainFit]:
    """Each outcome in each domain that has members, or only the `wanted` pairs of the two."""
    samples = nuisances.split.samples
    reference_domains, domains = ReferenceDomains(samples), samples.domains
    shared = _SharedParts(nuisances, method)
    for outcome in range(len(samples.outcomes)):
        chosen = np.flatnonzero(domains.estimable).tolist()
        if not (chosen := [one for one in chosen if wanted is None or (outcome, one) in wanted]):
            continue
        parts = shared.of(outcome)
        for index in chosen:
            rows = reference_domains[int(domains.reference_domain[index])]
            domain = DomainFit(nuisances, method, outcome, index, rows, *parts)
            if domain.count and domain.size.value[0] > 0:
                yield domain


class _SharedParts:
    """What all an outcome's domains share. Outcomes share it too where one p serves them."""

    def __init__(self, nuisances: Nuisances, method: Method) -> None:
        self._nuisances, self._method, self._samples = nuisances, method, nuisances.split.samples
        self._with_common_p: tuple[PanelVariance, SelectionModel | None] | None = None

    def of(
        self, index: int
    ) -> tuple[PanelVariance, SelectionCorrection | None, OutcomeCorrection | None]:
        samples, method = self._samples, self._method
        outcome, fit = samples.outcomes[index], self._nuisances.fits[index]
        if fit.joint:
            joint = JointFit(self._outcome_covariates, outcome, fit)
            return PanelVariance(self._nuisances, method, index), joint, joint
        if self._with_common_p is None:
            selection = None
            if method.parametric_selection:
                selection = SelectionModel(samples, fit.p, calibrated=method.selection is None)
            self._with_common_p = PanelVariance(self._nuisances, method, index), selection
        outcome_model = None
        is_one_mean = samples.options.estimand == "mean" and not outcome.levels
        if method.parametric_outcome and is_one_mean and not samples.is_conditional(outcome):
            m = fit.m[0, 0]
            outcome_model = OutcomeModel(self._outcome_covariates, outcome, m, method.linear)
        return *self._with_common_p, outcome_model

    @cached_property
    def _outcome_covariates(self) -> Covariates:
        return Covariates(self._samples, self._samples.outcome_x.values)
