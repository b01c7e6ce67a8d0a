"""The settings that `pysurvdml small-areas` adds to those of `estimate`, and those it lacks."""

from pathlib import Path

from pysurvdml.cli._settings import OUTPUT, Setting

# fmt: off
AREAS = (
    Setting("area", str, "The column that names the area, in every file.", "COLUMN"),
    Setting("area_data", Path, "A file with one row for each area, and its predictors."),
    Setting("predictors", str, "Which of its columns to use (default: all), as in 'last + region'.",
            "TERMS"),
)
AREA_OUTPUT = (
    Setting("area_table", Path, "Write one row for each area as .csv, to join to a map."),
    Setting("aggregate", str, "Add the sums of areas by this column of --area-data.", "COLUMN"),
    Setting("seats", bool, "Add each answer's chance of leading, and its number of areas."),
)
# fmt: on
# The settings of `estimate` that do not apply.
REFUSED = frozenset(
    {"estimand", "probs", "covariates", "by", "banner", "separately", "domain_size", "estimators"}
    | {setting.name for setting in OUTPUT} - {"format", "output", "report", "save"}
)
