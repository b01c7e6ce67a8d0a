"""The numbers that a finished analysis can give."""

import os
from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from pysurvdml._base.atomic import write_text
from pysurvdml._base.checks import require_choice
from pysurvdml._base.errors import OptionError, StorageError
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.nuisance import Nuisances
from pysurvdml._estimation.estimators import ESTIMATORS, GAP, TOTALS
from pysurvdml._estimation.inference import infer, pooled_covariance
from pysurvdml._estimation.variance import Table
from pysurvdml._results import record as _record
from pysurvdml._results.balance import balance_table
from pysurvdml._results.contrasts import contrasts, with_p_value
from pysurvdml._results.diagnostics import diagnose
from pysurvdml._results.record import TIDY_COLUMNS, Record
from pysurvdml._results.row_tables import prediction_table, pseudo_weights
from pysurvdml._results.sensitivity import sensitivity_table
from pysurvdml._results.summary import summarise

_ENSEMBLE_COLUMNS = [
    "nuisance", "outcome", "imputation", "repeat", "fold", "learner", "weight", "risk",
]  # fmt: skip


@dataclass(frozen=True)
class Fits:
    """The row-level side of a result, which is never stored."""

    method: Method
    runs: tuple[Nuisances, ...]  # One for each imputed copy and repeat.


@dataclass(frozen=True, repr=False, eq=False)
class Analysis:
    """All of `Result` but what `reporting` draws, which is built on this."""

    _record: Record
    _kept_fits: Fits | None = None

    @property
    def estimate(self) -> float:
        """The `dr2` estimate, where there is one outcome and one domain."""
        return self._headline("estimate")

    @property
    def std_error(self) -> float:
        """The standard error of `estimate`."""
        return self._headline("std_error")

    @property
    def conf_int(self) -> tuple[float, float]:
        """The confidence limits of `estimate`."""
        return self._headline("conf_low"), self._headline("conf_high")

    @property
    def notes(self) -> tuple[str, ...]:
        """How the input was read, and what was done about it."""
        return tuple(self._record.notes)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the result. Each was also raised as a `SurvDMLWarning`."""
        return tuple(self._record.warnings)

    @property
    def settings(self) -> dict[str, Any]:
        """The options in force, with the seed, which is drawn when none is given."""
        return deepcopy(self._record.settings)

    def tidy(self, *, details: bool = False) -> pd.DataFrame:
        """One row for each outcome, domain and estimator.

        `details` adds `std_error_reference` and `std_error_nonprob`, the two samples' parts of
        the error, and `fmi`, the fraction of missing information under multiple imputation.
        """
        rows = self._record.frame({name: name for name in ESTIMATORS}, means=True)
        return rows if details else rows[TIDY_COLUMNS]

    def totals(self) -> pd.DataFrame:
        """Population totals by `dr1`, `tmle1` and `ht`, in the columns of `tidy`."""
        if TOTALS["dr1"] not in self._record.tables:
            raise OptionError("Totals need population_size=, which this fit was not given.")
        return self._record.frame(TOTALS, means=False)[TIDY_COLUMNS]

    def vcov(self, estimator: str = "dr2") -> pd.DataFrame:
        """The covariance matrix of one estimator over the outcomes and domains."""
        record = self._record
        labels = [f"{outcome}:{domain}" for outcome, domain in record.cells]
        if len(record.domains) == 1 or len(record.outcomes) == 1:
            labels = record.outcomes if len(record.domains) == 1 else record.domains
        return pd.DataFrame(pooled_covariance(self._tables(estimator)), labels, labels)

    def contrast(
        self,
        first: Any = None,
        second: Any = None,
        *,
        kind: Literal["difference", "ratio"] = "difference",
        estimator: str = "dr2",
    ) -> pd.DataFrame:
        """`first` minus, or over, `second`, in the columns of `tidy` with a `p_value`.

        Each is a domain, an outcome, or an (outcome, domain) pair. Two domains are compared in
        each outcome, and two outcomes in each domain. With neither, all pairs of domains are
        compared, or of outcomes if there is one domain. The test is of no difference.
        """
        require_choice("kind", kind, ("difference", "ratio"))
        tables = self._tables(estimator)
        return contrasts(self._record, tables, estimator, first, second, ratio=kind == "ratio")

    def agreement(self) -> pd.DataFrame:
        """`dr2` minus `hajek`, with the `p_value` of the test that the two sources agree."""
        if GAP not in self._record.tables:
            raise OptionError("The test of agreement needs the outcome in the reference sample.")
        rows = self._record.frame({"dr2 - hajek": GAP}, means=False)
        return with_p_value(rows[TIDY_COLUMNS], null=0.0)

    def predictions(self) -> pd.DataFrame:
        """The out-of-fold `m` and `pi` of each row in use, for each outcome and repeat.

        `sample` is "reference" or "nonprob", and `row` is the position in that input. `bounded`
        marks a `pi` that was raised to the floor or lowered to 1. Counts start at 0.
        """
        return prediction_table(self._fits.runs)

    def weights(self, outcome: str | None = None) -> pd.Series:
        """1/pi for each nonprobability row in use, indexed by its position in the input.

        It is the mean over repeats and imputations. Only Kim-Haziza's depends on `outcome`.
        """
        return pseudo_weights(self._fits.runs, self._selection_model(outcome))

    def ensemble(self) -> pd.DataFrame:
        """Each ensemble member's weight and cross-validated risk, in each fold."""
        return pd.DataFrame(self._record.ensemble, columns=_ENSEMBLE_COLUMNS)

    def balance(self, outcome: str | None = None) -> pd.DataFrame:
        """Each covariate's mean, or each level's share, in the two samples.

        `unadjusted` is the nonprobability sample as it is, `adjusted` the same weighted by 1/pi,
        and `reference` the weighted survey. The two `std_diff` columns are the differences from
        `reference`, in its standard deviations. Only Kim-Haziza's weights depend on `outcome`.
        """
        return balance_table(self._fits.runs, self._selection_model(outcome))

    def diagnostics(self) -> Mapping[str, pd.DataFrame]:
        """Tables that show how far the fit can be trusted, by name.

        Returns
        -------
        Mapping
            "overlap": both samples' shares in bins of the selection probability.
            "weights": the spread of 1/pi, the effective sample size and Nb/Na.
            "influence": the positions of the rows that carry the most variance.
            "concentration": the share of that variance in the top 5, 10, 20, ... rows.
            "learners": each learner's loss and ensemble weight.
            "folds", "repeats": `dr2` from each fold, and from each split of each imputed copy.
        """
        return diagnose(self._fits.runs, self._fits.method, self.ensemble())

    def sensitivity(
        self,
        amounts: float | Iterable[float] | None = None,
        *,
        reaches: float | None = None,
        outcome: str | None = None,
    ) -> pd.DataFrame:
        """`dr2` if people outside the nonprobability sample differ from like people within it.

        Parameters
        ----------
        amounts
            How their mean differs at the same covariates: an odds ratio for a binomial outcome,
            and otherwise a shift in the outcome's units. The default is odds ratios from 1/2 to 2,
            or shifts of up to about half a standard deviation.
        reaches
            Instead, find the least departure at which the interval holds this value. The amount
            is no difference (1 or 0) if it already does, and NaN if none gets there.
        outcome
            One of the outcomes, in place of them all.

        Returns
        -------
        DataFrame
            `outcome`, `domain`, `scale` ("odds_ratio" or "shift"), `amount`, and the numbers of
            `tidy`.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
        >>> fit.sensitivity(reaches=0.2)["conf_low"].round(6).item()
        0.2
        """
        fits = self._fits
        return sensitivity_table(self._record, fits.runs, fits.method, amounts, reaches, outcome)

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """The result as JSON, without any respondent's row. With `path`, it is also saved."""
        text = _record.to_json(self._record, self.tidy())
        if path is not None:
            write_text(path, text + "\n")
        return text

    @classmethod
    def from_json(cls, source: str | os.PathLike[str]) -> Self:
        """Open what `to_json` made, from its text or its file."""
        if isinstance(source, str) and source.lstrip().startswith("{"):
            return cls(_record.from_json(source))
        try:
            return cls(_record.from_json(Path(source).expanduser().read_bytes()))
        except OSError as error:
            raise StorageError(f"Cannot read {source}: {error.strerror}.") from error

    def to_rds(self, path: str | os.PathLike[str]) -> None:
        """Save the result as a plain list for R's `readRDS`, without any respondent's row."""
        from pysurvdml._bridge.store import write_rds

        record = self._record
        content = {
            "format": _record.FORMAT,
            "format_version": _record.FORMAT_VERSION,
            "estimates": self.tidy(details=True),
            "totals": self.totals() if TOTALS["dr1"] in record.tables else None,
            "vcov": {name: self.vcov(name) for name in ESTIMATORS if name in record.tables},
            "ensemble": self.ensemble(),
            "summary": str(self),
        }
        kept = ("settings", "notes", "warnings", "versions")
        write_rds(content | {name: getattr(record, name) for name in kept}, path)

    def __repr__(self) -> str:
        rows = self.tidy(details=True)
        if GAP in self._record.tables:
            p_values = self.agreement()["p_value"].to_numpy()
            rows["agreement"] = np.repeat(p_values, len(rows) // len(p_values))
        return summarise(self._record, rows)

    @property
    def _fits(self) -> Fits:
        if self._kept_fits is None:
            raise StorageError(
                "A stored result holds no respondent's row, and this needs them. Run estimate() "
                "again with the data, the same settings and the seed."
            )
        return self._kept_fits

    def _selection_model(self, outcome: str | None) -> int:
        outcomes = self._record.outcomes
        if outcome is not None or (self._fits.method.selection is None and len(outcomes) > 1):
            require_choice("outcome", outcome, outcomes)
        return outcomes.index(outcome) if outcome else 0

    def _headline(self, column: str) -> float:
        record = self._record
        if len(record.cells) > 1:
            raise OptionError(
                f"This fit has {len(record.cells)} outcomes and domains, so there is no single "
                "estimate. Use tidy()."
            )
        return float(infer(record.tables["dr2"], record.rule, record.proportion[0])[column][0])

    def _tables(self, estimator: str) -> list[Table]:
        require_choice("estimator", estimator, (n for n in ESTIMATORS if n in self._record.tables))
        return self._record.tables[estimator]
