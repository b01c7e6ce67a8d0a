"""What an analysis estimates. Means, quantiles and coefficients all go through the one pipeline."""

from collections.abc import Iterator
from typing import Protocol

from pysurvdml._base.errors import OptionError
from pysurvdml._base.notes import Remarks
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.nuisance import Modelling
from pysurvdml._estimators.domain_fit import DomainFit
from pysurvdml._estimators.estimate import Estimate
from pysurvdml._estimators.means import Means
from pysurvdml._estimators.quantiles import Quantiles
from pysurvdml._estimators.regression import Regression, models_have_terms
from pysurvdml._preparation.samples import Samples


class Estimand(Modelling, Protocol):
    def terms(self, samples: Samples, index: int) -> tuple[str, ...]:
        """The names of an outcome's values in each domain. A mean has none."""

    def debiased(self, domain: DomainFit) -> Estimate:
        """dr2 alone."""

    def estimates(self, domain: DomainFit, remarks: Remarks) -> Iterator[tuple[str, Estimate]]:
        """Each estimator's values, for one outcome in one domain."""


def choose_estimand(samples: Samples, method: Method) -> Estimand:
    if samples.options.estimand == "quantile":
        return Quantiles(samples.options.probs)
    if samples.regressors is None:
        return Means()
    family = outcome_family = samples.outcomes[0].family
    try:
        if family == "poisson" and method.outcome:
            method.outcome._check(family)
    except OptionError:
        outcome_family = "gaussian"
    shared = samples.regressors.shared
    return Regression(
        family,
        outcome_family,
        needs_weights=not shared,
        models_have_terms=shared and models_have_terms(samples),
    )
