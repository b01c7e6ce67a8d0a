"""The entry point."""

import os
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from pysurvdml._base.checks import require_count
from pysurvdml._base.errors import DataError, DesignError, SurvDMLWarning
from pysurvdml._base.notes import NONPROB, Remarks
from pysurvdml._base.seeds import fresh_seed
from pysurvdml._crossfit.method import choose_method
from pysurvdml._crossfit.settings import CrossFit
from pysurvdml._crossfit.work import working
from pysurvdml._estimation.estimators import scores
from pysurvdml._estimation.variance import make_tables
from pysurvdml._pipeline import fit_nuisances, make_splits
from pysurvdml._result import Result
from pysurvdml._results.analysis import Fits
from pysurvdml._results.health import check_fit, size_ratio
from pysurvdml._results.provenance import describe_settings, versions
from pysurvdml._results.record import Record
from pysurvdml._samples.options import Imputer, Options
from pysurvdml._samples.samples import prepare
from pysurvdml._survey.design import Design
from pysurvdml._tables.frames import as_frames

Inputs = list[tuple[Design, pd.DataFrame, pd.DataFrame]]


def estimate(
    formula: str,
    data: Any,
    design: Design | Sequence[Design],
    *,
    selection: str | None = None,
    learner: Any = "auto",
    outcome_learner: Any = None,
    selection_learner: Any = None,
    folds: int | CrossFit | None = None,
    cluster: str | None = None,
    subset: str | None = None,
    by: str | Sequence[str] | None = None,
    population_size: float | None = None,
    domain_size: float | Mapping[Any, float] | None = None,
    weight_scale: Literal["auto", "population", "relative"] = "auto",
    missing: Literal["raise", "drop", "category"] | Imputer = "raise",
    family: Literal["auto", "gaussian", "binomial"] = "auto",
    fluctuation: Literal["auto", "linear", "logistic"] = "auto",
    selection_form: Literal["odds", "approximate"] = "odds",
    selection_floor: float | None = None,
    variance: Literal["auto", "survey"] = "auto",
    interval: Literal["t", "normal"] = "t",
    level: float = 0.95,
    max_columns: int = 1000,
    seed: int | None = None,
    n_jobs: int | None = 1,
    executor: Any = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Estimate population means from a nonprobability sample and a reference survey.

    Parameters
    ----------
    formula
        As in R, such as `"y1 + y2 ~ age + I(age^2) + factor(region)"`.
    data
        The nonprobability sample: a pandas, Polars, Arrow or R data frame, or imputed copies of
        one (a list or a `mids`).
    design
        The reference survey, or a list of imputed copies of it.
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
        Columns whose levels each get an estimate, from models fitted on all of them.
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
    family
        The outcome's model. "auto" is binomial for an outcome within [0, 1].
    fluctuation
        The scale of the TMLE step. "auto" is logistic for a binomial outcome.
    selection_form
        How a classifier's odds become a probability: exactly, or by the approximation for a small
        sampling fraction.
    selection_floor
        The least selection probability, as a share of the average. The default is 0.001, and none
        for a parametric model without cross-fitting.
    variance
        "survey" has R's `survey` compute the design variance, as it always does for a design
        from R.
    interval, level
        "t" has Satterthwaite's degrees of freedom, and the logit scale for a proportion. "normal"
        is the estimate plus and minus a normal quantile times its error.
    max_columns
        The most columns that a formula may expand to.
    seed
        One seed gives one answer for any `n_jobs`. Without it, one is drawn and reported.
    n_jobs
        The number of processes; -1 uses every core.
    executor
        A Dask `Client` or a `concurrent.futures` executor to run the fits, in place of `n_jobs`.
    progress
        Whether to show a progress bar. By default a long fit shows one on a terminal.
    checkpoint
        A folder that keeps finished fits, so that the same call resumes after an interruption.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> pair = sd.simulation.example(seed=1)
    >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
    >>> list(fit.tidy()["estimator"][:3])
    ['dr2', 'tmle2', 'dr2_clw']
    """
    by_columns: Any = () if by is None else by if isinstance(by, list | tuple) else [by]
    if isinstance(domain_size, pd.Series):
        domain_size = domain_size.to_dict()
    options = Options(
        formula, selection, cluster, subset, tuple(by_columns), population_size, domain_size,
        weight_scale, missing, family, fluctuation, variance, interval, level, max_columns,
    )  # fmt: skip
    method = choose_method(
        learner,
        outcome_learner,
        selection_learner,
        folds,
        selection,
        selection_form,
        selection_floor,
    )
    with working(
        n_jobs=n_jobs, executor=executor, progress=progress, checkpoint=checkpoint
    ) as work:
        if seed is None:
            seed = fresh_seed() if work.seed is None else work.seed
        seed = require_count("seed", seed, 0)
        if isinstance(missing, Imputer):
            missing._check()
        inputs, remarks = _pair_copies(design, data), Remarks()
        settings = describe_settings(options, method, seed)
        work.claim_settings(settings, method)
        copies = prepare(inputs, options, seed, work.run, remarks)
        splits = make_splits(copies, method, seed, remarks)
        work.claim_data(splits)
        runs = fit_nuisances(splits, method, seed, work.run, remarks)
        tables = make_tables(runs, method, partial(scores, remarks=remarks))
        check_fit(runs, tables["dr2"][0], method, remarks)

    fits, samples = Fits(method, runs), splits[0].samples
    record = Record(
        outcomes=[outcome.name for outcome in samples.outcomes],
        domains=list(samples.domains.labels),
        proportion=[outcome.proportion for outcome in samples.outcomes],
        tables=tables,
        design_df=samples.variance.df,
        settings=settings,
        facts=_facts(inputs, fits),
        notes=remarks.notes,
        warnings=remarks.warnings,
        ensemble=[member for run in runs for member in run.members],
        versions=versions(),
    )
    for text in remarks.warnings:
        warnings.warn(text, SurvDMLWarning, stacklevel=2)
    return Result(record, fits)


def _pair_copies(design: Any, data: Any) -> Inputs:
    """Match the samples' imputed copies one to one. A single copy serves all of the other's."""
    designs = design if isinstance(design, list | tuple) and design else [design]
    for one in designs:
        if not isinstance(one, Design):
            raise DesignError(
                f"design must be a pysurvdml.Design, not {type(one).__name__}. Build one with "
                "Design(survey, weights=...), or from an R design with Design.from_r()."
            )
    references = [(one, frame) for one in designs for frame in one._frames]
    panels = as_frames(data, NONPROB)
    if len({len(frame) for _, frame in references}) > 1:
        raise DataError("Imputed copies of the reference sample must have the same rows.")
    count = max(len(references), len(panels))
    if {len(references), len(panels)} - {1, count}:
        raise DataError(
            f"There are {len(references)} imputed copies of the design but {len(panels)} of the "
            "data. Give as many of each, or one complete copy of either."
        )
    return [(*references[i % len(references)], panels[i % len(panels)]) for i in range(count)]


def _facts(inputs: Inputs, fits: Fits) -> dict[str, Any]:
    design, reference, nonprob = inputs[0]
    split = fits.runs[0].split
    samples, scale = split.samples, split.samples.scale
    domains = (samples.design_domain[samples.rows_a], samples.domain_b)
    domain_rows = [np.bincount(codes, minlength=len(samples.domains.labels)) for codes in domains]
    return {
        "design": design._describe(),
        "variance": samples.variance.description,
        "reference_rows": len(reference),
        "reference_rows_used": samples.n_a,
        "nonprob_rows": len(nonprob),
        "nonprob_rows_used": samples.n_b,
        "domain_rows": np.transpose(domain_rows).tolist(),
        "weight_scale": "relative"
        if scale.unbounded
        else "rescaled"
        if scale.rescaled
        else "population",
        "binomial": [outcome.binomial for outcome in samples.outcomes],
        "learners": fits.method.labels,
        "fold_rules": list(split.folds.rules),
        "imputations": fits.runs[-1].split.imputation + 1,
        "size_ratio": size_ratio(fits.runs),
    }
