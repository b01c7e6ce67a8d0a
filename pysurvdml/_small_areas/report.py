"""The HTML report of small areas, and the view in a notebook. Neither has a respondent's row."""

import base64
from typing import Any

import pandas as pd

from pysurvdml._small_areas import summary
from pysurvdml._small_areas.plots import plot
from pysurvdml._small_areas.record import AreaRecord
from pysurvdml.reporting._canvas import png
from pysurvdml.reporting._grid import Grid
from pysurvdml.reporting._html import render
from pysurvdml.reporting._methods import CITATION, methods_paragraph
from pysurvdml.reporting._plot import font_key
from pysurvdml.reporting._remarks import note_texts, warning_texts

_DPI = 150
_FAY_HERRIOT = (
    "Fay RE, Herriot RA (1979). Estimates of income for small places: an application of "
    "James-Stein procedures to census data. Journal of the American Statistical Association 74: "
    "269-277."
)


def render_summary(record: AreaRecord) -> str:
    grids = [Grid(one.name, one.header, summary.ends(one.rows)) for one in summary.blocks(record)]
    messages = {"warnings": record.warnings, "notes": record.notes}
    return render("areas_summary.html", areas=grids, **messages, **_shared(record))


def render_report(record: AreaRecord, seats: pd.DataFrame | None) -> str:
    figures = {kind: plot(record, kind, None, None) for kind in ("ranked", "direct")}
    national = record.national._record
    return render(
        "areas_report.html",
        areas=[Grid(one.name, one.header, one.rows) for one in summary.blocks(record)],
        seats=None if seats is None else _seats(seats, record.level),
        images={kind: base64.b64encode(png(one, _DPI)).decode() for kind, one in figures.items()},
        keys={kind: font_key(figure) for kind, figure in figures.items()},
        warnings=warning_texts(record.warnings),
        notes=note_texts(record.notes),
        methods=[methods_paragraph(national), _methods(record)],
        citations=[CITATION, _FAY_HERRIOT],
        versions=national.versions,
        **_shared(record),
    )


def _shared(record: AreaRecord) -> dict[str, Any]:
    header, *rows = summary.overview(record)
    return {
        "title": summary.title(record),
        "overview": Grid("", header, rows),
        "caveats": summary.caveats(record),
        "analysis": summary.description(record),
    }


def _seats(seats: pd.DataFrame, level: float) -> Grid:
    header, *rows = summary.seat_rows(seats, level)
    return Grid("", header, rows)


def _methods(record: AreaRecord) -> str:
    predictors = ", ".join(record.predictors)
    return (
        f"Those models were fitted without the area ({record.area}). In each area, we averaged the "
        "outcome model's predictions over the reference, and corrected that synthetic estimate by "
        "the weighted mean residual of the area's respondents. We shrank the corrections towards a "
        f"regression on the synthetic estimate{f' and on {predictors}' if predictors else ''} (Fay "
        "and Herriot, 1979), averaging over the variance between areas. The part of a correction "
        "that is due to the weights was itself shrunk towards its mean over the areas. We then "
        "adjusted the areas to add up to the national estimate. The intervals allow for the model "
        "between areas and for the error of the national estimate. They assume that, given the "
        "covariates, selection does not depend on the outcome within any area."
    )
