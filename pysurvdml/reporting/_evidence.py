"""The tables that a plot or a report draws on, cut down to what it may show."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from pysurvdml._results.analysis import Analysis


@dataclass(frozen=True)
class Evidence:
    """A result's tables for some of its outcomes and domains."""

    result: Analysis
    outcomes: list[str]
    domains: list[str]
    least_rows: int = 0  # A covariate's level with fewer rows in a sample is left out.

    @property
    def level(self) -> float:
        return float(self.result.settings["level"])

    @property
    def relative_weights(self) -> bool:
        return bool(self.result._record.facts.weight_scale == "relative")

    @cached_property
    def estimates(self) -> pd.DataFrame:
        return self.keep(self.result.tidy(details=True))

    @cached_property
    def diagnostics(self) -> dict[str, pd.DataFrame]:
        return {name: self.keep(table) for name, table in self.result.diagnostics().items()}

    @cached_property
    def balances(self) -> dict[str, tuple[pd.DataFrame, int]]:
        """For each selection model's outcome, its balance and the number of rows left out."""
        found = {}
        for outcome in self.diagnostics["overlap"]["outcome"].unique():
            table = self.result.balance(outcome or None)
            counts = table[["rows_nonprob", "rows_reference"]]
            few = ((counts > 0) & (counts < self.least_rows)).any(axis=1)
            found[outcome] = table[~few], int(few.sum())
        return found

    def sensitivity(
        self, amounts: Iterable[float] | None = None, reaches: float | None = None
    ) -> pd.DataFrame:
        outcome = self.outcomes[0] if len(self.outcomes) == 1 else None
        return self.keep(self.result.sensitivity(amounts, reaches=reaches, outcome=outcome))

    def keep(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows of the chosen outcomes and domains. One that serves all has the outcome ""."""
        table = table.fillna({"outcome": ""})
        table = table[table["outcome"].isin(["", *self.outcomes])]
        return table[table["domain"].isin(self.domains)] if "domain" in table else table
