"""The steps from a national fit to the record of its areas."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._base.errors import DataError
from pysurvdml._base.labels import id_codes
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import NONPROB, REFERENCE, Remarks, counted, listing
from pysurvdml._base.wording import estimator, method, option
from pysurvdml._estimators.domain_fit import domain_fits
from pysurvdml._estimators.inference import infer
from pysurvdml._estimators.tabulation import by_imputed_copy
from pysurvdml._formulas.tokens import quote
from pysurvdml._postestimation.fits import Fits
from pysurvdml._postestimation.withholding import LEAST_ROWS
from pysurvdml._preparation.missing import find_gaps
from pysurvdml._preparation.options import Imputer
from pysurvdml._preparation.stacked import stack
from pysurvdml._result import Result
from pysurvdml._small_areas.areas import Areas
from pysurvdml._small_areas.direct import Direct, summarise
from pysurvdml._small_areas.model import Predictors, add_up, fit_level
from pysurvdml._small_areas.record import DIRECT, AreaRecord, OutcomeAreas

FEWEST_AREAS = 3  # With respondents. Fewer say nothing of the variance between areas.
_FEW_AREAS = 10
_FALSE_ALARM = 0.01  # The chance that a sound model has some area named as fitting badly.


def in_use(areas: Areas, fits: Fits, name: str, remarks: Remarks) -> Mask:
    """The areas that have people in the reference, once any subset and missing values are out."""
    copies = [run.split.samples for run in fits.runs]
    has_people = []
    for samples in copies:
        if lacking := int((areas.of_reference[samples.rows_a] < 0).sum()):
            raise DataError(
                f"The area {name!r} is missing in {counted(lacking, 'row')} of the {REFERENCE}, so "
                "the areas could not add up to the whole. Give those rows an area of their own, or "
                f"leave them out with {option('subset', f'!is.na({quote(name)})')}."
            )
        has_people.append(np.isin(np.arange(len(areas.codes)), areas.of_reference[samples.rows_a]))
    kept = np.all(has_people, axis=0)
    if len(unsure := np.flatnonzero(np.any(has_people, axis=0) & ~kept)):
        raise DataError(
            f"Only some imputed copies of the {REFERENCE} have anybody in use in "
            f"{listing(areas.labels[one] for one in unsure)}. Merge those areas with others."
        )
    answered = np.concatenate([areas.of_panel[samples.rows_b] for samples in copies])
    if len(empty := np.intersect1d(answered, np.flatnonzero(~kept))):
        raise DataError(
            f"The {NONPROB} has respondents in {listing(areas.labels[one] for one in empty)}, "
            f"where the {REFERENCE} has nobody in use. Merge those areas with others, or remove "
            "their respondents."
        )
    if not kept.all():
        remarks.note(
            f"No estimate is given for {counted(int((~kept).sum()), 'area')} in which the "
            f"{REFERENCE} has nobody in use: "
            f"{listing(areas.labels[one] for one in np.flatnonzero(~kept))}.",
            topic=Topic.DOMAINS,
        )
    return kept


def analyse(
    national: Result, panel: pd.DataFrame, areas: Areas, name: str, predictors: Predictors,
    remarks: Remarks,
) -> AreaRecord:  # fmt: skip
    fits, record = national._kept_fits, national._record
    assert fits is not None
    numbers = infer(record.tables[DIRECT], record.rule)
    outcomes = []
    for index, counted_rows in enumerate(_not_imputed(fits, panel, remarks)):
        place, outcome = record.entries.of(index, 0), record.outcomes[index]
        estimate, std_error = numbers["estimate"][place], numbers["std_error"][place]
        if not np.isfinite(estimate + std_error).all():
            raise DataError(
                f"The national estimate of {outcome} has no standard error, so its areas can have "
                f"none. The notes and warnings of {method('estimate')} say why."
            )
        direct = _direct(fits, index, areas, counted_rows)
        _check_respondents(outcome, direct, remarks)
        outcomes.append(_outcome(fits, index, direct, predictors, estimate, std_error))
        if record.proportion[index] and (estimate.round(10).clip(0, 1) != estimate.round(10)).any():
            remarks.warn(
                f"For {outcome}, the national {estimator(DIRECT)} lies outside [0, 1]. The areas "
                "add up to it only after it is brought within those bounds.",
                topic=Topic.PRECISION,
            )
        _check_fit(outcome, outcomes[-1], areas, remarks)
    return AreaRecord(
        national=national,
        area=name,
        codes=areas.codes,
        predictors=predictors.names,
        groupings=_groupings(areas.data),
        outcomes=outcomes,
        notes=list(dict.fromkeys([*record.notes, *remarks.notes])),
        warnings=list(dict.fromkeys([*record.warnings, *remarks.warnings])),
    )


def _not_imputed(fits: Fits, panel: pd.DataFrame, remarks: Remarks) -> list[Mask]:
    """For each outcome, the panel's rows whose answer can say something about their area."""
    samples = fits.samples
    found = [np.ones(len(panel), dtype=bool) for _ in samples.outcomes]
    if not isinstance(samples.options.missing, Imputer):
        if len(by_imputed_copy(fits.runs)) > 1:
            remarks.note(
                "The data came imputed. If answers were imputed by a model without the area, the "
                "areas look more alike than they are, and their intervals are too narrow.",
                topic=Topic.MISSING,
            )
        return found
    stacked = stack(samples.spec, samples.reference, panel, None, Remarks())
    for expression, rows in zip(samples.spec.outcomes, found, strict=True):
        alone = replace(stacked, spec=replace(samples.spec, outcomes=[expression]))
        for missing in find_gaps(alone, samples.options):
            if missing.role == "answer":
                rows &= ~missing.rows[~stacked.in_reference]
        if not rows.all():
            remarks.note_about(
                expression.label,
                "Imputed answers to {} count in the national estimate, but not in their own area's "
                "correction, since they were imputed without the area.",
                topic=Topic.MISSING,
            )
    return found


def _direct(fits: Fits, outcome: int, areas: Areas, counted_rows: Mask) -> Direct:
    return Direct.pooled(
        [
            [
                summarise(fit, areas.of_reference, areas.of_panel, len(areas.codes), counted_rows)
                for run in repeats
                for fit in domain_fits(run, fits.method, {(outcome, 0)})
            ]
            for repeats in by_imputed_copy(fits.runs)
        ]
    )


def _outcome(
    fits: Fits, index: int, direct: Direct, predictors: Predictors, national: Floats,
    std_error: Floats,
) -> OutcomeAreas:  # fmt: skip
    outcome = fits.samples.outcomes[index]
    answers = outcome.values(outcome.y[outcome.answered])
    deviations = np.where(np.ptp(answers, axis=1) > 0, answers.std(axis=1), 0)
    levels = [
        fit_level(direct, level, predictors, float(sd), outcome.proportion)
        for level, sd in enumerate(deviations)
    ]
    estimate, errors = add_up(levels, direct.population, national, std_error, outcome.proportion)
    return OutcomeAreas(
        population=direct.population,
        respondents=direct.respondents,
        effective_respondents=direct.effective_respondents,
        estimate=estimate,
        synthetic=direct.synthetic.T,
        predicted=np.column_stack([level.predicted for level in levels]),
        borrowed=np.column_stack([level.borrowed for level in levels]),
        residual=np.column_stack([level.residual for level in levels]),
        direct=(direct.synthetic + direct.correction).T,
        direct_reference=direct.synthetic_variance.T,
        direct_nonprob=(direct.correction_variance * direct.variance_ratio).T,
        between_sd=np.array([level.tau for level in levels]),
        errors=errors,
    )


def _check_respondents(outcome: str, direct: Direct, remarks: Remarks) -> None:
    sampled = int(np.count_nonzero(direct.respondents))
    finding = f"Only {counted(sampled, 'area has', 'areas have')} respondents to {outcome}"
    if sampled < FEWEST_AREAS:
        raise DataError(
            f"{finding}, and a model between areas needs at least {FEWEST_AREAS}. For a few large "
            f"areas, use {method('estimate')} with {option('by')}."
        )
    if sampled < _FEW_AREAS:
        remarks.note(
            f"{finding}, so the variance between areas is poorly known, and little is borrowed.",
            topic=Topic.PRECISION,
        )


def fits_badly(found: OutcomeAreas) -> Mask:
    """By area and level. Bonferroni's bound allows for the number of residuals that are judged."""
    judged = (found.respondents >= LEAST_ROWS)[:, None] & ~np.isnan(found.residual)
    bound = ndtri(1 - _FALSE_ALARM / 2 / max(int(judged.sum()), 1))
    return judged & (np.abs(found.residual) > bound)


def _check_fit(outcome: str, found: OutcomeAreas, areas: Areas, remarks: Remarks) -> None:
    distance = np.where(fits_badly(found), np.abs(found.residual), 0).max(axis=1)
    if worst := [areas.labels[one] for one in np.argsort(-distance) if distance[one]]:
        remarks.warn(
            f"For {outcome}, the model between areas fits badly in {listing(worst, 10)}. The "
            "respondents there differ from the prediction by more than chance explains, so the "
            "estimate may be pulled too far towards it.",
            f"{method('diagnostics')} compares them. Add a predictor that sets such areas apart.",
            topic=Topic.MODELS,
        )


def _groupings(data: pd.DataFrame | None) -> dict[str, list[str | None]]:
    found: dict[str, list[str | None]] = {}
    for name, values in () if data is None else data.items():
        try:
            codes, labels = id_codes(values)
        except TypeError:  # Lists, or a map's shapes.
            continue
        if len(labels) < len(codes):
            found[str(name)] = [labels[code] if code >= 0 else None for code in codes]
    return found
