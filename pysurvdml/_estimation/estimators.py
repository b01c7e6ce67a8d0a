"""Every estimator's formula, for one outcome in one domain."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._base.notes import Remarks
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.nuisance import Nuisances
from pysurvdml._estimation.influence import Columns, JointFit, SeparateFits
from pysurvdml._estimation.score import Score
from pysurvdml._estimation.targeting import Targeted, target
from pysurvdml._samples.outcomes import Outcome
from pysurvdml._samples.samples import Samples

ESTIMATORS = (
    "dr2", "tmle2", "dr2_clw", "dr1", "tmle1", "ipw", "mass_imputation", "naive", "hajek", "ht",
    "combined",
)  # fmt: skip
TOTALS = {"dr1": "total_dr1", "tmle1": "total_tmle1", "ht": "total_ht"}
GAP = "dr2_minus_hajek"


@dataclass(frozen=True)
class Cell:
    """One outcome in one domain. Sums run over the domain, and z over the whole design."""

    nuisances: Nuisances
    method: Method
    influence: SeparateFits | JointFit
    outcome_index: int
    domain: int

    @property
    def samples(self) -> Samples:
        return self.nuisances.split.samples

    @property
    def outcome(self) -> Outcome:
        return self.samples.outcomes[self.outcome_index]

    @property
    def m(self) -> Floats:
        return self.nuisances.m[self.outcome_index]

    @property
    def p_b(self) -> Floats:
        return self.nuisances.p[self.outcome_index][self.samples.n_a :]

    @cached_property
    def in_design(self) -> Mask:
        return self.samples.design_domain == self.domain

    @cached_property
    def in_a(self) -> Mask:
        return self.in_design[self.samples.rows_a]

    @cached_property
    def in_b(self) -> Mask:
        return self.samples.domain_b == self.domain

    def design_total(self, values: Floats | Mask) -> Score:
        """sum w values, over every row of the design."""
        z = values * self.samples.scale.factor
        return Score(float(self.samples.layout.weights @ z), z)

    def sum_a(self, values: Floats | float) -> Score:
        """sum_A w values."""
        return self.design_total(self._on_design(self.in_a * values))

    def sum_b(self, values: Floats | float) -> Score:
        """sum_B values / p, allowing for the fit of a parametric p."""
        inside = self.in_b * values
        u = inside / self.p_b
        total = Score(float(u.sum()), u=u)
        if not self.method.parametric_selection:
            return total
        return total + self._addition(self.influence.of_weighting(inside))

    def through_m(self, on_a: Floats | float, on_b: Floats | float) -> Score:
        """What a parametric m's fit adds to sum_A w on_a m + sum_B on_b m."""
        multipliers = np.append(self.samples.weights * self.in_a * on_a, self.in_b * on_b)
        return self._addition(self.influence.of_predicting(multipliers))

    def residuals(self, m: Floats) -> Floats:
        return self.outcome.y - m[self.samples.n_a :]

    @cached_property
    def size(self) -> Score:
        """Na."""
        return self.sum_a(1.0)

    @cached_property
    def joint_correction(self) -> Score:
        """Kim-Haziza's m and p move together, so m's part of a doubly robust sum counts too."""
        joint = isinstance(self.influence, JointFit)
        return self.through_m(1.0, -1 / self.p_b) if joint else Score(0.0)

    def doubly_robust(self, m: Floats) -> Score:
        """(sum_A w m + sum_B (y - m) / p) / Na. With m* for m, the second sum is zero: TMLE."""
        total = self.sum_a(m[: self.samples.n_a]) + self.sum_b(self.residuals(m))
        return (total + self.joint_correction) / self.size

    @cached_property
    def targeted(self) -> Targeted:
        folds = self.nuisances.split.folds
        return target(
            self.m,
            self.nuisances.p[self.outcome_index],
            np.append(folds.fold_a, folds.fold_b),
            self.outcome.y[self.in_b],
            np.append(np.zeros(self.samples.n_a, dtype=bool), self.in_b),
            logistic=self.outcome.logistic_targeting,
        )

    @cached_property
    def population(self) -> Score:
        """The domain's estimated size, which turns a ratio form into a total.

        It counts rows dropped for missing values too, and is Na where there are none.
        """
        samples, size = self.samples, self.design_total(self.in_design)
        if samples.scale.rescaled and samples.population_size:
            everyone = self.design_total(np.ones(len(self.in_design)))
            return size / everyone * Score(samples.population_size)
        return size

    def _on_design(self, values: Floats | float) -> Floats:
        z = np.zeros(len(self.in_design))
        z[self.samples.rows_a] = values
        return z

    def _addition(self, columns: Columns) -> Score:
        return Score(0.0, self._on_design(columns[0]) * self.samples.scale.factor, columns[1])


def scores(cell: Cell, remarks: Remarks) -> Iterator[tuple[str, Score]]:
    """Each estimator that the data allow, by name. An unknown standard error is a u of NaN."""
    samples, y = cell.samples, cell.outcome.y
    unknown_error = Score(0.0, u=np.nan)
    ratios = {"dr2": cell.doubly_robust(cell.m), "tmle2": cell.doubly_robust(cell.targeted.m)}
    if cell.targeted.pooled:
        remarks.note(
            f"For {cell.outcome.name}, a fold has no finite targeting step of its own (it has no "
            "events, or no rows), so one step serves all folds."
        )

    imputed = cell.sum_a(cell.m[: samples.n_a]) / cell.size
    inverse_p = cell.in_b / cell.p_b
    size_b, residuals = float(inverse_p.sum()), cell.residuals(cell.m)
    mean_residual = float(inverse_p @ residuals) / size_b
    centred = cell.sum_b(residuals - mean_residual) + cell.joint_correction
    yield "dr2_clw", imputed + Score(mean_residual) + centred / Score(cell.size.value)

    weighted_mean = float(inverse_p @ y) / size_b
    ipw = Score(weighted_mean) + cell.sum_b(y - weighted_mean) / Score(size_b)
    yield "ipw", ipw if cell.method.parametric_selection else ipw + unknown_error

    fitting = cell.through_m(1.0, 0.0) if cell.method.parametric_outcome else unknown_error
    yield "mass_imputation", imputed + fitting / Score(cell.size.value)

    count = int(cell.in_b.sum())
    naive = float(y @ cell.in_b) / count
    spread = np.sqrt(count * (count - 1)) or np.nan
    yield "naive", Score(naive, u=cell.in_b * (y - naive) / spread)

    if (reference_y := cell.outcome.reference_y) is not None:
        answered = cell.in_design & ~np.isnan(reference_y)
        if answered.any():
            total = cell.design_total(np.where(answered, reference_y, 0))
            ratios["hajek"] = total / cell.design_total(answered)
            yield GAP, ratios["dr2"] - ratios["hajek"]
            yield "combined", _blend(cell, ratios["dr2"], ratios["hajek"])
    yield from ratios.items()

    if samples.population_size is not None:
        known_size = samples.domain_sizes[cell.domain]
        for ratio_form, name in (("dr2", "dr1"), ("tmle2", "tmle1"), ("hajek", "ht")):
            if ratio_form in ratios:
                total = ratios[ratio_form] * cell.population
                yield TOTALS[name], total
                if known_size is not None:
                    yield name, total / Score(known_size)


def _blend(cell: Cell, dr2: Score, hajek: Score) -> Score:
    """The weighted mean of the two with the least variance."""
    design = cell.samples.variance.covariance(np.column_stack([dr2.z, hajek.z]))
    apart = design[0, 0] + design[1, 1] - 2 * design[0, 1] + (1 - cell.p_b) @ np.square(dr2.u)
    share = float(np.clip((design[1, 1] - design[0, 1]) / apart, 0, 1)) if apart > 0 else 0.5
    return Score(share) * dr2 + Score(1 - share) * hajek


def cells(nuisances: Nuisances, method: Method) -> Iterator[Cell]:
    """Each outcome in each domain that both samples reach."""
    samples = nuisances.split.samples
    fits = JointFit if method.selection is None else SeparateFits
    for index, outcome in enumerate(samples.outcomes):
        influence = fits(samples, outcome, nuisances.m[index], nuisances.p[index])
        for domain in np.flatnonzero(samples.domains.estimable):
            yield Cell(nuisances, method, influence, index, int(domain))
