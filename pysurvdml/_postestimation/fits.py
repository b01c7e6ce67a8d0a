"""The row-level side of a result, which is never stored."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Ints
from pysurvdml._base.notes import Remarks
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.nuisance import Nuisances
from pysurvdml._estimators.covariances import Covariances, Source, covariances
from pysurvdml._estimators.domain_fit import DomainFit
from pysurvdml._estimators.estimands import Estimand
from pysurvdml._estimators.estimate import Estimate
from pysurvdml._estimators.inference import Table
from pysurvdml._estimators.tabulation import Entries
from pysurvdml._postestimation.record import Record
from pysurvdml._preparation.samples import Samples
from pysurvdml._running.jobs import single_thread

_MOST_AT_ONCE = 20_000_000  # Entries times rows.


@dataclass(frozen=True)
class Part:
    """An analysis whose domains are some of a result's: a banner, its total, or a sample."""

    record: Record
    fits: "Fits"
    domains: list[str]  # The result's label for each of its own.
    places: Ints = field(default_factory=lambda: np.empty(0, np.intp))  # Likewise for its entries.
    first_copy: int = 0  # As in `Source`.
    # Of a sample: its level of `separately=`, its rows' positions in the data, and `Source.units`.
    name: str | None = None
    rows: Ints | None = None
    units: Ints | None = None

    def in_whole(self, table: pd.DataFrame) -> pd.DataFrame:
        """One of its tables, with the result's domains and its rows' positions in all the data."""
        table = table.copy()
        if "domain" in table:
            labels = dict(zip(self.record.domains, self.domains, strict=True))
            table["domain"] = table["domain"].map(labels)
        if "row" in table and self.rows is not None:
            in_panel = table["sample"] == "nonprob" if "sample" in table else slice(None)
            table.loc[in_panel, "row"] = self.rows[table.loc[in_panel, "row"]]
        return table


@dataclass(frozen=True)
class Fits:
    """With banners, `runs` and `entries` are the total's, and `parts` has every domain."""

    method: Method
    estimand: Estimand
    runs: tuple[Nuisances, ...]  # One for each imputed copy and repeat.
    data: Any = None  # The user's own nonprobability frame; the first, of imputed copies.
    parts: tuple[Part, ...] = ()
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
        if not tables:
            return {}
        sources = list(self._sources(only_dr2=set(tables) == {"dr2"}))
        count = len(next(iter(tables.values()))[0].estimate)
        samples = [source.runs[0].split.samples for source in sources]
        rows = max(one.n_a + one.n_b for one in samples)
        is_small = count * max(count, rows) <= _MOST_AT_ONCE
        wanted = {name: one for name, one in tables.items() if name not in self._whole}
        found = self._whole if is_small else {}
        if wanted:
            with single_thread():
                found |= covariances(sources, wanted, np.arange(count) if is_small else chosen)
        return {name: found[name].among(chosen) for name in tables}

    def _sources(self, only_dr2: bool) -> Iterator[Source]:
        if not self.parts:
            estimators = self._dr2_again if only_dr2 else self._estimators_again
            places = np.arange(len(self.entries))
            yield Source(self.runs, self.method, self.entries, estimators, places)
        for part in self.parts:
            for source in part.fits._sources(only_dr2):
                places = part.places[source.places]
                yield replace(source, places=places, units=part.units, first_copy=part.first_copy)

    def _dr2_again(self, domain: DomainFit) -> Iterator[tuple[str, Estimate]]:
        yield "dr2", self.estimand.debiased(domain)

    def _estimators_again(self, domain: DomainFit) -> Iterator[tuple[str, Estimate]]:
        """The estimates again, without the remarks that they drew the first time."""
        return self.estimand.estimates(domain, Remarks())
