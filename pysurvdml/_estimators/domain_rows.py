"""The rows of both samples in one region, and the variance of the scores that are formed there."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._base.linear import effective_size
from pysurvdml._designs.design_variance import DesignVariance
from pysurvdml._estimators.linearisation import Columns, Linearised, as_rows, is_zero
from pysurvdml._preparation.samples import Samples

_MOST_CELLS = 4_000_000  # Of the matrices that are formed at a time.


@dataclass(frozen=True)
class Estimate:
    """A score, with what its variance and its interval need besides."""

    linearised: Linearised
    has_error: bool = True  # Whether a valid standard error exists.
    finite: bool = True  # False takes the nonprobability rows as drawn from a vast population.
    # For a ratio of the reference alone: the region's rows that its denominator counts.
    denominator_rows: Mask | None = None
    extra_variance: Floats | float = 0.0  # Variance of the reference that z cannot show.
    limits: Floats | None = None  # Rows of lower and upper limits; NaN where the usual ones serve.


@dataclass(frozen=True)
class VarianceParts:
    """Each value's variance from the two samples, and the degrees of freedom of each part."""

    reference: Floats
    nonprob: Floats
    df_reference: float
    df_nonprob: float

    @property
    def total(self) -> Floats:
        return self.reference + self.nonprob


@dataclass(frozen=True, eq=False)
class Everyone:
    """The variable that is 1 on every row of the design."""

    samples: Samples

    def reference_influence(self, coefficients: Floats) -> Columns:
        return coefficients * np.full(len(self.samples.layout.weights), self.samples.scale.factor)

    def panel_influence(self, coefficients: Floats) -> Columns:
        return 0.0


class Regions:
    """What the regions of one copy of the data share."""

    def __init__(self, samples: Samples) -> None:
        self.samples, self.everyone = samples, Everyone(samples)
        self.design: DesignVariance = samples.adjusted_variance
        # The rows of the design on which any z can be other than zero.
        self.reach = self.rows_of((samples.design_domain >= 0) | samples.scale.rescaled)
        self._regions: dict[int, DomainRows] = {}
        self._latest_root: tuple[Floats, Floats] | None = None  # With the weights that gave it.

    def __getitem__(self, index: int) -> "DomainRows":
        if index not in self._regions:
            self._regions[index] = DomainRows(self, index)
        return self._regions[index]

    def rows_of(self, inside: Mask) -> Ints:
        """Rows of zero weight stay in a design that is otherwise whole, as they do in `survey`."""
        whole = inside[self.samples.layout.weights > 0].all()
        return np.arange(len(inside)) if whole else np.flatnonzero(inside)

    def root_unselected(self, inverse_p: Floats) -> Floats:
        """The root of 1 - p, which all the estimators and domains of an outcome share."""
        if self._latest_root is None or self._latest_root[0] is not inverse_p:
            self._latest_root = inverse_p, np.sqrt(np.maximum(1 - 1 / inverse_p, 0))
        return self._latest_root[1]

    def group_sums(self, u: Floats, rows: Ints | slice) -> Floats:
        """u summed over the people who joined together, so that its squares sum to a variance."""
        if self.samples.panel_clusters is None:
            return u
        codes = self.samples.panel_clusters[rows]
        summing = sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
        return u @ summing


class DomainRows:
    """`rows` are positions in the design. `a` and `b` pick among each sample's rows in use."""

    def __init__(self, regions: Regions, index: int) -> None:
        self.regions, self.samples = regions, regions.samples
        inside = self.samples.design_domain == index
        self.design = regions.rows_of(inside)
        self.inside: Mask = inside[self.design]
        self.a = _picking(inside[self.samples.rows_a])
        self.b = _picking(self.samples.reference_domain_b == index)
        self.weights = self.samples.layout.weights[self.design]
        self._rows_used = self.samples.rows_a[self.a]

    def on_design(self, values: Floats) -> Floats:
        """Values of the reference rows in use, with zero on the region's other rows."""
        if len(self._rows_used) == len(self.design):
            return values
        spread = np.zeros((len(values), len(self.design)))
        spread[:, self._places] = values
        return spread

    def variances(
        self, estimates: Sequence[Estimate], inverse_p: Floats, members: Mask | None
    ) -> list[VarianceParts]:
        """Estimates of one kind share a pass over the rows, and a call to the design."""
        batches = defaultdict(list)
        for position, one in enumerate(estimates):
            ratio_of = None if one.denominator_rows is None else one.denominator_rows.tobytes()
            kind = (
                frozenset(one.linearised.corrections),
                ratio_of,
                one.finite,
                is_zero(one.linearised.reference_influence),
            )
            batches[kind, self._chunk(estimates, position)].append(position)
        parts: dict[int, VarianceParts] = {}
        inflation, df_nonprob = self._allowing_for_groups(inverse_p, members)
        for positions in batches.values():
            first, scores = estimates[positions[0]], [estimates[at].linearised for at in positions]
            linearised = Linearised.stacked(scores)
            reference, df = self._reference_part(linearised, first.denominator_rows)
            nonprob = inflation * self._nonprob_part(
                linearised, inverse_p if first.finite else None
            )
            both = np.split([reference, nonprob], np.cumsum([len(s.value) for s in scores]), axis=1)
            uses_b = not is_zero(linearised.panel_influence)
            for at, (own_reference, own_nonprob) in zip(positions, both, strict=False):
                own_reference = own_reference + estimates[at].extra_variance
                parts[at] = VarianceParts(
                    own_reference, own_nonprob, df, df_nonprob if uses_b else np.inf
                )
        return [parts[position] for position in range(len(estimates))]

    def full_z(self, linearised: Linearised) -> Floats:
        """z on all the rows that any region reaches."""
        reach = self.regions.reach
        z = np.zeros((len(linearised.value), len(self.samples.layout.weights)))
        for spread, coefficients in linearised.corrections.items():
            z += spread.reference_influence(coefficients)
        z[:, self.design if len(self.design) < z.shape[1] else slice(None)] += (
            linearised.reference_influence
        )
        return z if len(reach) == z.shape[1] else z[:, reach]

    def full_u(self, linearised: Linearised, inverse_p: Floats | None) -> Floats:
        """What V_B is the sum of squares of, on all the nonprobability rows or their groups."""
        return self.regions.group_sums(self.row_u(linearised, inverse_p), slice(None))

    def row_u(self, linearised: Linearised, inverse_p: Floats | None) -> Floats:
        """u on all the nonprobability rows, times the root of 1 - p."""
        parts = [
            spread.panel_influence(coefficients)
            for spread, coefficients in linearised.corrections.items()
        ]
        u = next((part for part in parts if not isinstance(part, float)), None)
        if u is None or len(u) < len(linearised.value):
            u = np.zeros((len(linearised.value), self.samples.n_b))
        for part in (part for part in parts if part is not u and not is_zero(part)):
            u += part
        u[:, self.b] += linearised.panel_influence
        if inverse_p is not None:
            u *= self.regions.root_unselected(inverse_p)
        return u

    def _chunk(self, estimates: Sequence[Estimate], position: int) -> int:
        rows = self.samples.n_b + len(self.samples.layout.weights)
        return position // max(_MOST_CELLS // (rows * len(estimates[position].linearised.value)), 1)

    def _reference_part(self, linearised: Linearised, base: Mask | None) -> tuple[Floats, float]:
        count = len(linearised.value)
        if self.samples.layout.census or (
            is_zero(linearised.reference_influence) and not linearised.corrections
        ):
            return np.zeros(count), np.inf
        if linearised.corrections:
            return self._wide.variances(self.full_z(linearised).T), self._df(self._wide)
        z, design = as_rows(linearised.reference_influence, count).T, self._local
        if base is None:
            return design.variances(z), self._df(design)
        if not np.array_equal(base, self.inside):
            z, design, base = z[base], self.regions.design.within(self.design[base]), base[base]
        return design.variances(z, np.broadcast_to(1.0 * base[:, None], z.shape)), self._df(design)

    def _nonprob_part(self, linearised: Linearised, inverse_p: Floats | None) -> Floats:
        if linearised.corrections:
            u = self.full_u(linearised, inverse_p)
        elif is_zero(linearised.panel_influence):
            return np.zeros(len(linearised.value))
        else:
            u = as_rows(linearised.panel_influence, len(linearised.value))
            u = u if inverse_p is None else u * self.regions.root_unselected(inverse_p)[self.b]
            u = self.regions.group_sums(u, self.b)
        return np.einsum("ij,ij->i", u, u)

    def _allowing_for_groups(self, inverse_p: Floats, members: Mask | None) -> tuple[float, float]:
        """Few groups leave fewer degrees of freedom, and residuals that are too small."""
        if self.samples.panel_clusters is None:
            return 1.0, np.inf
        chosen = slice(None) if members is None else members
        sizes = np.bincount(self.samples.panel_clusters[self.b][chosen], inverse_p[self.b][chosen])
        groups, rows = np.count_nonzero(sizes), len(inverse_p[self.b][chosen])
        if groups < 2:
            return 1.0, 0.0
        return groups / (groups - 1) * (rows - 1) / rows, max(
            effective_size(sizes.astype(float)) - 1, 1.0
        )

    def _df(self, design: DesignVariance) -> float:
        return np.inf if self._enumerated else design.df

    @cached_property
    def _places(self) -> Ints:
        return np.searchsorted(self.design, self._rows_used)

    @cached_property
    def _enumerated(self) -> bool:
        return self.samples.layout.is_enumerated(self.design)

    @cached_property
    def _local(self) -> DesignVariance:
        return self.regions.design.within(self.design)

    @cached_property
    def _wide(self) -> DesignVariance:
        return self.regions.design.within(self.regions.reach, self.design)


def _picking(chosen: Mask) -> Ints | slice:
    return slice(None) if chosen.all() else np.flatnonzero(chosen)
