"""What a result keeps and stores: estimates, covariances and settings, but no respondent's row."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Mask
from pysurvdml._base.errors import StorageError
from pysurvdml._base.stored import check_format, plain
from pysurvdml._estimation.inference import IntervalRule, infer
from pysurvdml._estimation.variance import Table

FORMAT = "pysurvdml.result"
FORMAT_VERSION = 1
TIDY_COLUMNS = [
    "outcome", "domain", "estimator", "estimate", "std_error", "conf_low", "conf_high", "df",
]  # fmt: skip


@dataclass(frozen=True)
class Record:
    outcomes: list[str]
    domains: list[str]
    proportion: list[bool]  # For each outcome.
    tables: dict[str, list[Table]]  # By estimator, one for each imputed copy.
    design_df: float
    settings: dict[str, Any]
    facts: dict[str, Any]  # Sizes, and the methods in force.
    notes: list[str]
    warnings: list[str]
    ensemble: list[dict[str, Any]]
    versions: dict[str, str]

    @property
    def rule(self) -> IntervalRule:
        normal = self.settings["interval"] == "normal"
        return IntervalRule(self.settings["level"], normal, self.design_df)

    @property
    def cells(self) -> list[tuple[str, str]]:
        """The outcome and domain of each entry in a table."""
        return [(outcome, domain) for outcome in self.outcomes for domain in self.domains]

    def frame(self, names: Mapping[str, str], *, means: bool) -> pd.DataFrame:
        """Tidy rows for the tables that exist among `names`, which maps labels to tables."""
        present = {label: name for label, name in names.items() if name in self.tables}
        proportion: Mask = np.repeat(self.proportion, len(self.domains)) & means
        inferred = [infer(self.tables[name], self.rule, proportion) for name in present.values()]
        keys = [(*cell, label) for cell in self.cells for label in present]
        columns = dict(zip(TIDY_COLUMNS, map(list, zip(*keys, strict=True)), strict=False))
        numbers = {key: np.array([one[key] for one in inferred]).T.ravel() for key in inferred[0]}
        return pd.DataFrame(columns | numbers)


def to_json(record: Record, estimates: pd.DataFrame) -> str:
    """`estimates` is there for other programs; a result is rebuilt from the rest."""
    head = {"format": FORMAT, "format_version": FORMAT_VERSION}
    content = head | {"estimates": estimates.to_dict("records")} | vars(record)
    return json.dumps(plain(content), indent=1, allow_nan=False)


def from_json(text: str | bytes) -> Record:
    try:
        content = json.loads(text)
        check_format(content, FORMAT, FORMAT_VERSION, "The stored result")
        values = {field.name: content[field.name] for field in fields(Record)}
        values["tables"] = {
            name: [
                Table(**{key: np.array(part, float) for key, part in one.items()}) for one in copies
            ]
            for name, copies in values["tables"].items()
        }
        if values["design_df"] is None:
            values["design_df"] = math.inf
        record = Record(**values)
        record.frame({name: name for name in ("dr2", *record.tables)}, means=True)
    except (ValueError, KeyError, TypeError, AttributeError, IndexError) as error:
        raise StorageError(f"The stored result is damaged or incomplete: {error!r}.") from error
    return record
