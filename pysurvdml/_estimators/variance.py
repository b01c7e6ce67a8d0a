"""From influence values to variances.

The two samples are drawn independently, so an estimate whose error is sum_A w z + sum_B u has

    Var = V_A + V_B,    V_A = the design variance of sum_A w z,    V_B = sum_B (1 - p) u^2

(Chen, Li and Wu, JASA 2020; Seaman et al. show that it holds with cross-fitted learners too). Any
denominator such as Na is within z and u already. V_A is what `survey::svytotal` gives for z, and
comes from `_designs/`. V_B comes from `panel_variance.py`.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._estimators.domain_rows import DomainRows
from pysurvdml._estimators.estimate import Estimate
from pysurvdml._estimators.leverage import Adjustment, Residuals, coefficient_residuals, corrected
from pysurvdml._estimators.linearisation import Linearised, as_rows, is_zero
from pysurvdml._estimators.panel_variance import PanelVariance

_MOST_NUMBERS = 4_000_000  # In the matrices of influence values that are formed at a time.


@dataclass(frozen=True)
class VarianceParts:
    """V_A and V_B for each of an estimate's values, and the degrees of freedom of each."""

    reference: Floats
    nonprob: Floats
    df_reference: Floats | float
    df_nonprob: Floats | float
    skewness: Floats | float  # Of the panel's part of the error; zero where it is not allowed for.

    @property
    def total(self) -> Floats:
        return self.reference + self.nonprob


class DomainVariance:
    """The variances of one outcome's estimates in one domain."""

    def __init__(self, rows: DomainRows, panel: PanelVariance, members: Mask | None) -> None:
        self._rows, self._panel, self._members = rows, panel, members
        self._adjustments: dict[object, Adjustment] = {}

    def of(self, estimates: Sequence[Estimate]) -> list[VarianceParts]:
        found = []
        for estimate, (v_a, df_a) in zip(estimates, self._v_a(estimates), strict=True):
            v_b, df_b = self._v_b(estimate)
            v_a, v_b = v_a + estimate.extra_v_a, v_b + estimate.extra_v_b
            found.append(VarianceParts(v_a, v_b, df_a, df_b, self._skewness(estimate)))
        return found

    def panel_terms(self, estimate: Estimate) -> Floats:
        """The terms whose squares sum to V_B, on the whole panel. Products give covariances."""
        u = self._rows.u_on_all_rows(estimate.linearised)
        return self._panel.terms(u, slice(None), estimate.models, self._adjustment(estimate))

    def row_terms(self, estimate: Estimate) -> Floats:
        """sqrt(1 - p) u on each of the panel's rows, before any sum within clusters."""
        u = self._rows.u_on_all_rows(estimate.linearised)
        return self._panel.row_terms(u, slice(None), estimate.models)

    def _v_b(self, estimate: Estimate) -> tuple[Floats, Floats | float]:
        linearised = estimate.linearised
        u = linearised.panel_influence
        fitted_on_panel = set(linearised.corrections) - {self._rows.domains.whole_design}
        if is_zero(u) and not fitted_on_panel:
            return np.zeros(len(linearised.value)), np.inf
        adjustment = self._adjustment(estimate)
        if fitted_on_panel:
            terms = self.panel_terms(estimate)
        else:
            u = as_rows(u, len(linearised.value))
            terms = self._panel.terms(u, self._rows.b, estimate.models, adjustment)
        return np.einsum("ij,ij->i", terms, terms), adjustment.df

    def _skewness(self, estimate: Estimate) -> Floats | float:
        u = estimate.linearised.panel_influence
        if not estimate.allows_for_skewness or is_zero(u):
            return 0.0
        return self._panel.skewness(as_rows(u, len(estimate.linearised.value)), self._rows.b)

    def _adjustment(self, estimate: Estimate) -> Adjustment:
        if (kind := (estimate.models, estimate.own_fit)) not in self._adjustments:
            self._adjustments[kind] = self._panel.adjustment(estimate, self._rows.b, self._members)
        return self._adjustments[kind]

    def _v_a(self, estimates: Sequence[Estimate]) -> list[tuple[Floats, Floats | float]]:
        if self._rows.samples.options.interval == "small_sample" and not self._rows.is_enumerated:
            fits = [one.own_fit for one in estimates]
            if all(fit is not None and fit.columns_a is not None for fit in fits):
                return [self._v_a_of_coefficients(one) for one in estimates]
        found: dict[int, tuple[Floats, Floats | float]] = {}
        for batch in self._batches(estimates):
            parts = [_without_u(estimates[position].linearised) for position in batch]
            variances, df = self._design_variances(
                Linearised.stacked(parts), estimates[batch[0]].denominator_rows
            )
            ends = np.cumsum([len(part.value) for part in parts])
            for position, own in zip(batch, np.split(variances, ends[:-1]), strict=True):
                found[position] = own, df
        return [found[position] for position in range(len(estimates))]

    def _v_a_of_coefficients(self, estimate: Estimate) -> tuple[Floats, Floats | float]:
        """With `small_sample`, which the design applies as for a mean.

        A coefficient's leverage can be far greater, so each cluster's z is scaled by the rest.
        """
        rows, linearised, fit = self._rows, estimate.linearised, estimate.own_fit
        assert fit is not None and fit.columns_a is not None and fit.coefficients is not None
        if is_zero(linearised.reference_influence) and not linearised.corrections:
            return np.zeros(len(linearised.value)), np.inf
        clusters, design_rows = rows.samples.layout.cluster, rows.domains.design_rows
        ids, own = np.unique(clusters[rows.design], return_inverse=True)
        v = fit.columns_a.T
        weights = rows.weights * v.any(axis=1)
        of_mean = Residuals.after_fit(v[:, :0], weights, weights, own).ratios
        each = [corrected([one]) for one in coefficient_residuals(v, weights, own)]
        adjustment = Adjustment.of_coefficients(each, fit.coefficients, len(ids))
        scale = np.ones((len(linearised.value), clusters.max() + 1))
        scale[:, ids] = np.sqrt(np.nan_to_num(adjustment.multipliers) * of_mean)
        z = rows.z_on_all_rows(linearised) * scale[:, clusters[design_rows]]
        design = rows.variance_on_all_rows
        return design.variances(z.T), np.minimum(adjustment.df, design.df)

    def _batches(self, estimates: Sequence[Estimate]) -> Iterable[list[int]]:
        """The positions of estimates that can share one call to the design, which may be R's."""
        batches, design_rows = defaultdict(list), len(self._rows.samples.layout.weights)
        for position, one in enumerate(estimates):
            linearised, denominator = one.linearised, one.denominator_rows
            at_a_time = max(_MOST_NUMBERS // (design_rows * len(linearised.value)), 1)
            kind = (
                frozenset(linearised.corrections),
                None if denominator is None else denominator.tobytes(),
                is_zero(linearised.reference_influence),
            )
            batches[kind, position // at_a_time].append(position)
        return batches.values()

    def _design_variances(
        self, linearised: Linearised, denominator_rows: Mask | None
    ) -> tuple[Floats, float]:
        rows, count = self._rows, len(linearised.value)
        has_z = not is_zero(linearised.reference_influence) or bool(linearised.corrections)
        if rows.samples.layout.census or not has_z:
            return np.zeros(count), np.inf
        if linearised.corrections:
            design = rows.variance_on_all_rows
            z = rows.z_on_all_rows(linearised).T
            return design.variances(z), rows.degrees_of_freedom(design)
        z, design = as_rows(linearised.reference_influence, count).T, rows.variance_within
        if denominator_rows is None:
            return design.variances(z), rows.degrees_of_freedom(design)
        if not np.array_equal(denominator_rows, rows.inside):
            # As in `svymean(na.rm = TRUE)`, those who gave no answer are outside the domain.
            design = rows.samples.adjusted_variance.within(rows.design[denominator_rows])
            z, denominator_rows = z[denominator_rows], denominator_rows[denominator_rows]
        denominators = np.broadcast_to(1.0 * denominator_rows[:, None], z.shape)
        return design.variances(z, denominators), rows.degrees_of_freedom(design)


def _without_u(linearised: Linearised) -> Linearised:
    return Linearised(linearised.value, linearised.reference_influence, 0.0, linearised.corrections)
