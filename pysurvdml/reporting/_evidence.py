"""The tables that a plot or a report draws on, cut down to what it may show."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import pandas as pd

from pysurvdml._postestimation.analysis import Analysis
from pysurvdml._postestimation.crosstab import domain_order
from pysurvdml._postestimation.record import Record
from pysurvdml._postestimation.withholding import LEAST_ROWS, bases, withheld, withheld_rows

ESTIMATE_KEY = ["outcome", "domain", "term"]  # The columns that tell one estimate from another.
_MOST_OUTCOMES, _MOST_ESTIMATES = 6, 24
_MOST_MODELS = 4


@dataclass(frozen=True)
class Evidence:
    """A result's tables for some of its outcomes and domains. Each has the column `term`."""

    result: Analysis
    outcomes: list[str]
    domains: list[str]
    discreet: bool = False  # Whether to leave out what rests on too few respondents.

    @classmethod
    def of(cls, result: Analysis, *, discreet: bool = False) -> "Evidence":
        """All of them, with the domains in their declared order."""
        record = result._record
        hidden = withheld(record) & discreet
        closed = hidden.any(axis=1) & (hidden | (bases(record)[0] == 0)).all(axis=1)
        domains = [record.domains[at] for at in domain_order(record)]
        return cls(result, list(compress(record.outcomes, ~closed)), domains, discreet)

    @property
    def record(self) -> Record:
        return self.result._record

    @property
    def level(self) -> float:
        return self.record.rule.level

    @property
    def relative_weights(self) -> bool:
        return self.record.facts.weight_scale == "relative"

    @property
    def is_many(self) -> bool:
        """Whether the estimates are too many for each to have plots and tables of its own."""
        terms = dict(zip(self.record.outcomes, self.record.terms, strict=True))
        count = len(self.domains) * sum(len(terms[name]) or 1 for name in self.outcomes)
        return len(self.outcomes) > _MOST_OUTCOMES or count > _MOST_ESTIMATES

    def is_percent(self, outcome: str) -> bool:
        return self.record.proportion[self.record.outcomes.index(outcome)]

    @cached_property
    def estimates(self) -> pd.DataFrame:
        return self.keep(self.result.tidy(details=True))

    @cached_property
    def diagnostics(self) -> dict[str, pd.DataFrame]:
        return {name: self.keep(table) for name, table in self.result.diagnostics().items()}

    @cached_property
    def models(self) -> list[str]:
        """The outcome of each selection model; "" for one that serves them all."""
        return [
            name or ""
            for _, name in self.result._fits.selection_models
            if name in (None, *self.outcomes)
        ]

    @property
    def first_models(self) -> list[str]:
        return self.models[:_MOST_MODELS]

    @cached_property
    def balances(self) -> dict[str, tuple[pd.DataFrame, int]]:
        """For each of the first models, its balance and the number of rows left out."""
        found = {}
        for outcome in self.first_models:
            table = self.result.balance(outcome or None)
            counts = table[["rows_nonprob", "rows_reference"]]
            few = ((counts > 0) & (counts < LEAST_ROWS)).any(axis=1) & self.discreet
            found[outcome] = table[~few], int(few.sum())
        return found

    def sensitivity(
        self, amounts: Iterable[float] | None = None, reaches: float | None = None
    ) -> pd.DataFrame:
        outcome = self.outcomes[0] if len(self.outcomes) == 1 else None
        return self.keep(self.result.sensitivity(amounts, reaches=reaches, outcome=outcome))

    @cached_property
    def usual_sensitivity(self) -> pd.DataFrame:
        return self.sensitivity()

    def keep(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows of the chosen outcomes and domains. One that serves all has the outcome ""."""
        table = table.fillna({"outcome": ""}).assign(term=table.get("term", ""))
        table = table[table["outcome"].isin(["", *self.outcomes])]
        if "domain" not in table:
            return table
        table = table[table["domain"].isin(self.domains)]
        if self.discreet:
            table = table[~withheld_rows(self.record, table)]
        order = {"outcome": pd.Index(self.outcomes), "domain": pd.Index(self.domains)}
        return table.sort_values(
            list(order),
            kind="stable",
            key=lambda own: pd.Series(order[own.name].get_indexer_for(own)),
        )
