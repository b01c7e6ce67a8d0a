"""`small_areas`: the national fit of `estimate`, and then the model between the areas."""

from typing import Any

import pandas as pd

from pysurvdml._base.errors import DataError, FormulaError, OptionError, warn
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import NONPROB, Remarks, counted
from pysurvdml._base.wording import method, option
from pysurvdml._columns.frames import as_frames, describe_rows
from pysurvdml._designs.design import Design
from pysurvdml._entry_points import estimate, pair_copies
from pysurvdml._formulas.formula import parse_terms, split_formula
from pysurvdml._formulas.tokens import quote, tokenize
from pysurvdml._preparation.specification import columns_of
from pysurvdml._running.jobs import single_thread
from pysurvdml._small_areas.analysis import analyse, in_use
from pysurvdml._small_areas.areas import AREA_DATA, Areas, match_areas
from pysurvdml._small_areas.predictors import read_predictors
from pysurvdml._small_areas.result import SmallAreas

_DIVIDING = ("by", "banner", "separately", "domain_size")


def small_areas(
    formula: str,
    data: Any,
    design: Design | list[Design],
    *,
    area: str,
    area_data: Any = None,
    predictors: str | None = None,
    **options: Any,
) -> SmallAreas:
    """Estimate means and shares in every state, seat or district, however few its respondents.

    The outcome is modelled on the covariates, as by `estimate`, and its predictions are averaged
    over each area's population. The area's own respondents correct that average, and the correction
    is shrunk towards a regression on the area predictors. The areas add up to the national `dr2`.

    Parameters
    ----------
    formula : str
        The outcomes and the people's covariates, as in `estimate`. It must not hold the area.
    data : data frame
        The nonprobability sample, as in `estimate`, with each respondent's area.
    design : Design
        Census cells that are crossed with the area, or a survey that has the area. Margins cannot
        serve.
    area : str
        The column that names the area, in `data`, the reference and `area_data`.
    area_data : data frame, optional
        One row for each area, with the `area` column and predictors such as the last election's
        result or the region.
    predictors : str, optional
        A right-hand side, such as `"last_share + factor(region)"`, that chooses from `area_data`.
        By default all its columns are used, apart from any that gives each area its own label.
    **options
        Those of `estimate`, except `by`, `banner`, `separately` and `domain_size`. A respondent
        whose area is missing is an error under `missing="raise"`, and otherwise counts in the
        national estimate alone.

    Returns
    -------
    SmallAreas
        An estimate for every area of the reference, including those without a respondent.

    Raises
    ------
    DataError
        If the reference or `area_data` lacks an area. The message names it.

    References
    ----------
    Fay RE, Herriot RA (1979). Estimates of income for small places: an application of James-Stein
    procedures to census data. Journal of the American Statistical Association 74: 269-277.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> data = sd.datasets.synthetic_questionnaire(harmonised=True)
    >>> census = sd.Design.from_cells(data.population.value_counts(["region", "sex"]), "count")
    >>> panel = data.panel.dropna(subset="party")
    >>> areas = sd.small_areas("party ~ sex", panel, census, area="region", learner="glm")
    >>> list(areas.tidy()["estimator"].unique()), len(areas.table())
    (['small_area', 'dr2'], 9)
    """
    _check_options(area, options)
    references, panels = zip(*pair_copies(design, data), strict=True)
    if not references[0].has_rows:
        raise OptionError(
            "Margins do not say who lives in each area, so they cannot serve small areas. Give a "
            f"table that crosses the area with the covariates to {method('Design.from_cells')}."
        )
    remarks, frames = Remarks(), [reference.frame for reference in references]
    areas = match_areas(
        area, frames, panels, _one_frame(area_data), remarks, is_census=references[0].layout.census
    )
    _check_missing_areas(areas, area, options, remarks)
    if options.get("subset") is None:  # Fail before the long fits.
        read_predictors(areas, area, predictors, Remarks())
    columns = {*panels[0].columns, *frames[0].columns}
    outcomes, right = split_formula(formula, columns)
    formula = formula.removesuffix(right) + _without_area(right, area, columns)
    if isinstance(options.get("selection"), str):
        options["selection"] = _without_dot(options["selection"], area)
    if area in columns_of(outcomes):
        raise FormulaError(f"The area {area!r} cannot be an outcome too.")
    national = estimate(formula, data, design, **options)
    assert national._kept_fits is not None
    areas = areas.only(in_use(areas, national._kept_fits, area, remarks))
    with single_thread():
        x = read_predictors(areas, area, predictors, remarks)
        record = analyse(national, panels[0], areas, area, x, remarks)
    for message in remarks.warnings:
        warn(message, stacklevel=2)
    return SmallAreas(record)


def _check_options(area: object, options: dict[str, Any]) -> None:
    if not isinstance(area, str):
        raise OptionError(
            f"{option('area', of='small_areas')} takes the name of one column, not {area!r}."
        )
    for name in _DIVIDING:
        if options.pop(name, None) not in (None, (), []):
            raise OptionError(
                f"The areas are the domains of {method('small_areas')}, so it cannot honour "
                f"{option(name)}. For one part of the population, use {option('subset')}."
            )


def _one_frame(area_data: Any) -> pd.DataFrame | None:
    if area_data is None:
        return None
    first, *others = as_frames(area_data, AREA_DATA)
    if others:
        raise DataError(f"{option('area_data', of='small_areas')} takes one table, not a list.")
    return first


def _check_missing_areas(
    areas: Areas, name: str, options: dict[str, Any], remarks: Remarks
) -> None:
    if not (lacking := areas.of_panel < 0).any():
        return
    if options.get("missing", "raise") == "raise":
        raise DataError(
            f"The area {name!r} is missing in {describe_rows(lacking)} of the {NONPROB}. With "
            f"{option('missing', 'drop')}, they count in the national estimate and in no area."
        )
    remarks.note(
        f"The area is missing in {counted(int(lacking.sum()), 'row')} of the {NONPROB}, which "
        "count in the national estimate and in no area.",
        topic=Topic.MISSING,
    )


def _without_dot(right: str, area: str) -> str:
    """A right-hand side in which `.` does not stand for the area."""
    has_dot = any(token.word == "." for token in tokenize(right))
    return f"{right} - {quote(area)}" if has_dot else right


def _without_area(right: str, area: str, columns: set[str]) -> str:
    """The outcome model must not see the area, or it would use up the area's residuals."""
    right = _without_dot(right, area)
    terms = parse_terms(right, columns, Remarks(), columns=columns)
    if area in columns_of(terms.variables.values()):
        raise FormulaError(
            f"Take the area {area!r} out of the formula, which is for the people's covariates. "
            f"What describes the areas belongs in {option('area_data', of='small_areas')}."
        )
    return right
