"""The banner book's settings, from [book] and --book, with what the run itself adds to them."""

import json
import tomllib
from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from typing import Any

from pysurvdml._base.errors import OptionError
from pysurvdml._base.labels import as_text
from pysurvdml._base.notes import nearest
from pysurvdml._postestimation.banner_book import needs_book
from pysurvdml._postestimation.book import Book
from pysurvdml._result import Result
from pysurvdml.cli._plan import Plan, Values
from pysurvdml.cli._sections import composed

_KEYS = [one.name for one in fields(Book)]
_TEXTS = ("title", "population", "sources", "field_dates")


def read_book(table: object, flags: Iterable[str]) -> Book | None:
    """The flags override the table. With neither there is no book."""
    if table is None and not flags:
        return None
    if not isinstance(table, dict | None):
        raise OptionError(f"[book] must be a table of keys, not {table!r}.")
    settings = table or {}
    for text in flags:
        settings = _merged(settings, _from_flag(text))
    if unknown := [key for key in settings if key not in _KEYS]:
        raise OptionError(f"{unknown[0]!r} is not a key of [book]. {nearest(unknown[0], _KEYS)}")
    return Book(**composed(settings))


def _from_flag(text: str) -> Values:
    """A line of the table [book], in which a text needs no quotes."""
    key, equals, value = text.partition("=")
    as_text_in_quotes = f"{key} = {json.dumps(value, ensure_ascii=False)}"
    is_text = key.strip() in _TEXTS and not value.lstrip().startswith(("{", '"'))
    for line in [as_text_in_quotes] if is_text else [text, as_text_in_quotes]:
        try:
            if equals:
                return tomllib.loads(line)
        except tomllib.TOMLDecodeError:
            continue
    raise OptionError(f"--book takes KEY=VALUE, as a line of [book] has it, not {text!r}.")


def _merged(settings: Values, others: Values) -> Values:
    merged = settings | others
    for key in settings.keys() & others.keys():
        if isinstance(settings[key], dict) and isinstance(others[key], dict):
            merged[key] = _merged(settings[key], others[key])
    return merged


def book_of(plan: Plan, fit: Result) -> Book | None:
    """With the run's contrasts and all that it did to the files, if this fit gets a book."""
    if plan.book is None and not needs_book(fit):
        return None
    book = plan.book or Book()
    contrasts = [
        {key: value for key, value in each.items() if key != "estimator"}
        for each in plan.contrasts
        if each.get("estimator", "dr2") == "dr2"
    ]
    recodes, notes = dict(book.recodes), list(book.notes)
    for place, settings in _files(plan):
        own = settings.get("recodes", {})
        recodes |= {f"{name}, in {place}" if place else name: own[name] for name in own}
        notes += _cleaning(place or "both samples", settings)
    return replace(book, contrasts=[*book.contrasts, *contrasts], recodes=recodes, notes=notes)


def _files(plan: Plan) -> Iterator[tuple[str, Values]]:
    """The settings of each file, with its name in words. Those for both samples have no name."""
    if isinstance(parts := plan.data.get("stack"), dict):
        yield from ((name, part) for name, part in parts.items() if isinstance(part, dict))
    yield from (("the panel", plan.data), ("the reference", plan.reference), ("", plan.cleaning))


def _cleaning(place: str, settings: Values) -> Iterator[str]:
    if where := settings.get("where"):
        yield f"In {place}, only the rows with {where} were kept."
    for name, codes in settings.get("missing_codes", {}).items():
        if codes:
            listed = ", ".join(map(_quoted, codes))
            yield f"In {place}, {listed} in {name} counted as no answer."
    for name, labels in settings.get("levels", {}).items():
        changes = ", ".join(f"{_quoted(old)} as {_quoted(new)}" for old, new in labels.items())
        yield f"In {place}, labels of {name} were reworded: {changes}."


def _quoted(value: Any) -> str:
    return f"“{value}”" if isinstance(value, str) else as_text(value)
