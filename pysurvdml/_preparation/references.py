"""The kinds of reference, behind the one interface that the pipeline uses."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats
from pysurvdml._base.errors import DataError, OptionError
from pysurvdml._base.labels import id_codes, locate
from pysurvdml._base.messages import Topic, as_message
from pysurvdml._base.notes import NONPROB, REFERENCE, Remarks
from pysurvdml._base.wording import method, option
from pysurvdml._columns.columns import Column
from pysurvdml._columns.frames import column
from pysurvdml._designs.cell_input import spread_advice
from pysurvdml._designs.design import Design
from pysurvdml._designs.layout import Layout
from pysurvdml._designs.margins import Margins
from pysurvdml._designs.units import Published
from pysurvdml._formulas.expressions import Expression
from pysurvdml._formulas.formula import Terms, parse_terms
from pysurvdml._preparation import margin_terms
from pysurvdml._preparation.model_matrix import Encoded, model_matrix
from pysurvdml._preparation.options import Options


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
    def published(self) -> Published | None:
        """The cells or margins that gave the weights their sum, if any did."""
        return self.design._published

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

    def check(self, options: Options) -> None:
        """Refuse the options that this kind cannot honour."""

    def terms(self, text: str, available: set[str], columns: set[str], remarks: Remarks) -> Terms:
        """A right-hand side, in which `.` stands for the `available` columns that it has too."""
        for note in self.design._notes:
            remarks.note(note, topic=Topic.WEIGHTS)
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
    """A census cross-table."""

    kind = "cells"

    @property
    def population_size(self) -> float | None:
        return float(self.layout.weights.sum())

    def values(self, name: str, nonprob: pd.DataFrame) -> pd.Series:
        self._refuse_unmarked_totals(nonprob)
        try:
            return super().values(name, nonprob)
        except DataError as error:
            advice = "" if name in self.frame.columns else spread_advice(self.frame, name)
            raise DataError(f"{as_message(error).template} {advice}".strip()) from None

    def _refuse_unmarked_totals(self, nonprob: pd.DataFrame) -> None:
        """A level as large as all the others is a total, if the panel has only those others."""
        for name, label in self.design._suspected_totals:
            if name not in nonprob.columns:
                continue
            levels, answers = (id_codes(one[name])[1] for one in (self.frame, nonprob))
            found = {levels[position] for position in locate(answers, levels) if position >= 0}
            if len(found) > 1 and label not in found:
                raise DataError(
                    f"{label!r} in {name!r} of the table of cells is the sum of the other levels, "
                    f"and no row of the {NONPROB} has it. So it looks like a total, which would "
                    "count everyone twice. Remove its rows."
                )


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
        is_given = {
            option("selection"): options.selection is not None,
            option("missing", "category"): options.missing == "category",
            option("family", options.family): modelled,
            option("fluctuation"): options.fluctuation != "auto",
            option("variance", "survey"): options.variance == "survey",
        }
        if refused := [setting for setting, given in is_given.items() if given]:
            raise OptionError(
                "Margins give the totals of their own terms and nothing more, so they cannot "
                f"honour {refused[0]}. A survey can, or a table of cells from "
                f"{method('Design.from_cells')}."
            )

    def terms(self, text: str, available: set[str], columns: set[str], remarks: Remarks) -> Terms:
        if text.replace("~", "").strip() == ".":
            text = margin_terms.every_margin(self.margins)
            remarks.note(f"'.' stands for all the margins: {text}.", topic=Topic.MODELS)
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
