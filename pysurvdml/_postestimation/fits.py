"""The row-level side of a result, which is never stored."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Ints
from pysurvdml._base.errors import OptionError
from pysurvdml._base.notes import Remarks
from pysurvdml._base.wording import option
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

SAMPLE_COLUMN = "panel"  # In a table of several samples, it holds the level of `separately=`.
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
        return table if self.name is None else table.assign(**{SAMPLE_COLUMN: self.name})

    def outcome_index(self, name: str | None) -> int | None:
        """The position of an outcome among its own. Any will do for one selection model."""
        if name is None:
            return 0
        return self.record.outcomes.index(name) if name in self.record.outcomes else None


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
            places: Ints = np.arange(len(self.entries))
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


@dataclass(frozen=True)
class SeparateFits(Fits):
    """Those of `separately=`. Each of `parts` is a sample, and no models serve them all."""

    outcomes: tuple[str, ...] = ()

    @property
    def samples(self) -> Samples:
        raise OptionError(
            f"This needs one sample's models, and a fit with {option('separately')} has several. "
            "Fit that sample's rows alone: with the same seed, its estimates are the same."
        )

    @property
    def selection_models(self) -> list[tuple[int, str | None]]:
        if any(part.fits.selection_models[0][1] for part in self.parts):
            return list(enumerate(self.outcomes))
        return [(0, None)]

    def with_model(self, outcome: int) -> Iterator[tuple[Part, int]]:
        """The samples that have this one of `selection_models`, each with its own index for it."""
        name = None if len(self.selection_models) == 1 else self.outcomes[outcome]
        for part in self.parts:
            if (index := part.outcome_index(name)) is not None:
                yield part, index

    def stacked(self, table_of: Callable[[Part], pd.DataFrame]) -> pd.DataFrame:
        """Each sample's table, one above another."""
        table = pd.concat([part.in_whole(table_of(part)) for part in self.parts], ignore_index=True)
        return table.fillna({"term": "", "membership": 1.0})
