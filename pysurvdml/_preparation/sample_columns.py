"""Whether a column seems to say which sample a row is from, and not what kind of person it is."""

import re

import pandas as pd

from pysurvdml._base.labels import id_codes

# These words suggest a sample wherever they stand in a name.
_TELLING = {"wave", "waves", "sweep", "vendor", "supplier", "fieldwork"}
# These do so only alone, or beside a neutral word: "birth_year" and "income_source" are questions.
_SUGGESTIVE = {
    "round", "date", "day", "week", "month", "quarter", "year", "period", "time", "source",
    "provider", "panel", "sample", "mode", "file", "batch", "survey", "study", "poll",
}  # fmt: skip
_NEUTRAL = {
    "id", "no", "num", "number", "name", "code", "of", "data", "field", "interview", "collection",
    "start", "end",
}  # fmt: skip
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_SAMPLE_LABEL = re.compile(
    rf"(wave|sweep|round|vendor|panel|sample)[ _-]?\w{{1,4}}|w\d+"
    rf"|20\d\d[ -]?q[1-4]|q[1-4][ -]20\d\d|20\d\d-(0[1-9]|1[0-2])(-\d\d)?|{_MONTH}[ -]20\d\d",
    re.IGNORECASE,
)


def is_date(values: pd.Series) -> bool:
    return values.dtype.kind == "M" or pd.api.types.infer_dtype(values).startswith("date")


def looks_like_samples(name: str, values: pd.Series) -> bool:
    """Whether its name, its type or its labels are those of a wave, a date or a source."""
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}
    if words & {"birth", "born", "dob", "birthday", "birthdate"}:
        return False
    if words & _TELLING or (words & _SUGGESTIVE and words <= _SUGGESTIVE | _NEUTRAL):
        return True
    if is_date(values):
        return True
    labels = [] if values.dtype.kind in "biuf" else id_codes(values)[1]
    return bool(labels) and all(map(_SAMPLE_LABEL.fullmatch, labels))
