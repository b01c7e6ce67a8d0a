"""The row-level side of a result, which is never stored."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pysurvdml._base.notes import Remarks
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.nuisance import Nuisances
from pysurvdml._estimation.cells import Cell
from pysurvdml._estimation.estimands import Estimand
from pysurvdml._estimation.regions import Estimate
from pysurvdml._estimation.tabulation import Entries
from pysurvdml._samples.samples import Samples


@dataclass(frozen=True)
class Fits:
    method: Method
    estimand: Estimand
    runs: tuple[Nuisances, ...]  # One for each imputed copy and repeat.
    data: Any = None  # The user's own nonprobability frame; the first, of imputed copies.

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

    def rescore(self, cell: Cell) -> Iterator[tuple[str, Estimate]]:
        """The estimates again, without the remarks that they drew the first time."""
        return self.estimand.estimates(cell, Remarks())
