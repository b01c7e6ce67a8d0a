"""The panel with its replicate weights, as columns or as R's `svrepdesign`, and their settings."""

import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats
from pysurvdml._base.atomic import replacing
from pysurvdml._base.checks import require_choice, require_count
from pysurvdml._base.errors import OptionError, warn
from pysurvdml._base.linear import effective_size
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import Remarks, counted, listing
from pysurvdml._base.wording import Code, estimator, method, option
from pysurvdml._bridge.frames import frame_to_r
from pysurvdml._bridge.session import call, require
from pysurvdml._columns.frames import as_frames
from pysurvdml._estimators.inference import Table, satterthwaite
from pysurvdml._estimators.tabulation import by_imputed_copy
from pysurvdml._postestimation.final_weights import column_names, weight_name, with_columns
from pysurvdml._postestimation.fits import Fits, SeparateFits
from pysurvdml._postestimation.matched_weights import Matched, match_estimates
from pysurvdml._postestimation.record import Record
from pysurvdml._postestimation.replicate_weights import USUAL_FAY, replicate

Match = str | Iterable[str] | None
_COSTLY = 0.9  # Matching is costly if it leaves less than this share of the effective size.


@dataclass(frozen=True)
class _Replicated:
    weights: list[Floats]  # For each imputed copy: input rows by the weight and its replicates.
    fay: float
    df: int
    unmatched: list[str]


def augmented_with_replicates(
    record: Record, fits: Fits, count: int, match: Match, name: str | None
) -> Any:
    """What `Result.augment` returns when it is asked for replicates."""
    count, taken = require_count("replicates", count, 2), column_names(fits.data)
    names = _names(weight_name(fits.data, name), count)
    if clashes := [one for one in names if one in taken]:
        raise OptionError(
            f"The data already have {listing(clashes)}. Give the weights another "
            f"{option('name', of='augment')}."
        )
    found = _replicated(record, fits, count, match, "augment")
    table, settings = _table(fits, fits.data, found, names)
    if isinstance(table, pd.DataFrame):
        table.attrs["replicates"] = settings
    if settings["imputation"]:
        warn(
            f"The result stacks {len(found.weights)} imputed copies, which the column "
            f"{settings['imputation']!r} numbers. Analyse each by itself, and pool the results by "
            "Rubin's rules.",
            stacklevel=3,
        )
    if found.fay != USUAL_FAY or not isinstance(table, pd.DataFrame):
        warn(
            f"Declare these weights as Fay's replicates with the coefficient {found.fay}, centred "
            f"on the full sample's estimate, with {found.df} degrees of freedom. In Stata: "
            f"{settings['stata']}",
            stacklevel=3,
        )
    return table


def survey_design(
    record: Record, fits: Fits, count: int, match: Match, path: str | os.PathLike[str] | None
) -> Any:
    """What `Result.to_survey` returns."""
    count = require_count("replicates", count, 2)
    if not (path is None or isinstance(path, str | os.PathLike)):
        raise OptionError(
            f"{option('path', of='to_survey')} must name a file, not {path!r}. The number of "
            f"replicates is {option('replicates', of='to_survey')}."
        )
    require("survey")
    found = _replicated(record, fits, count, match, "to_survey")
    (data,) = as_frames(fits.data, "data")
    names = _names(_unused("weight", data.columns), count)
    table, settings = _table(fits, data, found, names)
    design = call("adjusted_design_for_python", frame_to_r(table), settings)
    if path is not None:
        with replacing(path) as scratch:
            call("write_rds", design, str(scratch.absolute()))
    return design.for_user()


def _replicated(record: Record, fits: Fits, count: int, match: Match, of: str) -> _Replicated:
    if isinstance(fits, SeparateFits):
        raise OptionError(
            f"{method(of)} cannot give replicate weights for a fit with {option('separately')}, "
            "since they would not show the error that the samples share. Fit one sample's rows "
            "alone: with the same seed, its estimates are the same."
        )
    remarks = Remarks()
    outcomes = _chosen_outcomes(record, match, of, remarks)
    copies = [
        match_estimates(fits, copy, table, outcomes)
        for copy, table in enumerate(record.tables["dr2"])
    ]
    in_use, fay = replicate(copies, fits.method, count, record.settings["seed"], of)
    weights = [np.full((len(fits.data), 1 + count), np.nan, order="F") for _ in copies]
    for on_all_rows, copy, values in zip(weights, copies, in_use, strict=True):
        on_all_rows[copy.run.split.samples.rows_b] = values
    unmatched = _check_matches(record, copies, of, remarks)
    _check_cost(copies, of, remarks)
    _check_subset(fits, remarks)
    for message in remarks.warnings:
        warn(message, stacklevel=4)
    return _Replicated(weights, fay, _degrees_of_freedom(record, fits, count), unmatched)


def _chosen_outcomes(record: Record, match: Match, of: str, remarks: Remarks) -> list[int]:
    if match is None and record.estimand == "mean":
        return list(range(len(record.outcomes)))
    if match is None:
        remarks.warn(
            f"These weights match the covariates alone, so a weighted {record.estimand} will "
            "differ a little from this fit's.",
            f"To accept that, give {option('match', Code('[]'), of=of)}.",
            topic=Topic.WEIGHTS,
        )
        return []
    names = list(match) if isinstance(match, Iterable) and not isinstance(match, str) else [match]
    if names and record.estimand != "mean":
        raise OptionError(
            f"{option('match', of=of)} applies to the means and shares of {method('estimate')}, "
            f"so a {record.estimand} cannot honour it."
        )
    for name in names:
        require_choice("match", name, record.outcomes)
    return [record.outcomes.index(name) for name in dict.fromkeys(names)]


def _check_matches(
    record: Record, copies: Sequence[Matched], of: str, remarks: Remarks
) -> list[str]:
    """The estimates that were to be matched and are not, the furthest first."""
    distances: dict[int, float] = {}  # In standard errors; 0 where there is none.
    for copy in copies:
        for target in copy.wanted:
            if difference := abs(target.difference(copy.shares)):
                distance = difference / target.std_error if target.std_error > 0 else 0.0
                distances[target.entry] = max(distance, distances.get(target.entry, 0))
    entries = sorted(distances, key=lambda entry: -distances[entry])
    labels = [_label(record, entry) for entry in entries]
    if labels:
        most = distances[entries[0]]
        extent = f" The weighted means differ by up to {most:.2g} standard errors." if most else ""
        remarks.warn(
            f"The weights cannot give {estimator('dr2')} for {counted(len(labels), 'estimate')}: "
            f"{listing(labels)}. That happens where an answer is very rare in a domain, or where "
            f"the other estimates determine it.{extent}",
            f"Quote the fit's own figures for these. {option('match', of=of)} chooses the outcomes "
            "to match, and those named first take precedence.",
            topic=Topic.WEIGHTS,
        )
    return labels


def _label(record: Record, entry: int) -> str:
    outcome, domain, term = record.labels[entry]
    label = f"{outcome}: {term}" if term else outcome
    return f"{label} in {domain}" if len(record.domains) > 1 else label


def _check_cost(copies: Sequence[Matched], of: str, remarks: Remarks) -> None:
    before = np.mean([effective_size(copy.raked) for copy in copies])
    after = np.mean([effective_size(copy.shares) for copy in copies])
    if after < _COSTLY * before:
        remarks.warn(
            f"Matching the fit's estimates took the weights' effective size from {before:,.0f} to "
            f"{after:,.0f}, which costs precision for other variables.",
            f"Name the outcomes that matter most in {option('match', of=of)}.",
            topic=Topic.PRECISION,
        )


def _check_subset(fits: Fits, remarks: Remarks) -> None:
    samples = fits.samples
    if samples.options.subset and not samples.in_subset_b.all():
        remarks.warn(
            f"The reference cannot identify {option('subset', samples.options.subset)}, so rows "
            "outside it have weights too.",
            "Take the same subset in your analysis to get the fit's estimates.",
            topic=Topic.DOMAINS,
        )


def _degrees_of_freedom(record: Record, fits: Fits, count: int) -> int:
    """Satterthwaite's for the whole samples, at the fit's median mix of V_A and V_B."""
    table, samples = Table.mean_of(record.tables["dr2"]), fits.samples
    design = samples.adjusted_variance.within(np.flatnonzero(samples.design_domain >= 0))
    df_a = np.inf if samples.layout.census else design.df or np.inf
    df_b = record.facts.panel_df or np.inf
    known = table.reference + table.nonprob > 0
    each = satterthwaite(table.reference[known], table.nonprob[known], df_a, df_b)
    df = np.median(np.minimum(each, count)) if known.any() else min(df_a, df_b)
    return max(int(min(df + 1e-6, count - 1)), 1)


def _names(name: str, count: int) -> list[str]:
    return [name, *(f"{name}_rep{r}" for r in range(1, count + 1))]


def _unused(name: str, taken: Iterable[str]) -> str:
    """A name with which no column begins."""
    while any(column.startswith(name) for column in taken):
        name = f"adjusted_{name}"
    return name


def _table(
    fits: Fits, data: Any, found: _Replicated, names: list[str]
) -> tuple[Any, dict[str, Any]]:
    """The data with the weights as columns, and their settings. Imputed copies are stacked."""
    if len(found.weights) == 1 and isinstance(fits.samples.options.missing, str):
        return with_columns(data, names, found.weights[0]), _settings(found, names, None)
    panels = [repeats[0].split.samples.panel for repeats in by_imputed_copy(fits.runs)]
    copies = [with_columns(one, names, w) for one, w in zip(panels, found.weights, strict=True)]
    if len(copies) == 1:
        return copies[0], _settings(found, names, None)
    stacked = pd.concat(copies, ignore_index=True)
    imputation = _unused("imputation", stacked.columns)
    stacked.insert(0, imputation, np.repeat(np.arange(1, len(copies) + 1), len(fits.data)))
    return stacked, _settings(found, names, imputation)


def _settings(found: _Replicated, names: list[str], imputation: str | None) -> dict[str, Any]:
    """The numbers that any program needs, and then each program's own way to take them."""
    weight, *replicates = names
    first, last, fay, df = replicates[0], replicates[-1], found.fay, found.df
    scale = 1 / (len(replicates) * (1 - fay) ** 2)
    quoted, stem = json.dumps(weight), json.dumps(first.removesuffix("1"))
    return {
        "weight": weight,
        "columns": replicates,
        "imputation": imputation,
        "fay": fay,
        "scale": scale,
        "df": df,
        "unmatched": found.unmatched,
        "stata": f"svyset [pweight={weight}], vce(brr) brrweight({first}-{last}) fay({fay}) mse "
        f"dof({df})",
        "spss": "SPSS has no procedure for replicate weights. Run the analysis under WEIGHT BY "
        f"{weight}, and again under each of {first} TO {last}. The variance is {scale:.10g} times "
        f"the sum of the squared differences from the first run, with {df} degrees of freedom.",
        "r": f"data <- data[!is.na(data[[{quoted}]]), ]; design <- survey::svrepdesign("
        f"data = data, weights = data[[{quoted}]], repweights = data[paste0({stem}, "
        f'1:{len(replicates)})], type = "Fay", rho = {fay}, mse = TRUE); design$degf <- {df}',
        "python": f"variance = {scale!r} * sum((statistic(data[{stem} + str(r)]) - "
        f"statistic(data[{quoted}])) ** 2 for r in range(1, {len(replicates) + 1}))",
    }
