"""The entry points."""

import inspect
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, Literal

import pandas as pd

from pysurvdml._base.checks import require_choice, require_count
from pysurvdml._base.errors import DataError, DesignError, warn
from pysurvdml._base.notes import NONPROB
from pysurvdml._base.seeds import fresh_seed
from pysurvdml._base.wording import option
from pysurvdml._columns.frames import as_frames
from pysurvdml._crossfit.method import choose_method
from pysurvdml._crossfit.settings import CrossFit
from pysurvdml._crossfit.work import working
from pysurvdml._designs.design import Design
from pysurvdml._pipeline import Pipeline
from pysurvdml._preparation.options import FAMILIES, LISTS, Imputer, Options
from pysurvdml._preparation.references import reference_of
from pysurvdml._preparation.steps import Inputs
from pysurvdml._result import Result

Designs = Design | Sequence[Design] | Mapping[Any, Design | Sequence[Design]]

_FAMILY_NAMES = {family: family for family in FAMILIES} | {
    "linear": "gaussian", "logistic": "binomial", "quasibinomial": "binomial",
    "quasipoisson": "poisson",
}  # fmt: skip
_METHOD = (
    "learner", "outcome_learner", "selection_learner", "folds", "selection", "selection_form",
    "selection_floor",
)  # fmt: skip
_WORK = ("n_jobs", "executor", "progress", "checkpoint")


def estimate(
    formula: str,
    data: Any,
    design: Designs,
    *,
    selection: str | None = None,
    learner: Any = "auto",
    outcome_learner: Any = None,
    selection_learner: Any = None,
    folds: int | CrossFit | None = None,
    cluster: str | None = None,
    subset: str | None = None,
    by: str | Sequence[str] | None = None,
    banner: str | Sequence[str] | None = None,
    separately: str | None = None,
    population_size: float | None = None,
    domain_size: float | Mapping[Any, float] | None = None,
    weight_scale: Literal["auto", "population", "relative"] = "auto",
    missing: Literal["raise", "drop", "category"] | Imputer = "raise",
    missing_outcomes: Literal["auto", "exclude"] = "auto",
    data_weights: str | None = None,
    data_groups: str | None = None,
    benchmarks: str | Sequence[str] | None = None,
    family: Literal["auto", "gaussian", "binomial", "poisson"] = "auto",
    fluctuation: Literal["auto", "linear", "logistic"] = "auto",
    selection_form: Literal["odds", "approximate"] = "odds",
    selection_floor: float | None = None,
    variance: Literal["auto", "survey", "textbook", "leverage"] = "auto",
    interval: Literal["t", "normal", "small_sample"] = "t",
    level: float = 0.95,
    max_columns: int = 1000,
    seed: int | None = None,
    n_jobs: int | None = 1,
    executor: Any = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Estimate population means and shares from a nonprobability sample and a reference.

    Parameters
    ----------
    formula
        As in R, such as `"y1 + y2 ~ age + I(age^2) + factor(region)"`. A categorical outcome gets a
        share for each level, and `cbind(name = expression)` names an outcome.
    data
        The nonprobability sample: a pandas, Polars, Arrow or R data frame, or imputed copies of
        one (a list or a `mids`).
    design
        The reference: a survey, a list of imputed copies of one, census cells or margins. With
        `separately`, it may be a dict from each level to that sample's own reference.
    selection
        Another right-hand side, for the selection model.
    learner
        "auto", "glm", "kim_haziza", "xgboost", "hal", a learner, or a scikit-learn estimator.
    outcome_learner, selection_learner
        The same, for one of the two models.
    folds
        A number or a `CrossFit`. The default is 5, or 1 where both models are parametric.
    cluster
        The column of `data` that holds the design's cluster id.
    subset
        A condition such as `"sex == 'M' and age < 45"`. The models are fitted within it.
    by
        Columns whose levels each get an estimate, from models fitted on all of them. Those that
        both samples have join the covariates. Here and in `subset`, a column may be one that only
        `data` has.
    banner
        Columns whose levels stand side by side after a total, from one fit of the models. The
        domains are "all", "sex: F", "sex: M" and so on. It cannot be given with `by`.
    separately
        A column of `data` whose levels are each a sample of the whole population, such as waves or
        vendors. Each is adjusted by itself, and stands in the results where a level of `by` would.
        `data_groups` identifies people who recur. `Result.pooled` combines the samples.
    population_size
        The size of the whole population that the design covers. It adds `dr1`, `tmle1`, `ht` and
        `Result.totals`.
    domain_size
        The size of the subset, or a dict with that of each level, for those three estimators.
    weight_scale
        Whether the weights sum to the population, or are only relative. "auto" takes them as
        relative if their mean is under 2, or their sum is under the rows of `data`.
    missing
        What to do about missing values: refuse them, drop their rows, make them a category, or
        impute them with `pysurvdml.r.Mice()`.
    missing_outcomes
        "exclude" estimates each outcome among the people who answer it, so that a missing answer
        to one costs the others no row. "auto" leaves missing outcomes to `missing`.
    data_weights
        The column of `data` with its own base weights, on any scale.
    data_groups
        The column of `data` with the household, site or recruiter through which people joined
        together.
    benchmarks
        Columns that both samples have, whose errors show the bias that the covariates leave. A
        covariate is left out of the models for its own; "covariates" does so for each in turn.
    family
        The outcome's model. "auto" is binomial for an outcome that is binary, or fills over half
        of [0, 1]. "poisson" gives counts a log link.
    fluctuation
        The scale of the TMLE step. "auto" is logistic for a binomial outcome.
    selection_form
        How a classifier's odds become a probability: exactly, or by the approximation for a small
        sampling fraction.
    selection_floor
        The least selection probability, as a share of the average. The default is 0.001, and none
        for a parametric model without cross-fitting.
    variance
        With margins or `data_groups`, "auto" corrects the panel's residuals for leverage, and with
        the default learner it allows for many covariates and a few large weights. "textbook" does
        neither, as `survey::rake` does, and "leverage" corrects any fit's residuals.
        "survey" is "auto", with R's `survey` computing the design variance, as it always does for
        a design from R.
    interval, level
        "t" has Satterthwaite's degrees of freedom, and the logit scale for a proportion. With the
        default learner, any other mean's allows for skewness. "normal" is the estimate plus and
        minus a normal quantile times its standard error. "small_sample" is "t" with Bell and
        McCaffrey's allowance for few or uneven clusters.
    max_columns
        The most columns that a formula may expand to.
    seed
        One seed gives one answer for any `n_jobs`. Without it, one is drawn and reported.
    n_jobs
        The number of processes; -1 uses every core.
    executor
        A Dask `Client` or a `concurrent.futures` executor to run the fits, in place of `n_jobs`.
    progress
        Whether to report progress. By default a long run does: as a bar on a terminal, and
        otherwise as a line now and then.
    checkpoint
        A folder that keeps finished fits, so that the same call resumes after an interruption.

    Returns
    -------
    Result
        Each estimator's estimate, standard error and interval, for each outcome, domain and level.
        `dr2` is the one to report.

    Raises
    ------
    DataError, DesignError, FormulaError, OptionError
        If the input cannot be analysed as it stands. The message names the cause.
    LearnerError
        If a model cannot be fitted; `OverlapError` if the panel lacks a part of the population.

    Warns
    -----
    SurvDMLWarning
        For each reason to doubt an estimate or its interval. `Result.warnings` keeps them.

    See Also
    --------
    quantile, regress, small_areas : Other estimands, with the same options.

    References
    ----------
    Seaman, Nyberg, Copas and Presanis, arXiv:2508.08948.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> pair = sd.simulation.example(seed=1)
    >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
    >>> list(fit.tidy()["estimator"][:3])
    ['dr2', 'tmle2', 'dr2_clw']
    """
    return _analyse(locals())


def quantile(
    formula: str,
    data: Any,
    design: Designs,
    probs: float | Iterable[float] = (0.25, 0.5, 0.75),
    **options: Any,
) -> Result:
    """Estimate population quantiles, with Woodruff's intervals.

    Parameters
    ----------
    formula, data, design, **options
        As in `estimate`.
    probs
        The probabilities, which `tidy()` gives as `term`. A quantile is the least answer at which
        the distribution function reaches its probability, as by `svyquantile`'s default rule.

    Returns
    -------
    Result
        It has a term for each probability. A limit that lies beyond the answers is left empty.

    References
    ----------
    Woodruff, R. S. (1952). Confidence intervals for medians and other position measures. *Journal
    of the American Statistical Association*, 47, 635-646.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> pair = sd.simulation.example(seed=1)
    >>> fit = sd.quantile("age ~ sex + education", pair.panel, pair.design, 0.5, learner="glm")
    >>> list(fit.tidy()["term"].unique())
    ['0.5']
    """
    several = isinstance(probs, Iterable) and not isinstance(probs, str)
    chosen = tuple(probs) if several else (probs,)  # type: ignore[arg-type]
    return _analyse(
        _bound(formula, data, design, options) | {"estimand": "quantile", "probs": chosen}
    )


def regress(
    model: str,
    data: Any,
    design: Designs,
    covariates: str | None = None,
    family: Literal["gaussian", "binomial", "poisson"] = "gaussian",
    **options: Any,
) -> Result:
    """Estimate the coefficients that `svyglm` would give for a census of the population.

    Parameters
    ----------
    model
        As in R, such as `"log(wage) ~ education + sex"`. Its regressors may be ones that only
        `data` has. The model need not be true.
    data, design, **options
        As in `estimate`.
    covariates
        The right-hand side that selection is adjusted for. The regressors that both samples have
        join it, and so do their interactions and transformations where the data allow.
    family
        Linear, logistic or log-linear regression.

    Returns
    -------
    Result
        It has a term for each coefficient, under R's name for it. A coefficient that the answers do
        not identify is left empty, and a warning names it. If no respondent has a factor's first
        level, the next is the baseline.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> pair = sd.simulation.example(seed=1)
    >>> fit = sd.regress(
    ...     "smokes ~ sex", pair.panel, pair.design, "age + education", "binomial", learner="glm"
    ... )
    >>> list(fit.tidy()["term"].unique())
    ['(Intercept)', 'sexmale']
    """
    require_choice("family", family, _FAMILY_NAMES)
    own = {"estimand": "regression", "covariates": covariates, "family": _FAMILY_NAMES[family]}
    return _analyse(_bound(model, data, design, options) | own)


def _bound(formula: str, data: Any, design: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The arguments as `estimate` would have them, with its defaults."""
    bound = inspect.signature(estimate).bind(formula, data, design, **options)
    bound.apply_defaults()
    return bound.arguments


def _analyse(arguments: dict[str, Any]) -> Result:
    def picked(names: Iterable[str]) -> dict[str, Any]:
        return {name: arguments[name] for name in names if name in arguments}

    given = picked(one.name for one in fields(Options))
    given |= {name: _several(given[name]) for name in LISTS}
    if isinstance(given["domain_size"], pd.Series):
        given["domain_size"] = given["domain_size"].to_dict()
    options = Options(**given)
    design, data = arguments["design"], arguments["data"]
    by_level = _pair_by_level(design, data, options) if isinstance(design, Mapping) else {}
    inputs = next(iter(by_level.values())) if by_level else pair_copies(design, data)
    method = choose_method(**picked(_METHOD), totals_only=not inputs[0][0].has_rows)
    with working(**picked(_WORK)) as work:
        seed = arguments["seed"]
        if seed is None:
            seed = fresh_seed() if work.seed is None else work.seed
        if isinstance(options.missing, Imputer):
            options.missing._check()
        pipeline = Pipeline(inputs, method, require_count("seed", seed, 0), work, by_level)
        record, fits = pipeline.analyse(options)
    for message in record.warnings:
        warn(message, stacklevel=3)
    return Result(record, replace(fits, data=_own_frame(data, inputs[0][1])))


def _several(names: Any) -> tuple[Any, ...]:
    return (
        ()
        if names is None
        else tuple(names)
        if isinstance(names, list | tuple | pd.Index)
        else (names,)
    )


def _own_frame(data: Any, converted: pd.DataFrame) -> Any:
    """The user's table, safe from later changes to it, where a column can be added to its kind."""
    data = data[0] if isinstance(data, list | tuple) else data
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    return data if hasattr(data, "append_column") or hasattr(data, "hstack") else converted


def _pair_by_level(designs: Mapping[Any, Any], data: Any, options: Options) -> dict[Any, Inputs]:
    """Each sample's own reference, beside all the data."""
    if options.separately is None or not designs:
        raise DesignError(
            "design must be a pysurvdml.Design. It may be a dict only with "
            f"{option('separately')}, and then holds a Design for each level of that column."
        )
    panels = as_frames(data, NONPROB)
    by_level = {level: pair_copies(design, panels) for level, design in designs.items()}
    if len({inputs[0][0].has_rows for inputs in by_level.values()}) > 1:
        raise DesignError(
            "Some of the references are margins and some are not, so the samples would be adjusted "
            "by different methods. Give margins for all of them, or for none."
        )
    if len({len(inputs) for inputs in by_level.values()} - {1}) > 1:
        raise DataError("The references that are imputed must have the same number of copies.")
    return by_level


def pair_copies(design: Any, data: Any) -> Inputs:
    """Match the samples' imputed copies one to one. A single copy serves all of the other's."""
    designs = design if isinstance(design, list | tuple) and design else [design]
    for one in designs:
        if not isinstance(one, Design):
            raise DesignError(
                f"design must be a pysurvdml.Design, not {type(one).__name__}. Build one with "
                "Design(survey, weights=...), or from an R design with Design.from_r()."
            )
    references = [reference_of(one, frame) for one in designs for frame in one._frames]
    panels = as_frames(data, NONPROB)
    if len({len(one.frame) for one in references}) > 1:
        raise DataError("Imputed copies of the reference sample must have the same rows.")
    count = max(len(references), len(panels))
    if {len(references), len(panels)} - {1, count}:
        raise DataError(
            f"There are {len(references)} imputed copies of the design but {len(panels)} of the "
            "data. Give as many of each, or one complete copy of either."
        )
    return [(references[i % len(references)], panels[i % len(panels)]) for i in range(count)]
