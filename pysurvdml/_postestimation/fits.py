"""The row-level side of a result, which is never stored."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pysurvdml._base.arrays import Ints
from pysurvdml._base.notes import Remarks
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.nuisance import Nuisances
from pysurvdml._estimators.covariances import Covariances, covariances
from pysurvdml._estimators.domain_fit import DomainFit
from pysurvdml._estimators.estimands import Estimand
from pysurvdml._estimators.estimate import Estimate
from pysurvdml._estimators.inference import Table
from pysurvdml._estimators.tabulation import Entries
from pysurvdml._preparation.samples import Samples
from pysurvdml._running.jobs import single_thread

_MOST_AT_ONCE = 20_000_000  # Entries times rows.


@dataclass(frozen=True)
class Fits:
    method: Method
    estimand: Estimand
    runs: tuple[Nuisances, ...]  # One for each imputed copy and repeat.
    data: Any = None  # The user's own nonprobability frame; the first, of imputed copies.
    _whole: dict[str, Covariances] = field(default_factory=dict)

    @property
    def samples(self) -> Samples:
        """The first copy."""
        return self.runs[0].split.samples

    @cached_property
    def entries(self) -> Entries:
        samples = self.samples
        terms = [self.estimand.terms(samples, index) for index in range(len(samples.outcomes))]
        return Entries(terms, len(samples.domains.labels))

    @property
    def selection_models(self) -> list[tuple[int, str | None]]:
        """Each selection model's outcome. One model serves all, unless Kim-Haziza fits several."""
        if not any(fit.joint for fit in self.runs[0].fits):
            return [(0, None)]
        return list(enumerate(outcome.name for outcome in self.samples.outcomes))

    def covariances(
        self, tables: Mapping[str, list[Table]], chosen: Ints
    ) -> dict[str, Covariances]:
        """Among the chosen entries. A small fit computes them all, once."""
        count = len(self.entries)
        is_small = count * max(count, self.samples.n_a + self.samples.n_b) <= _MOST_AT_ONCE
        wanted = {name: one for name, one in tables.items() if name not in self._whole}
        found = self._whole if is_small else {}
        with single_thread():
            entries = np.arange(count) if is_small else chosen
            if wanted:
                found |= covariances(
                    self.runs, self.method, self.entries, self._estimators_again, wanted, entries
                )
        return {name: found[name].among(chosen) for name in tables}

    def _estimators_again(self, domain: DomainFit) -> Iterator[tuple[str, Estimate]]:
        """The estimates again, without the remarks that they drew the first time."""
        return self.estimand.estimates(domain, Remarks())
