"""About what each shared question would do to the estimates if it joined the covariates.

Let t be a question's columns, less their least-squares fit on the present covariates in the panel
weighted by 1/p. Nothing is fitted again. In place of that, the two models each take one step:

    m + t'beta,   where beta is the weighted regression of the residuals y - m on t;
    (1/p) exp(t'lambda),   where lambda = Var(t)^-1 d, and d is t's mean in the reference.

The first moves `dr2` by beta'd: what the question explains of the outcome, times the imbalance that
is left in it. The standard error follows from both steps. The method is this package's own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats
from pysurvdml._base.errors import DataError, OptionError, warn
from pysurvdml._base.linear import Basis, symmetric_inverse
from pysurvdml._base.messages import Message, Topic
from pysurvdml._base.notes import NONPROB, REFERENCE, Remarks, listing
from pysurvdml._base.wording import method
from pysurvdml._columns.columns import harmonise
from pysurvdml._columns.frames import as_frames, column
from pysurvdml._crossfit.nuisance import Nuisances
from pysurvdml._estimators.domain_fit import BothSamples, DomainFit, domain_fits
from pysurvdml._estimators.means import as_debiased
from pysurvdml._postestimation.fits import Fits
from pysurvdml._preparation.samples import Samples
from pysurvdml._preparation.specification import columns_of

_MOST_LEVELS = 60
_LEAST_USABLE = 0.7  # Of each sample's rows, which must have an answer that both samples give.
_COLUMNS = ["covariate", "outcome", "domain", "shift", "shift_in_std_errors", "std_error_ratio"]


def candidate_table(fits: Fits, names: str | Sequence[str] | None) -> pd.DataFrame:
    """What `Result.candidates` returns. It uses the first imputed copy and the first repeat."""
    samples, run = fits.samples, fits.runs[0]
    if samples.options.estimand != "mean" or not samples.reference.has_rows:
        raise OptionError(
            f"{method('candidates')} serves means and shares, with a survey or census cells as the "
            "reference."
        )
    panel = as_frames(fits.data, NONPROB)[0]
    domains, rows, left_out = list(domain_fits(run, fits.method)), [], []
    for name in _chosen(samples, panel, names):
        if (columns := _encoded(samples, panel, name)) is None:
            left_out.append(name)
            continue
        step = _Step(run, columns)
        rows += [{"covariate": name} | row for domain in domains for row in step.effects(domain)]
    if left_out:
        finding = (
            f"{listing(left_out, 20)} is left out: it is coded differently in the two samples, is "
            f"often missing, or has over {_MOST_LEVELS} levels."
        )
        warn(Message(finding, f"{method('compare')} shows which.", Topic.CODING), stacklevel=3)
    table = pd.DataFrame(rows, columns=[*_COLUMNS, "term"] if any(fits.entries.terms) else _COLUMNS)
    largest = table["shift_in_std_errors"].abs().groupby(table["covariate"]).transform("max")
    return table.iloc[np.argsort(-largest.to_numpy(float), kind="stable")].reset_index(drop=True)


def _chosen(samples: Samples, panel: pd.DataFrame, names: str | Sequence[str] | None) -> list[str]:
    options = samples.options
    in_use = {*columns_of(samples.spec.expressions), options.data_weights, options.data_groups}
    if names is None:
        unused = samples.reference.covariates - in_use - {options.cluster}
        return [name for name in dict.fromkeys(panel.columns) if name in unused]
    chosen = [names] if isinstance(names, str) else list(names)
    if used := [name for name in chosen if name in in_use]:
        raise OptionError(f"{listing(used)} is in the analysis already, so it is no candidate.")
    return chosen


def _encoded(samples: Samples, panel: pd.DataFrame, name: str) -> Floats | None:
    """A question's columns on the rows in use. A row without a usable answer is NaN."""
    parts = {
        REFERENCE: column(samples.reference.frame, name, REFERENCE).iloc[samples.rows_a],
        NONPROB: column(panel, name, NONPROB).iloc[samples.rows_b],
    }
    try:
        values = harmonise(name, parts, Remarks())
    except DataError:
        return None
    if isinstance(values, pd.Categorical):
        in_both = np.intersect1d(values.codes[: samples.n_a], values.codes[samples.n_a :])
        if len(levels := in_both[in_both >= 0]) > _MOST_LEVELS:
            return None
        usable, columns = np.isin(values.codes, levels), values.codes[:, None] == levels[1:]
    else:
        usable, columns = np.isfinite(values), values[:, None]
    shares = [part.mean() for part in np.split(usable, [samples.n_a])]
    return np.where(usable[:, None], columns, np.nan) if min(shares) >= _LEAST_USABLE else None


class _Step:
    """One question's step in each model."""

    def __init__(self, run: Nuisances, columns: Floats) -> None:
        samples = run.split.samples
        self._run, self._weights = run, run.inverse_p(0)
        self._t = _beyond_covariates(samples, columns, self._weights)
        in_a, self._t_b = np.split(self._t, [samples.n_a], axis=1)
        imbalance = in_a @ samples.weights_a / samples.weights_a.sum()
        shares = self._weights / self._weights.sum()
        tilt = np.exp(np.minimum(self._regression(shares, imbalance) @ self._t_b, 50))
        self._tilt = tilt / (shares @ tilt)
        self._slopes: dict[int, Floats] = {}

    def effects(self, domain: DomainFit) -> Iterator[dict[str, Any]]:
        """A row for each of the outcome's terms."""
        added = domain.within(self._beta(domain.outcome_index) @ self._t)
        before = domain.doubly_robust(domain.y, domain.m)
        after = domain.doubly_robust(
            domain.y, BothSamples(domain.m.a + added.a, domain.m.b + added.b)
        )
        after = replace(after, panel_influence=after.panel_influence * self._tilt[domain.rows.b])
        variances = domain.variance.of([as_debiased(domain, one) for one in (before, after)])
        std_error, new_std_error = (np.sqrt(parts.total) for parts in variances)
        std_error = np.where(std_error > 1e-12, std_error, np.nan)
        for position, term in enumerate(domain.outcome.levels or [""]):
            shift = after.value[position] - before.value[position]
            yield {
                "outcome": domain.outcome.name,
                "domain": domain.samples.domains.labels[domain.index],
                "shift": shift,
                "shift_in_std_errors": shift / std_error[position],
                "std_error_ratio": new_std_error[position] / std_error[position],
                "term": term,
            }

    def _beta(self, outcome: int) -> Floats:
        if outcome not in self._slopes:
            y, m = self._run.observed_and_fitted(outcome)
            weights = self._weights * ~np.isnan(y[0])
            residuals = np.nan_to_num(y - m)
            residuals -= (residuals @ weights / weights.sum())[:, None]
            self._slopes[outcome] = self._regression(weights, (residuals * weights) @ self._t_b.T)
        return self._slopes[outcome]

    def _regression(self, weights: Floats, products: Floats) -> Floats:
        """The coefficients on t, from their weighted products with it in the panel."""
        if not len(self._t):
            return products
        return products @ symmetric_inverse((self._t_b * weights) @ self._t_b.T)


def _beyond_covariates(samples: Samples, columns: Floats, weights_b: Floats) -> Floats:
    """t, with a row for each column that the covariates do not determine. It is 0 where unknown."""
    x, known = samples.selection_x.values, np.asarray(~np.isnan(columns).any(axis=1))
    basis, weights = Basis.of(x), weights_b * known[samples.n_a :]
    values = np.where(known, columns.T, 0)
    in_b, x_b = values[:, samples.n_a :], x[samples.n_a :]
    slopes = basis.totals(x_b, weights * in_b) @ symmetric_inverse(basis.gram(x_b, weights))
    t = np.where(known, values - basis.combine(x, slopes), 0)
    return t[t[:, samples.n_a :] ** 2 @ weights > 1e-14 * (in_b**2 @ weights)]
