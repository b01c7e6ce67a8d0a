"""`Book`: what a user asks of the tables that go to a client."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal, NoReturn

from pysurvdml._base.checks import require_choice, require_count
from pysurvdml._base.errors import OptionError
from pysurvdml._base.labels import as_text
from pysurvdml._base.wording import option

Level = str | int | float
ADJUSTMENTS = ("none", "holm", "bonferroni", "fdr")
_CONTRAST_KEYS = {"first", "second", "kind"}


@dataclass(frozen=True, kw_only=True)
class Book:
    """The settings of a banner book, for `Result.table`, `Result.to_excel` and `Result.report`.

    None of them needs another fit, so they serve a stored result too.

    Parameters
    ----------
    title : str, optional
        The title of the workbook and of the report.
    population : str, optional
        Whom the estimates describe, such as "Adults in Great Britain".
    sources : str, optional
        Where the two samples came from.
    field_dates : str or dict, optional
        When the panel answered. A dict gives each wave's dates under its name.
    wording : dict, optional
        The wording of questions and banner variables, by name. It replaces what their file says.
    nets : dict, optional
        For each question, a dict from a net's name to its levels. Here and in `scales` and
        `leave_out`, a key may name several questions, as "q1 + q2" does.
    scales : dict, optional
        For each question, a dict from levels to their scores, or a list of levels that score 1, 2
        and so on. It adds the mean score of those who gave one of these levels.
    leave_out : list or dict, optional
        Levels to leave out, such as "Refused". The shares are then of those who gave another. A
        list serves every question and every banner; a dict has a list for each question.
    letters : bool
        Whether to mark significant differences within each banner, and between waves.
    adjust : {"none", "holm", "bonferroni", "fdr"}
        How the letters allow for the number of comparisons within one row of one banner.
    small_base : int
        A figure is marked thin if its effective base is under this.
    contrasts : list, optional
        Comparisons to list. Each is a pair of names, or a dict with the `first`, `second` and
        `kind` of `Result.contrast`. The names may be those of nets.
    recodes : dict, optional
        The columns that were made from others, as `read_samples` takes them, for the methods.
    notes : list of str, optional
        Further sentences for the methods.

    Attributes
    ----------
    title, population, sources, field_dates, wording, nets, scales, leave_out
        As given, with levels as texts and each scale as a dict.
    letters, adjust, small_base, contrasts, recodes, notes
        As given, with each contrast as a dict.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> data = sd.datasets.synthetic_questionnaire(harmonised=True)
    >>> design = sd.Design(data.survey, "weight", "stratum", "area")
    >>> fit = sd.estimate(
    ...     "party ~ age + education", data.panel, design,
    ...     by="sex", missing_outcomes="exclude", learner="glm",
    ... )
    >>> book = sd.Book(nets={"party": {"Not right": ["Left", "Centre"]}}, leave_out=["No party"])
    >>> fit.table(book=book).loc["party", ("Female", "letters")].to_dict()
    {'Left': 'B', 'Centre': '', 'Right': '', 'Not right': 'B'}
    """

    title: str | None = None
    population: str | None = None
    sources: str | None = None
    field_dates: str | Mapping[str, str] | None = None
    wording: Mapping[str, str] = field(default_factory=dict)
    nets: Mapping[str, Mapping[str, Sequence[Level]]] = field(default_factory=dict)
    scales: Mapping[str, Mapping[Level, float] | Sequence[Level]] = field(default_factory=dict)
    leave_out: Sequence[Level] | Mapping[str, Sequence[Level]] = ()
    letters: bool = True
    adjust: Literal["none", "holm", "bonferroni", "fdr"] = "none"
    small_base: int = 30
    contrasts: Sequence[Any] = ()
    recodes: Mapping[str, str | float] = field(default_factory=dict)
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name in ("title", "population", "sources"):
            if not isinstance(getattr(self, name), str | None):
                _refuse(name, "text", getattr(self, name))
        if not isinstance(self.letters, bool):
            _refuse("letters", "true or false", self.letters)
        require_choice(setting("adjust"), self.adjust, ADJUSTMENTS)
        if self.adjust != "none" and not self.letters:
            raise OptionError(f"{setting('adjust')} is for the letters, which are turned off.")
        require_count(setting("small_base"), self.small_base, 0)
        checked: dict[str, Any] = {
            "wording": _texts_by_name("wording", self.wording),
            "nets": {key: _nets(nets) for key, nets in _entries("nets", self.nets)},
            "scales": {key: _scores(scale) for key, scale in _entries("scales", self.scales)},
            "leave_out": _left_out(self.leave_out),
            "contrasts": tuple(map(_contrast, _items("contrasts", self.contrasts))),
            "recodes": _texts_by_name("recodes", self.recodes),
            "notes": _texts("notes", self.notes),
        }
        if not isinstance(self.field_dates, str | None):
            checked["field_dates"] = _texts_by_name("field_dates", self.field_dates)
        for name, value in checked.items():
            object.__setattr__(self, name, value)


def setting(name: str) -> str:
    """How a message names one of these settings."""
    return option(name, of="Book")


def _refuse(name: str, wanted: str, given: object) -> NoReturn:
    raise OptionError(f"{setting(name)} takes {wanted}, not {given!r}.")


def _entries(name: str, given: Any, wanted: str = "entries by name") -> list[tuple[str, Any]]:
    if not isinstance(given, Mapping):
        _refuse(name, wanted, given)
    return [(as_text(key), value) for key, value in given.items()]


def _items(name: str, given: Any) -> list[Any]:
    if isinstance(given, str | Real):
        return [given]
    if not isinstance(given, Iterable) or isinstance(given, Mapping):
        _refuse(name, "a list here", given)
    return list(given)


def _text(name: str, given: Any) -> str:
    if not isinstance(given, str | Real):
        _refuse(name, "text or a number here", given)
    return as_text(given)


def _texts(name: str, given: Any) -> tuple[str, ...]:
    return tuple(_text(name, item) for item in _items(name, given))


def _texts_by_name(name: str, given: Any) -> dict[str, str]:
    return {key: _text(name, value) for key, value in _entries(name, given)}


def _nets(given: Any) -> dict[str, tuple[str, ...]]:
    wanted = "for each question its nets by name, each with a list of levels"
    nets = {name: _texts("nets", levels) for name, levels in _entries("nets", given, wanted)}
    if not all(nets.values()) or not all(map(str.strip, nets)):
        _refuse("nets", wanted, given)
    return nets


def _scores(given: Any) -> dict[str, float]:
    if isinstance(given, Mapping):
        pairs = _entries("scales", given)
    else:
        pairs = [(level, rank) for rank, level in enumerate(_texts("scales", given), 1)]
    are_numbers = all(isinstance(score, Real) and math.isfinite(score) for _, score in pairs)
    if not are_numbers or len(dict(pairs)) < len(pairs) or len({score for _, score in pairs}) < 2:
        _refuse("scales", "one score for each level, with at least two different scores", given)
    return {level: float(score) for level, score in pairs}


def _left_out(given: Any) -> tuple[str, ...] | dict[str, tuple[str, ...]]:
    if isinstance(given, Mapping):
        return {key: _texts("leave_out", levels) for key, levels in _entries("leave_out", given)}
    return _texts("leave_out", given)


def _contrast(given: Any) -> dict[str, Any]:
    if isinstance(given, list | tuple) and len(given) == 2:
        given = {"first": given[0], "second": given[1]}
    is_valid = isinstance(given, Mapping) and _CONTRAST_KEYS.issuperset(given)
    if not is_valid or ("first" in given) != ("second" in given):
        _refuse("contrasts", "pairs of names, or entries with first, second and kind", given)
    contrast = {"first": None, "second": None, "kind": "difference"} | dict(given)
    require_choice("kind", contrast["kind"], ("difference", "ratio"))
    return {key: tuple(one) if isinstance(one, list) else one for key, one in contrast.items()}
