"""The kinds of reference, behind the one interface that the pipeline uses."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats
from pysurvdml._base.errors import OptionError
from pysurvdml._base.notes import NONPROB, REFERENCE, Remarks
from pysurvdml._columns.columns import Column
from pysurvdml._columns.frames import column
from pysurvdml._designs.design import Design
from pysurvdml._designs.layout import Layout
from pysurvdml._designs.margins import Margins
from pysurvdml._formulas.expressions import Expression
from pysurvdml._formulas.formula import Terms, parse_terms
from pysurvdml._preparation import margin_terms
from pysurvdml._preparation.model_matrix import Encoded, model_matrix
from pysurvdml._preparation.options import Options

_LEAST_MEAN_WEIGHT = 2


@dataclass(frozen=True)
class Reference:
    """A probability survey, or one imputed copy of it. The other kinds differ where they say."""

    design: Design
    frame: pd.DataFrame
    kind: ClassVar[str] = "survey"
    has_rows: ClassVar[bool] = True  # Whether any function of the covariates has a known total.

    @property
    def layout(self) -> Layout:
        return self.design._layout

    @property
    def covariates(self) -> frozenset[str]:
        """The columns that `.` may stand for."""
        return frozenset(self.frame.columns) - self.design._columns

    @property
    def population_size(self) -> float | None:
        """The population's size, if the reference itself states it."""
        return None

    def recorded(self, names: Iterable[str]) -> frozenset[str]:
        """Those of the columns that it holds, row by row."""
        present = [name for name in names if name in self.frame.columns]
        return frozenset(n for n in present if column(self.frame, n, REFERENCE).notna().any())

    def knows(self, variable: Expression) -> bool:
        """Whether the variable can be a covariate."""
        return self.recorded(variable.columns) == set(variable.columns)

    def values(self, name: str, nonprob: pd.DataFrame) -> pd.Series:
        """A covariate, with one value for each row of the layout."""
        return column(self.frame, name, REFERENCE)

    def looks_relative(self, mean_weight: float, too_small: bool) -> bool:
        """Whether the weights compare people, and do not count them."""
        return too_small or mean_weight < _LEAST_MEAN_WEIGHT

    def check(self, options: Options) -> None:
        """Refuse the options that this kind cannot honour."""

    def terms(self, text: str, available: set[str], columns: set[str], remarks: Remarks) -> Terms:
        """A right-hand side, in which `.` stands for the `available` columns that it has too."""
        return parse_terms(text, self.covariates & available, remarks, columns=columns)

    def encode(
        self, terms: Terms, columns: Mapping[str, Column], weights: Floats, rows: int,
        max_columns: int, remarks: Remarks,
    ) -> Encoded:  # fmt: skip
        """The model matrix of the rows in use. Those with `weights` are the reference's."""
        matrix = model_matrix(terms, columns, weights, rows, max_columns, remarks)
        names = {name for variable in terms.variables.values() for name in variable.columns}
        return Encoded(
            matrix, {name: (columns[name], weights) for name in columns if name in names}
        )


class Cells(Reference):
    """A census cross-table, in which a small mean count is no sign of relative weights."""

    kind = "cells"

    @property
    def population_size(self) -> float | None:
        return float(self.layout.weights.sum())

    def looks_relative(self, mean_weight: float, too_small: bool) -> bool:
        return too_small


class Totals(Cells):
    """Published margins, which stand in the model matrix as one row of population means."""

    kind = "margins"
    has_rows = False

    @property
    def margins(self) -> Margins:
        assert self.design._margins is not None
        return self.design._margins

    @property
    def covariates(self) -> frozenset[str]:
        in_tables = [name for table in self.margins.tables for name in table.columns]
        return frozenset([*in_tables, *self.margins.means])

    def knows(self, variable: Expression) -> bool:
        return margin_terms.supporting(self.margins, [variable]) is not None

    def values(self, name: str, nonprob: pd.DataFrame) -> pd.Series:
        """Any valid value will do: `encode` replaces the row."""
        values = column(nonprob, name, NONPROB)
        given = values.notna() if values.dtype.kind in "biuf" else values.notna() & (values != "")
        return values.iloc[[int(np.argmax(given.to_numpy(dtype=bool, na_value=False)))]]

    def check(self, options: Options) -> None:
        modelled = options.estimand == "mean" and options.family not in ("auto", "gaussian")
        refused = {
            "selection=": options.selection is not None,
            "missing='category'": options.missing == "category",
            f"family={options.family!r}": modelled,
            "fluctuation=": options.fluctuation != "auto",
            "variance='survey'": options.variance == "survey",
        }
        for option in (option for option, given in refused.items() if given):
            raise OptionError(
                f"Margins give the totals of their own terms and nothing more, so they cannot "
                f"honour {option}. A table of cells (Design.from_cells) or a survey can."
            )

    def terms(self, text: str, available: set[str], columns: set[str], remarks: Remarks) -> Terms:
        for note in self.margins.notes:
            remarks.note(note)
        if text.replace("~", "").strip() == ".":
            text = margin_terms.every_margin(self.margins)
            remarks.note(f"'.' stands for all the margins: {text}.")
        terms = super().terms(text, available, columns, remarks)
        return replace(terms, variables=margin_terms.supported(terms, self.margins))

    def encode(
        self, terms: Terms, columns: Mapping[str, Column], weights: Floats, rows: int,
        max_columns: int, remarks: Remarks,
    ) -> Encoded:  # fmt: skip
        panel = {name: values[1:] for name, values in columns.items()}
        return margin_terms.encode(terms, panel, rows - 1, self.margins, max_columns, remarks)


def reference_of(design: Design, frame: pd.DataFrame) -> Reference:
    """The reference that one of a design's frames makes."""
    if design._margins is not None:
        return Totals(design, frame)
    return (Cells if design._layout.census else Reference)(design, frame)
