"""The numbers that a finished analysis can give."""

import os
import warnings
from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Ints
from pysurvdml._base.atomic import write_text
from pysurvdml._base.checks import require_choice
from pysurvdml._base.errors import OptionError, StorageError, SurvDMLWarning
from pysurvdml._base.estimator_names import DR2_MINUS_HAJEK, ESTIMATORS, TOTALS
from pysurvdml._estimators.inference import infer
from pysurvdml._estimators.tabulation import Covariances
from pysurvdml._postestimation import storage
from pysurvdml._postestimation.balance import balance_table
from pysurvdml._postestimation.benchmarks import benchmark_table, widened_table
from pysurvdml._postestimation.contrasts import contrasts, with_p_value
from pysurvdml._postestimation.diagnostics import diagnose
from pysurvdml._postestimation.final_weights import augmented
from pysurvdml._postestimation.fits import Fits
from pysurvdml._postestimation.record import Record
from pysurvdml._postestimation.row_tables import prediction_table, pseudo_weights
from pysurvdml._postestimation.sensitivity import sensitivity_table
from pysurvdml._postestimation.summary import summarise
from pysurvdml._running.jobs import single_thread

_ENSEMBLE_COLUMNS = [
    "nuisance", "outcome", "imputation", "repeat", "fold", "learner", "weight", "risk",
]  # fmt: skip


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
        return tuple(map(str, self._record.notes))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the result. Each was also raised as a `SurvDMLWarning`."""
        return tuple(map(str, self._record.warnings))

    @property
    def settings(self) -> dict[str, Any]:
        """The options in force, with the seed, which is drawn when none is given."""
        return deepcopy(self._record.settings)

    def tidy(self, *, details: bool = False) -> pd.DataFrame:
        """One row for each outcome, domain, term and estimator.

        A last column `term` holds a level, a probability or a coefficient's name, in fits that
        have these. `details` adds `std_error_reference` and `std_error_nonprob`, the two samples'
        parts of the error, and `fmi`, the fraction of missing information under imputation.
        """
        return self._record.frame({name: name for name in ESTIMATORS}, means=True, details=details)

    def totals(self) -> pd.DataFrame:
        """Population totals by `dr1`, `tmle1` and `ht`, in the columns of `tidy`."""
        if self._record.estimand != "mean":
            raise OptionError(
                f"Totals belong to means and shares, not to a {self._record.estimand}."
            )
        if TOTALS["dr1"] not in self._record.tables:
            raise OptionError("Totals need population_size=, which this fit was not given.")
        return self._record.frame(TOTALS, means=False)

    def vcov(self, estimator: str = "dr2") -> pd.DataFrame:
        """The covariance matrix of one estimator over the outcomes, domains and terms."""
        return self._matrix(estimator, np.arange(len(self._record.entries)))

    def contrast(
        self,
        first: Any = None,
        second: Any = None,
        *,
        kind: Literal["difference", "ratio"] = "difference",
        estimator: str = "dr2",
    ) -> pd.DataFrame:
        """`first` minus, or over, `second`, in the columns of `tidy` with a `p_value`.

        Each is a domain, an outcome, a term, or a tuple of these in the order (outcome, domain,
        term). They are compared wherever the rest is equal: two domains in each outcome and term,
        for instance. With neither, all pairs of domains are compared; if there is one domain, all
        pairs of terms, or else of outcomes. The test is of no difference.
        """
        require_choice("kind", kind, ("difference", "ratio"))
        self._require_estimator(estimator)

        def block(entries: Ints) -> Covariances:
            return self._covariances([estimator], entries)[estimator]

        return contrasts(self._record, estimator, block, first, second, ratio=kind == "ratio")

    def agreement(self) -> pd.DataFrame:
        """`dr2` minus `hajek`, with the `p_value` of the test that the two sources agree."""
        if DR2_MINUS_HAJEK not in self._record.tables:
            raise OptionError("The test of agreement needs the outcome in the reference sample.")
        return with_p_value(
            self._record.frame({"dr2 - hajek": DR2_MINUS_HAJEK}, means=False), null=0.0
        )

    def benchmarks(self) -> pd.DataFrame:
        """Each benchmark's error before and after adjustment, with a row for each of its levels.

        `unadjusted`, `adjusted` and `reference` are its `naive`, `dr2` and `hajek` estimates, and
        the errors are the first two less the third. `std_error` is that of `error_after`, and
        `std_deviation` that of the answers. `covariate` marks one that was left out of the models.
        """
        return benchmark_table(self._record)

    def widened(self) -> pd.DataFrame:
        """`dr2` in the columns of `tidy`, with intervals that allow for bias like the benchmarks'.

        This assumes that each outcome is about as biased, in standard deviations, as the
        benchmarks are. It counts differences of wording or mode as bias too. It needs at least
        three benchmarks.
        """
        return widened_table(self._record)

    def predictions(self) -> pd.DataFrame:
        """The out-of-fold `m` and `pi` of each row in use, for each outcome, term and repeat.

        `sample` is "reference" or "nonprob", and `row` is the position in that input. `bounded`
        marks a `pi` that was raised to the floor or lowered to 1. Counts start at 0, and a row
        taken with certainty has the fold -1. With routed outcomes, or groups that only the panel
        has, `membership` is the chance of answering and being in the `group`.
        """
        return prediction_table(self._fits)

    def weights(self, outcome: str | None = None) -> pd.Series:
        """1/pi for each nonprobability row in use, indexed by its position in the input.

        It is the mean over repeats and imputations. Only Kim-Haziza's depends on `outcome`.
        `augment` gives weights that are ready for use, in your own frame.
        """
        data = self._fits.data
        if isinstance(data, pd.DataFrame) and not data.index.equals(pd.RangeIndex(len(data))):
            warnings.warn(
                "These weights are indexed by position, and the data's index is not, so assigning "
                "them to a column would misalign them. Use augment(), or data.iloc[weights.index].",
                SurvDMLWarning,
                stacklevel=2,
            )
        return pseudo_weights(self._fits, self._selection_model(outcome))

    def augment(self, trim: float | None = None, *, name: str | None = None) -> Any:
        """The nonprobability sample as you gave it, with one weight for all outcomes.

        The weights are 1/pi, raked until they have the reference's total of every term in the
        formula. They are positive, and missing for a row that is not in use. Their plain weighted
        mean is near `dr2`, but lacks its correction by the outcome's model.

        Parameters
        ----------
        trim
            The greatest weight: a multiple of the mean such as 5, or a quantile such as 0.99. The
            other weights make up for it where they can. A warning says what that cost, and so does
            `attrs["trimming"]` of a pandas frame.
        name
            Of the new column. It is "weight", or "adjusted_weight" if the data has that already.
        """
        with single_thread():
            return augmented(self._fits, trim, name)

    def ensemble(self) -> pd.DataFrame:
        """Each ensemble member's weight and cross-validated risk, in each fold."""
        columns = _ENSEMBLE_COLUMNS + ["term"] * self._record.has_terms
        members = [{"term": ""} | member for member in self._record.ensemble]
        return pd.DataFrame(members, columns=columns)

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
        return diagnose(self._fits, self.ensemble())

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
        return sensitivity_table(self._record, self._fits, amounts, reaches, outcome)

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """The result as JSON, without any respondent's row. With `path`, it is also saved."""
        text = storage.to_json(self._record, self.tidy(), self._covariances)
        if path is not None:
            write_text(path, text + "\n")
        return text

    @classmethod
    def from_json(cls, source: str | os.PathLike[str]) -> Self:
        """Open what `to_json` made, from its text or its file."""
        if isinstance(source, str) and source.lstrip().startswith("{"):
            return cls(storage.from_json(source))
        try:
            return cls(storage.from_json(Path(source).expanduser().read_bytes()))
        except OSError as error:
            raise StorageError(f"Cannot read {source}: {error.strerror}.") from error

    def to_rds(self, path: str | os.PathLike[str]) -> None:
        """Save the result as a plain list for R's `readRDS`, without any respondent's row."""
        from pysurvdml._bridge.store import write_rds

        record = self._record
        content = {
            "format": storage.FORMAT,
            "format_version": storage.RDS_FORMAT_VERSION,
            "estimates": self.tidy(details=True),
            "totals": self.totals() if TOTALS["dr1"] in record.tables else None,
            "vcov": self._stored_matrices(),
            "benchmarks": self.benchmarks() if record.benchmarks else None,
            "ensemble": self.ensemble(),
            "summary": str(self),
        }
        kept = ("settings", "notes", "warnings", "versions")
        write_rds(content | {name: getattr(record, name) for name in kept}, path)

    def __repr__(self) -> str:
        return summarise(self._record)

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
        if outcome is not None or len(self._fits.selection_models) > 1:
            require_choice("outcome", outcome, outcomes)
        return outcomes.index(outcome) if outcome else 0

    def _headline(self, column: str) -> float:
        record = self._record
        if (count := len(record.entries)) > 1:
            parts = "outcomes, domains and terms" if record.has_terms else "outcomes and domains"
            raise OptionError(
                f"This fit has {count} {parts}, so there is no single estimate. Use tidy()."
            )
        return float(infer(record.tables["dr2"], record.rule, record.proportions)[column][0])

    def _require_estimator(self, estimator: str) -> None:
        require_choice("estimator", estimator, (n for n in ESTIMATORS if n in self._record.tables))

    def _covariances(self, estimators: Iterable[str], entries: Ints) -> dict[str, Covariances]:
        """From the rows while they are at hand, and else from what was stored."""
        record, fits = self._record, self._kept_fits
        if fits is None:
            return {name: _stored_block(record, name, entries) for name in estimators}
        return fits.covariances({name: record.tables[name] for name in estimators}, entries)

    def _matrix(self, estimator: str, entries: Ints) -> pd.DataFrame:
        self._require_estimator(estimator)
        record, copies = self._record, self._record.tables[estimator]
        matrix = np.sum(self._covariances([estimator], entries)[estimator].parts, axis=0)
        if len(copies) > 1:
            estimates = [table.estimate[entries] for table in copies]
            matrix += (1 + 1 / len(copies)) * np.cov(estimates, rowvar=False)
        varies = (len(record.outcomes) > 1, len(record.domains) > 1, record.has_terms)
        named = [list(compress(record.labels[entry], varies)) for entry in entries]
        labels = [":".join(filter(None, parts)) or record.outcomes[0] for parts in named]
        return pd.DataFrame(matrix, labels, labels)

    def _stored_matrices(self) -> dict[str, Any]:
        """Each estimator's matrix; for a large fit, a list of dr2's blocks."""
        (names, entries), *others = blocks = storage.stored_blocks(self._record)
        if others:
            return {"dr2": [self._matrix("dr2", entries) for _, entries in blocks]}
        return {name: self._matrix(name, entries) for name in names}


def _stored_block(record: Record, estimator: str, entries: Ints) -> Covariances:
    for block in record.covariances.get(estimator, ()):
        if np.isin(entries, block.entries).all():
            return block.among(entries)
    raise StorageError(
        "A stored result this large keeps only dr2's covariances within each outcome. For the "
        "others, run the analysis again with the data, the same settings and the seed."
    )
