"""V_B, the panel's part of a variance.

People join the panel independently, each with probability p, so sum_B u has the variance

    V_B = sum_B (1 - p) u^2

(Chen, Li and Wu, JASA 2020). Where people joined in clusters, sqrt(1 - p) u is summed within each
cluster before it is squared. With margins or such clusters, each square is then divided by the
ratio that `leverage.py` explains, and V_B has finite degrees of freedom.

The default learner's interval also allows for a few large weights. With w = 1/p, V_B rests on about
(sum w^2)^2 / sum w^4 rows, which are its degrees of freedom. And sum_B u has the skewness

    skewness(u / w) sum_B (1 - p) (1 - 2p) w^3 / (sum_B (1 - p) w^2)^(3/2).

Both take the residuals u / w to be alike on all rows. The few rows of large weight cannot show
their own skewness: a sample in which they lack the high values is the very one that needs it.
"""

from functools import cached_property, partial

import numpy as np
from scipy import sparse

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._base.coded import Matrix
from pysurvdml._base.linear import effective_size
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.nuisance import Nuisances
from pysurvdml._estimators.estimate import Estimate, Models
from pysurvdml._estimators.leverage import (
    Adjustment,
    Residuals,
    coefficient_residuals,
    corrected,
)
from pysurvdml._estimators.linearisation import Linearised

# With so many effective rows for each coefficient, leverage is too small to be worth computing.
_AMPLE_ROWS_PER_COEFFICIENT = 2000
_SLIGHT_LEVERAGE = 0.02  # It would move a standard error by under 1%.


class PanelVariance:
    """What V_B needs of one split's weights 1/p, for the outcomes and domains that share them."""

    def __init__(self, nuisances: Nuisances, method: Method, outcome: int) -> None:
        self._nuisances, self._method = nuisances, method
        self._samples = nuisances.split.samples
        self._clusters = self._samples.panel_clusters
        self.inverse_p = nuisances.inverse_p(outcome)  # On every panel row in use.
        self._in_sample: dict[Models, Residuals] = {}

    def row_terms(self, u: Floats, rows: Ints | slice, models: Models) -> Floats:
        """sqrt(1 - p) u. The plain mean takes the panel as drawn from a very large population."""
        return u if models is Models.NONE else u * self._root_unselected[rows]

    def terms(
        self, u: Floats, rows: Ints | slice, models: Models, adjustment: Adjustment
    ) -> Floats:
        """What V_B is the sum of squares of, for a u on these rows of the panel."""
        terms, scale = self.row_terms(u, rows, models), np.sqrt(adjustment.multipliers)
        if self._clusters is not None:
            return (terms @ self._summing[rows]) * scale
        if np.ndim(scale):
            return terms * scale[..., rows]
        return terms if scale == 1 else terms * scale

    def adjustment(
        self, estimate: Estimate, rows: Ints | slice, members: Mask | None
    ) -> Adjustment:
        """For one estimator in the domain that has these `members` among these `rows`."""
        is_plain_mean = estimate.models is Models.NONE
        if self._clusters is None and is_plain_mean:
            return Adjustment()
        if self._clusters is None and not self._samples.corrects_leverage:
            return Adjustment(self._for_noise_in_m, self._rows_behind_variance(rows, members))
        weights = np.zeros(self._samples.n_b)
        weights[rows] = (self._samples.weights_b if is_plain_mean else self.inverse_p)[rows]
        if members is not None:
            weights[rows] *= members
        if not self._samples.corrects_leverage:
            return self._textbook(weights)
        correct = partial(self._corrected, estimate, int(np.count_nonzero(weights)))
        columns = self._own_columns(estimate, rows)
        if estimate.own_fit is None or (solved := estimate.own_fit.coefficients) is None:
            return correct(Residuals.after_fit(columns, weights, weights, self._clusters))
        each = [correct(one) for one in coefficient_residuals(columns, weights, self._clusters)]
        return Adjustment.of_coefficients(each, solved, self._samples.panel_units)

    def _corrected(self, estimate: Estimate, people: int, own: Residuals) -> Adjustment:
        """`own` allows for the estimator's own fit. This adds the nuisance models'."""
        if estimate.models is Models.NONE:
            # The plain mean's u holds the factor n / (n - 1) already, which the ratios replace.
            return corrected([own], 1 - 1 / people)
        if self._is_cross_fitted or self._has_little_leverage:
            return corrected([own], self._for_noise_in_m)
        return corrected([own, self._after_models(estimate.models)])

    def _rows_behind_variance(self, rows: Ints | slice, members: Mask | None) -> float:
        if not self._is_default:
            return np.inf
        weights = self.inverse_p[rows] if members is None else self.inverse_p[rows][members]
        return effective_size(weights**2) if len(weights) else np.inf

    @cached_property
    def _for_noise_in_m(self) -> float:
        """1 + columns / training rows, which multiplies V_B.

        Each row's answer moves the m of the other folds, whose answers move its own m in turn. So
        the noise of a cross-fitted m reaches the estimate twice, and the residuals show it once.
        """
        if not (self._is_default and self._is_cross_fitted and self._clusters is None):
            return 1.0
        training = self._samples.n_b * (1 - 1 / self._nuisances.split.folds.count)
        leverage = min(len(self._samples.outcome_x.names) / training, 1.0)
        return 1 + leverage if leverage > _SLIGHT_LEVERAGE else 1.0

    def skewness(self, u: Floats, rows: Ints | slice) -> Floats:
        """Of sum_B u, for each row of u."""
        weights, unselected = self.inverse_p[rows], self._root_unselected[rows] ** 2
        residuals = u / weights
        residuals -= residuals.mean(axis=1, keepdims=True)
        third = np.mean(residuals**3, axis=1) * (unselected * (2 * unselected - 1) @ weights**3)
        second = np.mean(residuals**2, axis=1) * (unselected @ weights**2)
        return third / np.where(second > 0, second, np.inf) ** 1.5

    def whole_panel_df(self) -> float:
        """The degrees of freedom of V_B for a mean over everyone."""
        return float(self.adjustment(Estimate(Linearised.known(0)), slice(None), None).df)

    def variance_kept(self) -> float:
        """The share of a whole-panel mean's V_B that uncorrected in-sample residuals would show."""
        residuals = self._after_models(Models.BOTH)
        return float(np.average(residuals.ratios, weights=residuals.errors))

    @cached_property
    def effective_clusters(self) -> float:
        """Kish's effective number of the panel's clusters, or else of its rows."""
        if self._clusters is None:
            return effective_size(self.inverse_p)
        return effective_size(np.bincount(self._clusters, self.inverse_p).astype(float))

    @cached_property
    def _has_little_leverage(self) -> bool:
        columns = max(len(self._samples.outcome_x.names), len(self._samples.selection_x.names))
        return self.effective_clusters > _AMPLE_ROWS_PER_COEFFICIENT * (columns + 1)

    def _after_models(self, models: Models) -> Residuals:
        if models not in self._in_sample:
            x, fit_weights = self._fit_on_all_rows(models)
            self._in_sample[models] = Residuals.after_fit(
                x, fit_weights, self.inverse_p, self._clusters
            )
        return self._in_sample[models]

    def _textbook(self, weights: Floats) -> Adjustment:
        """G (n - 1) / ((G - 1) n) for G clusters of n people, on Kish's number of clusters."""
        assert self._clusters is not None
        sizes = np.bincount(self._clusters, weights).astype(float)
        clusters, people = np.count_nonzero(sizes), np.count_nonzero(weights)
        if clusters < 2:
            return Adjustment(1.0, 0.0)
        multiplier = clusters / (clusters - 1) * (people - 1) / people
        return Adjustment(multiplier, max(effective_size(sizes) - 1, 1.0))

    def _own_columns(self, estimate: Estimate, rows: Ints | slice) -> Floats:
        if estimate.own_fit is None:
            return np.empty((self._samples.n_b, 0))
        columns = np.zeros((self._samples.n_b, len(estimate.own_fit.columns_b)))
        columns[rows] = estimate.own_fit.columns_b.T
        return columns

    def _fit_on_all_rows(self, models: Models) -> tuple[Matrix, Floats]:
        """The columns and weights of the least-squares fit that the models amount to."""
        samples = self._samples
        for_outcome, for_selection = (
            one.values[samples.n_a :] for one in (samples.outcome_x, samples.selection_x)
        )
        if models is Models.OUTCOME:
            return for_outcome, samples.weights_b
        if self._method.selection is None:
            # Calibration leaves the residuals of a fit that is weighted by the odds 1/p - 1.
            return for_selection, np.maximum(self.inverse_p - samples.weights_b, 0)
        if samples.selection_x is samples.outcome_x:
            return for_outcome, samples.weights_b
        return np.hstack([np.asarray(for_outcome), np.asarray(for_selection)]), samples.weights_b

    @property
    def _is_default(self) -> bool:
        """Whether the default learner's allowances apply. Named learners keep the paper's V_B."""
        return self._method.balances and self._samples.options.variance != "textbook"

    @property
    def _is_cross_fitted(self) -> bool:
        return self._nuisances.split.folds.count > 1

    @cached_property
    def _root_unselected(self) -> Floats:
        return np.sqrt(np.maximum(1 - 1 / self.inverse_p, 0))

    @cached_property
    def _summing(self) -> sparse.csr_array:
        """The matrix that sums the rows within each cluster."""
        rows = np.arange(self._samples.n_b)
        return sparse.csr_array((np.ones(len(rows)), (rows, self._clusters)))
