"""The methods of `Result` that show its models and weights. Most need the respondents' rows."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from pysurvdml._base.checks import require_choice
from pysurvdml._base.errors import OptionError, StorageError, warn
from pysurvdml._base.wording import method, option
from pysurvdml._postestimation.balance import balance_table
from pysurvdml._postestimation.candidates import candidate_table
from pysurvdml._postestimation.diagnostics import diagnose
from pysurvdml._postestimation.final_weights import augmented
from pysurvdml._postestimation.fits import SAMPLE_COLUMN, Fits
from pysurvdml._postestimation.replicate_design import augmented_with_replicates, survey_design
from pysurvdml._postestimation.result_estimates import ResultEstimates
from pysurvdml._postestimation.row_tables import prediction_table, pseudo_weights
from pysurvdml._postestimation.sensitivity import sensitivity_table
from pysurvdml._running.jobs import single_thread

_ENSEMBLE_COLUMNS = [
    "nuisance", "outcome", "imputation", "repeat", "fold", "learner", "weight", "risk",
]  # fmt: skip


class ResultChecks(ResultEstimates):
    def predictions(self) -> pd.DataFrame:
        """Both models' predictions for each row in use. With cross-fitting they are out of fold.

        Returns
        -------
        DataFrame
            One row for each row in use, outcome, term, subgroup, repeat and imputed copy. Positions
            and counts start at 0.

            - `sample`, `row`: "reference" or "nonprob", and the position in that input.
            - `outcome`, `repeat`, `imputation`, `fold`: a row that was sampled with certainty is in
              the fold -1.
            - `m`: the outcome model's prediction.
            - `pi`: the probability of being in the nonprobability sample.
            - `bounded`: whether `pi` was raised to its floor or lowered to 1.
            - `group`: the subgroup, where only the nonprobability sample shows the domains.
            - `membership`: there, and for routed questions, the probability of being in the
              subgroup and of answering.
            - `term`: as in `tidy`, in fits that have terms.

        Raises
        ------
        StorageError
            For a result from `from_json`, which holds no respondent's row.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
        >>> fit.predictions()["sample"].value_counts().to_dict()
        {'nonprob': 3030, 'reference': 1500}
        """
        return prediction_table(self._fits)

    def weights(self, outcome: str | None = None) -> pd.Series:
        """The inverse selection probability, 1/pi, of each nonprobability row in use.

        `augment` gives weights that are ready for use, in your own frame.

        Parameters
        ----------
        outcome : str, optional
            Needed only where "kim_haziza" fitted several outcomes, since each then has a selection
            model of its own.

        Returns
        -------
        Series
            The mean over repeats and imputed copies, including any base weight. Its index is the
            row's position in the input.

        Raises
        ------
        StorageError
            For a result from `from_json`, which holds no respondent's row.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
        >>> round(float(fit.weights().sum()), -4)  # About the size of the population.
        200000.0
        """
        data = self._fits.data
        if isinstance(data, pd.DataFrame) and not data.index.equals(pd.RangeIndex(len(data))):
            warn(
                "These weights are indexed by position, and the data's index is not, so assigning "
                f"them to a column would misalign them. Use {method('augment')}, or "
                "data.iloc[weights.index].",
                stacklevel=2,
            )
        return pseudo_weights(self._fits, self._selection_model(outcome))

    def augment(
        self,
        trim: float | None = None,
        *,
        name: str | None = None,
        replicates: int | None = None,
        match: str | Iterable[str] | None = None,
    ) -> Any:
        """The nonprobability sample as you gave it, with one weight for all outcomes.

        The weights are 1/pi, raked until they have the reference's total of every term in the
        formula. Their plain weighted mean is near `dr2`, but lacks its correction by the outcome
        model, and a standard error that takes them as fixed is wrong. With `replicates`, you get
        the weights of `to_survey` instead, which mend both faults. That needs no R.

        Parameters
        ----------
        trim : float, optional
            The greatest weight: a multiple of the mean such as 5, or a quantile such as 0.99. The
            other weights make up for it where they can. A warning says what that cost, and so does
            `attrs["trimming"]` of a pandas frame.
        name : str, optional
            The new column's name. It is "weight", or "adjusted_weight" if the data has that.
        replicates : int, optional
            The number of replicate weights to add, such as 200. They cannot be trimmed.
        match : str or list of str, optional
            With `replicates`, the outcomes whose weighted means are to be `dr2`, as in `to_survey`.

        Returns
        -------
        DataFrame
            A copy of the data, of the same kind (pandas, polars or Arrow), with one more column.
            The weights are positive, and missing for a row that is not in use.

            Replicate weights follow it, as "weight_rep1", "weight_rep2" and so on. A pandas frame
            has their settings in `attrs["replicates"]`, and for other kinds a warning gives them.

            - `weight`, `columns`: the names of the weight and of its replicates.
            - `fay`, `scale`, `df`: Fay's coefficient, which is usually 0.5; the multiplier of the
              sum of squares about the full sample's estimate; and the degrees of freedom.
            - `stata`, `spss`, `r`, `python`: how to declare or use them in each.
            - `unmatched`: the estimates for which the weights could not give `dr2`.
            - `imputation`: the column that numbers any imputed copies from 1, or else None. The
              copies are stacked in one pandas frame, each with its own weights.

        Raises
        ------
        StorageError
            For a result from `from_json`, which holds no respondent's row.

        References
        ----------
        Deville JC, Särndal CE (1992). Calibration estimators in survey sampling. Journal of the
        American Statistical Association 87, 376-382.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
        >>> list(fit.augment())
        ['age', 'sex', 'education', 'region', 'smokes', 'weight']
        >>> fit.augment(replicates=50).attrs["replicates"]["stata"]
        'svyset [pweight=weight], vce(brr) brrweight(weight_rep1-weight_rep50) fay(0.5) mse dof(49)'
        """
        if replicates is None and match is not None:
            raise OptionError(
                f"{option('match', of='augment')} needs {option('replicates', of='augment')}."
            )
        if replicates is not None and trim is not None:
            raise OptionError(
                f"{option('trim', of='augment')} cannot be honoured with "
                f"{option('replicates', of='augment')}, since the replicates would not show the "
                "bias that trimming brings. Leave one of them out."
            )
        with single_thread():
            if replicates is None:
                return augmented(self._fits, trim, name)
            return augmented_with_replicates(self._record, self._fits, replicates, match, name)

    def to_survey(
        self,
        path: str | os.PathLike[str] | None = None,
        replicates: int = 200,
        *,
        match: str | Iterable[str] | None = None,
    ) -> Any:
        """The nonprobability sample as a design for R's `survey`. This needs R.

        `svymean` on it gives `dr2` and its standard error for the fit's outcomes. Its replicate
        weights carry the sampling error of both samples into any other analysis, such as `svyglm`,
        `svyolr` or `svychisq`. The fit's seed fixes them.

        Parameters
        ----------
        path : str or path, optional
            A file in which to save the design as well, for `readRDS`.
        replicates : int, default 200
            The number of replicate weights. With 200, their own noise in a standard error is
            about 5%.
        match : str or list of str, optional
            The outcomes whose weighted means are to be `dr2`, in every domain. The default is all
            of them, and an empty list is none. A warning says where that is impossible, or costs
            much precision. Outcomes that come first take precedence.

        Returns
        -------
        rpy2 object
            An `svyrep.design` with every column of the data, on the rows in use. With imputed
            copies it is an `svyimputationList` of them, for `mitools::MIcombine`.

        Raises
        ------
        OverlapError
            If no positive weights give the panel the reference's totals of the covariates.
        StorageError
            For a result from `from_json`, which holds no respondent's row.

        References
        ----------
        Deville JC, Särndal CE (1992). Calibration estimators in survey sampling. Journal of the
        American Statistical Association 87, 376-382. The replicates are this package's own, and
        the manual's page on replicate weights describes them.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
        >>> list(fit.to_survey(replicates=50).rclass)
        ['svyrep.design']
        """
        with single_thread():
            return survey_design(self._record, self._fits, replicates, match, path)

    def ensemble(self) -> pd.DataFrame:
        """Each ensemble member's weight and cross-validated risk, in each fold.

        Returns
        -------
        DataFrame
            It has no rows where no learner is an ensemble.

            - `nuisance`: "outcome" or "selection", the model that was fitted.
            - `outcome`: missing for a selection model that serves all outcomes.
            - `imputation`, `repeat`, `fold`: which fit it was, counted from 0.
            - `learner`, `weight`: the member's name, and its weight in the ensemble.
            - `risk`: its mean loss on the ensemble's inner folds.
            - `term`: as in `tidy`, in fits that have terms.

        References
        ----------
        van der Laan MJ, Polley EC, Hubbard AE (2007). Super learner. Statistical Applications in
        Genetics and Molecular Biology 6, article 25.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> stack = sd.learners.Stack([("first", "glm"), ("second", "glm")], folds=2)
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner=stack, folds=2, seed=1)
        >>> sorted(set(fit.ensemble()["learner"]))
        ['first', 'second']
        """
        columns = [*_ENSEMBLE_COLUMNS, "term"] if self._record.has_terms else _ENSEMBLE_COLUMNS
        if self._record.facts.samples:
            columns = [*columns, SAMPLE_COLUMN]
        members = [{"term": ""} | member for member in self._record.ensemble]
        return pd.DataFrame(members, columns=columns)

    def balance(self, outcome: str | None = None) -> pd.DataFrame:
        """How closely the nonprobability sample matches the reference on each covariate.

        Parameters
        ----------
        outcome : str, optional
            Needed only where "kim_haziza" fitted several outcomes, since each then has a selection
            model of its own.

        Returns
        -------
        DataFrame
            One row for each numeric covariate's mean, and for each level's share.

            - `covariate`, `level`: the level is "" for a mean.
            - `unadjusted`, `adjusted`: the nonprobability sample as it is, and weighted by 1/pi.
            - `reference`: the reference, with its weights.
            - `std_diff_unadjusted`, `std_diff_adjusted`: their differences from `reference`, in its
              standard deviations. Under 0.1 is usually thought small.
            - `rows_nonprob`, `rows_reference`: the respondents behind the figures.

        Raises
        ------
        StorageError
            For a result from `from_json`, which holds no respondent's row.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
        >>> age = fit.balance().set_index("covariate").loc["age"]
        >>> [round(float(age[name])) for name in ("unadjusted", "adjusted", "reference")]
        [40, 46, 47]
        """
        return balance_table(self._fits, self._selection_model(outcome))

    def candidates(self, columns: str | Sequence[str] | None = None) -> pd.DataFrame:
        """About how `dr2` would change if a shared question joined the covariates.

        Each question is taken by itself, as a main effect, and nothing is fitted again. So the
        shifts of several related questions do not add up. With `banner`, they are the total's.

        Parameters
        ----------
        columns : str or list of str, optional
            The questions. The default is every column of both samples that the fit does not use.

        Returns
        -------
        DataFrame
            One row for each question, outcome, domain and term. The question with the largest shift
            comes first.

            - `covariate`: the question.
            - `outcome`, `domain`, and in fits that have terms, `term`: as in `tidy`.
            - `shift`, `shift_in_std_errors`: how far the estimate would move, in its own units and
              in its present standard errors.
            - `std_error_ratio`: the new standard error over the present one.

        Raises
        ------
        OptionError
            For quantiles and coefficients, with margins as the reference, and with `separately`.
        StorageError
            For a result from `from_json`, which holds no respondent's row.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate("smokes ~ age + sex", pair.panel, pair.design, learner="glm")
        >>> fit.candidates()["covariate"][0]
        'education'
        """
        with single_thread():
            return candidate_table(self._fits, columns)

    def diagnostics(self) -> Mapping[str, pd.DataFrame]:
        """Tables that show how far the fit can be trusted.

        Returns
        -------
        Mapping of str to DataFrame
            Each table has the column `outcome`, which is missing for a selection model that serves
            all outcomes. The last two also have `term`, in fits that have terms.

            - "overlap": for each bin of the selection probability, from `pi_low` to `pi_high`, the
              `unadjusted`, `adjusted` and `reference` shares.
            - "weights": for each `domain`, its `rows`, Kish's `effective_size`, the `size_ratio`
              Nb/Na, and the `mean`, `cv`, `min`, `p05`, `median`, `p95` and `max` of 1/pi.
            - "influence": for each `domain`, the ten rows with the largest `share` of the
              nonprobability sample's variance, with their position (`row`), `weight` and
              `residual`.
            - "concentration": for each `domain`, the `share` of that variance in the top 5, 10,
              20, ... `rows`.
            - "learners": for each `nuisance` model and `learner`, its `role` ("fit", "baseline" or
              "member"), its ensemble `weight`, its `loss`, and where that was `measured`.
            - "folds": for each `domain`, `imputation`, `repeat` and `fold`, the `estimate` and
              `size_ratio` from that fold alone, with its `rows_nonprob`, `rows_reference` and
              `population_share`.
            - "repeats": for each `domain`, `imputation` and `repeat`, `dr2`'s `estimate` and
              `std_error`.

        Raises
        ------
        StorageError
            For a result from `from_json`, which holds no respondent's row.

        References
        ----------
        Kish L (1965). Survey Sampling. New York: Wiley.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
        >>> fit.diagnostics()["weights"]["size_ratio"].round(1).item()
        1.0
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
        amounts : float or iterable of float, optional
            How their mean differs at the same covariates: an odds ratio for a binomial outcome,
            and otherwise a shift in the outcome's units. The default is odds ratios from 1/2 to 2,
            or shifts of up to about half a standard deviation.
        reaches : float, optional
            In place of `amounts`, find the least departure at which the interval holds this value.
            The amount is no difference (1 or 0) if it already does, and NaN if none gets there.
        outcome : str, optional
            One of the outcomes, in place of them all.

        Returns
        -------
        DataFrame
            One row for each outcome, domain, term and amount.

            - `outcome`, `domain`, and in fits that have terms, `term`: as in `tidy`.
            - `scale`, `amount`: "odds_ratio" or "shift", and its size.
            - `estimate`, `std_error`, `conf_low`, `conf_high`, `df`: at that amount.

        Raises
        ------
        OptionError
            For quantiles and regression coefficients.
        StorageError
            For a result from `from_json`, which holds no respondent's row.

        References
        ----------
        The method is this package's own. The manual's page on diagnostics has its formulas.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
        >>> fit.sensitivity(reaches=0.2)["conf_low"].round(6).item()
        0.2
        """
        return sensitivity_table(self._record, self._fits, amounts, reaches, outcome)

    @property
    def _fits(self) -> Fits:
        if self._kept_fits is None:
            raise StorageError(
                "A stored result holds no respondent's row, and this needs them. Run "
                f"{method('estimate')} again with the data, the same settings and the seed."
            )
        return self._kept_fits

    def _selection_model(self, outcome: str | None) -> int:
        outcomes = self._record.outcomes
        if outcome is not None or len(self._fits.selection_models) > 1:
            require_choice("outcome", outcome, outcomes)
        return outcomes.index(outcome) if outcome else 0
