"""The methods of `Result` that give estimates. A stored result has them all."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import compress
from typing import Any, Literal

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Ints
from pysurvdml._base.checks import require_choice
from pysurvdml._base.errors import OptionError, StorageError
from pysurvdml._base.estimator_names import DR2_MINUS_HAJEK, ESTIMATORS, TOTALS
from pysurvdml._base.wording import method, option
from pysurvdml._estimators.covariances import Covariances
from pysurvdml._estimators.inference import infer
from pysurvdml._postestimation.benchmarks import benchmark_table, widened_table
from pysurvdml._postestimation.contrasts import contrasts, with_p_value
from pysurvdml._postestimation.fits import Fits
from pysurvdml._postestimation.pooling import pooled_table
from pysurvdml._postestimation.record import Record


@dataclass(frozen=True, repr=False, eq=False)
class ResultEstimates:
    _record: Record
    _kept_fits: Fits | None = None  # None in a stored result.

    @property
    def estimate(self) -> float:
        """The debiased estimate, `dr2`, of a fit with one outcome and one domain.

        Returns
        -------
        float
            A proportion is out of 1.

        Raises
        ------
        OptionError
            If the fit has several outcomes, domains or terms. `tidy` has them all.

        References
        ----------
        Seaman SR, Nyberg T, Copas A, Presanis AM (2025). Debiased machine learning for combining
        probability and nonprobability survey data. arXiv:2508.08948.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
        >>> round(fit.estimate, 2)
        0.28
        """
        return self._headline("estimate")

    @property
    def std_error(self) -> float:
        """The standard error of `estimate`.

        Returns
        -------
        float
            It covers the sampling error of both samples, and no bias that the covariates leave.

        Raises
        ------
        OptionError
            If the fit has several outcomes, domains or terms. `tidy` has them all.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
        >>> round(fit.std_error, 3)
        0.012
        """
        return self._headline("std_error")

    @property
    def conf_int(self) -> tuple[float, float]:
        """The confidence interval of `estimate`, at the fit's `level`.

        Returns
        -------
        tuple of float
            The lower and the upper limit. For a proportion they need not be symmetric.

        Raises
        ------
        OptionError
            If the fit has several outcomes, domains or terms. `tidy` has them all.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
        >>> [round(limit, 2) for limit in fit.conf_int]
        [0.26, 0.31]
        """
        return self._headline("conf_low"), self._headline("conf_high")

    def tidy(self, *, details: bool = False) -> pd.DataFrame:
        """Every estimator's estimates, with their standard errors and intervals.

        Parameters
        ----------
        details : bool
            Whether to add the parts of each standard error.

        Returns
        -------
        DataFrame
            One row for each outcome, domain, term and estimator. A number that is not estimated is
            NaN, as is the standard error of an estimator that has no valid one.

            - `outcome`, `domain`: the question, and its part of the population or its sample, as
              `by`, `banner` and `separately` define them. Without those it is "all".
            - `estimator`: "dr2" is the one to report, and "naive" is the uncorrected one.
            - `estimate`, `std_error`: shares are out of 1.
            - `conf_low`, `conf_high`, `df`: the confidence limits, and their degrees of freedom.
            - `std_error_reference`, `std_error_nonprob`: with `details`, the square root of each
              sample's part of the variance.
            - `fmi`: with `details`, the fraction of missing information under imputation.
            - `term`: a level, a probability or a coefficient's name, in fits that have these.

        References
        ----------
        Seaman SR, Nyberg T, Copas A, Presanis AM (2025). Debiased machine learning for combining
        probability and nonprobability survey data. arXiv:2508.08948.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
        >>> fit.tidy().set_index("estimator")["estimate"][["dr2", "naive"]].round(2).to_dict()
        {'dr2': 0.28, 'naive': 0.2}
        """
        return self._record.frame({name: name for name in ESTIMATORS}, means=True, details=details)

    def totals(self) -> pd.DataFrame:
        """Population totals, for a fit of means or shares that was given `population_size`.

        Returns
        -------
        DataFrame
            The columns of `tidy`. The estimators are `dr1`, `tmle1` and, where the reference has
            the outcome, `ht`. A share's total is a number of people.

        References
        ----------
        Seaman SR, Nyberg T, Copas A, Presanis AM (2025). Debiased machine learning for combining
        probability and nonprobability survey data. arXiv:2508.08948.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate(
        ...     pair.formula, pair.panel, pair.design, population_size=200_000, learner="glm"
        ... )
        >>> fit.totals().set_index("estimator")["estimate"].round(-3).to_dict()
        {'dr1': 56000.0, 'tmle1': 56000.0}
        """
        if self._record.estimand != "mean":
            raise OptionError(
                f"Totals belong to means and shares, not to a {self._record.estimand}."
            )
        if TOTALS["dr1"] not in self._record.tables:
            raise OptionError(
                f"Totals need {option('population_size')}, which this fit was not given."
            )
        return self._record.frame(TOTALS, means=False)

    def vcov(self, estimator: str = "dr2") -> pd.DataFrame:
        """The covariance matrix of one estimator's estimates.

        Parameters
        ----------
        estimator : str
            Any estimator that `tidy` lists.

        Returns
        -------
        DataFrame
            A row and a column for each estimate, in the order of `tidy`. A label has those of the
            outcome, the domain and the term that vary, joined by colons.

        Raises
        ------
        StorageError
            For a very large result from `from_json`, which keeps only parts of the matrix.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, by="sex", learner="glm")
        >>> list(fit.vcov())
        ['female', 'male']
        """
        return self._matrix(estimator, np.arange(len(self._record.entries)))

    def contrast(
        self,
        first: Any = None,
        second: Any = None,
        *,
        kind: Literal["difference", "ratio"] = "difference",
        estimator: str = "dr2",
    ) -> pd.DataFrame:
        """Differences or ratios between estimates, allowing for their covariance.

        Parameters
        ----------
        first, second : str or tuple, optional
            Each is a domain, an outcome, a term, or a tuple of these in the order (outcome, domain,
            term). They are compared wherever the rest is equal: two domains in each outcome and
            term, for instance. With neither, all pairs of domains are compared. If there is one
            domain, all pairs of terms are, or else of outcomes.
        kind : {"difference", "ratio"}
            `first` minus `second`, or `first` over `second`. A ratio's standard error comes from
            the delta method.
        estimator : str
            Any estimator that `tidy` lists.

        Returns
        -------
        DataFrame
            The columns of `tidy`, with labels such as "female - male", and the two-sided `p_value`
            of the test that the two are equal. It is not adjusted for the number of tests.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, by="sex", learner="glm")
        >>> fit.contrast("female", "male").set_index("domain")["estimate"].round(1).to_dict()
        {'female - male': -0.1}
        """
        require_choice("kind", kind, ("difference", "ratio"))
        block = self._blocks_of(estimator)
        return contrasts(self._record, estimator, block, first, second, ratio=kind == "ratio")

    def pooled(self, estimator: str = "dr2") -> pd.DataFrame:
        """One estimate over the samples of `separately`, with the test that they agree.

        Both allow for a shared reference, and for the people whom `data_groups` shows to recur.
        Neither can see a bias that all the samples share.

        Parameters
        ----------
        estimator : str
            Any estimator that `tidy` lists.

        Returns
        -------
        DataFrame
            Two rows for each outcome, domain and term, in the columns of `tidy`. `domain` is the
            one within a sample: "all", or a level of `by` or `banner`. A sample that has no
            estimate takes no part, and a number that cannot be estimated is NaN.

            - `method`: "common" takes every sample to estimate the same value. "random" lets their
              values vary, and estimates the mean. It has one degree of freedom fewer than there are
              samples, so with two or three its interval is very wide.
            - `p_value`: that of the test that the samples agree, which is the same in both rows.

        Raises
        ------
        OptionError
            If the fit has fewer than two samples.

        References
        ----------
        Paule RC, Mandel J (1982). Consensus values and weighting factors. Journal of Research of
        the National Bureau of Standards 87, 377-385.

        Knapp G, Hartung J (2003). Improved tests for a random effects meta-regression with a single
        covariate. Statistics in Medicine 22, 2693-2710.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> panels = pair.panel.assign(vendor=pair.panel.index % 3)
        >>> fit = sd.estimate(pair.formula, panels, pair.design, separately="vendor", learner="glm")
        >>> fit.pooled().set_index("method")["estimate"].round(1).to_dict()
        {'common': 0.3, 'random': 0.3}
        """
        return pooled_table(self._record, estimator, self._blocks_of(estimator))

    def agreement(self) -> pd.DataFrame:
        """Test whether the two samples agree, where the reference has the outcome too.

        A small p-value is evidence that joining the nonprobability sample depends on more than the
        covariates, or that the samples measure the outcome differently.

        Returns
        -------
        DataFrame
            The columns of `tidy` for `dr2` minus `hajek`, the reference's own estimate, and the
            two-sided `p_value` of the test that this difference is zero.

        Raises
        ------
        OptionError
            If the reference has none of the outcomes.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> data = sd.datasets.synthetic_questionnaire(harmonised=True)
        >>> design = sd.Design(data.survey, "weight", "stratum", "area")
        >>> fit = sd.estimate("smoker ~ age + sex + education", data.panel, design, learner="glm")
        >>> fit.agreement()["estimator"].item()
        'dr2 - hajek'
        """
        if DR2_MINUS_HAJEK not in self._record.tables:
            raise OptionError("The test of agreement needs the outcome in the reference sample.")
        return with_p_value(
            self._record.frame({"dr2 - hajek": DR2_MINUS_HAJEK}, means=False), null=0.0
        )

    def benchmarks(self) -> pd.DataFrame:
        """How far each benchmark is from the reference, before and after adjustment.

        Returns
        -------
        DataFrame
            One row for each benchmark, or for each level of a categorical one.

            - `benchmark`, `term`: the question, and its level or else "".
            - `covariate`: whether it is a covariate, which was left out of the models for this.
            - `unadjusted`, `adjusted`, `reference`: its `naive`, `dr2` and `hajek` estimates.
            - `error_before`, `error_after`: `unadjusted` and `adjusted`, less `reference`.
            - `std_error`: the standard error of `error_after`.
            - `std_deviation`: the standard deviation of the answers, in the two weighted samples
              taken together with equal shares.
            - `panel`: with `separately`, the sample. Each has rows of its own.

        Raises
        ------
        OptionError
            If the fit was given no `benchmarks`.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> data = sd.datasets.synthetic_questionnaire(harmonised=True)
        >>> design = sd.Design(data.survey, "weight", "stratum", "area")
        >>> fit = sd.estimate(
        ...     "will_vote ~ age + sex + education", data.panel, design,
        ...     benchmarks=["drives", "passport", "volunteered"], learner="glm",
        ... )
        >>> list(fit.benchmarks()["benchmark"])
        ['drives', 'passport', 'volunteered']
        """
        return benchmark_table(self._record)

    def widened(self) -> pd.DataFrame:
        """`dr2`, with intervals that allow for as much bias as the benchmarks show.

        This assumes that each outcome is about as biased, in standard deviations, as the benchmarks
        are. It counts differences of wording or mode as bias too.

        Returns
        -------
        DataFrame
            The `dr2` rows of `tidy`, in its columns. `std_error`, `conf_low`, `conf_high` and `df`
            include the allowance for bias. `attrs["assumption"]` states what that assumes.

        Raises
        ------
        OptionError
            With fewer than three benchmarks, and for quantiles and regression coefficients.

        Notes
        -----
        A benchmark's relative squared bias is its squared error, less its sampling variance, over
        the variance of its answers. Twice the mean of these, times the variance of an outcome's
        answers, is added to the variance of that outcome's estimate. A benchmark that is far less
        precise than the others counts for less in the mean.

        References
        ----------
        The method is this package's own. The manual's page on methods defines it, and its page on
        coverage measures it.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> data = sd.datasets.synthetic_questionnaire(harmonised=True)
        >>> design = sd.Design(data.survey, "weight", "stratum", "area")
        >>> fit = sd.estimate(
        ...     "will_vote ~ age + sex + education", data.panel, design,
        ...     benchmarks=["drives", "passport", "volunteered"], learner="glm",
        ... )
        >>> bool(fit.widened()["std_error"].item() >= fit.std_error)
        True
        """
        return widened_table(self._record)

    def _headline(self, column: str) -> float:
        record = self._record
        if (count := len(record.entries)) > 1:
            parts = "outcomes, domains and terms" if record.has_terms else "outcomes and domains"
            raise OptionError(
                f"This fit has {count} {parts}, so there is no single estimate. "
                f"Use {method('tidy')}."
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

    def _blocks_of(self, estimator: str) -> Callable[[Ints], Covariances]:
        """A function that gives one estimator's covariances among some entries."""
        self._require_estimator(estimator)
        return lambda entries: self._covariances([estimator], entries)[estimator]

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


def _stored_block(record: Record, estimator: str, entries: Ints) -> Covariances:
    for block in record.covariances.get(estimator, ()):
        if np.isin(entries, block.entries).all():
            return block.among(entries)
    raise StorageError(
        "A stored result this large keeps only dr2's covariances within each outcome. For the "
        "others, run the analysis again with the data, the same settings and the seed."
    )
