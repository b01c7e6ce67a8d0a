"""A book's nets, scales and left-out levels, matched with the levels that each question has."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._base.errors import OptionError
from pysurvdml._base.labels import locate
from pysurvdml._base.notes import listing, nearest
from pysurvdml._postestimation.book import Book, setting
from pysurvdml._postestimation.record import Record


@dataclass
class LevelRequest:
    """What a book asks of one categorical question. Each array has an item for each level."""

    kept: Mask
    nets: dict[str, Mask] = field(default_factory=dict)
    scores: Floats | None = None  # NaN for a level that has none.


def level_requests(
    record: Record, book: Book, banner_levels: Sequence[str]
) -> dict[int, LevelRequest]:
    """By the position of each outcome that the book changes."""
    requests: dict[int, LevelRequest] = {}

    def of(index: int) -> LevelRequest:
        return requests.setdefault(index, LevelRequest(np.ones(len(record.terms[index]), bool)))

    for index, left_out in _left_out(record, book, banner_levels):
        of(index).kept[left_out] = False
        if of(index).kept.sum() < 2:
            raise OptionError(
                f"{setting('leave_out')} leaves {record.outcomes[index]!r} fewer than two levels, "
                "so its shares would say nothing."
            )
    for index, nets in _by_question(record, book.nets, "nets"):
        for name, levels in nets.items():
            members = np.zeros(len(record.terms[index]), dtype=bool)
            members[_positions(record, index, levels, "nets", of(index).kept)] = True
            _check_net(record, index, name, members, of(index))
            of(index).nets[name] = members
    for index, scale in _by_question(record, book.scales, "scales"):
        if of(index).scores is not None:
            raise OptionError(f"{setting('scales')} names {record.outcomes[index]!r} twice.")
        scores = np.full(len(record.terms[index]), np.nan)
        scores[_positions(record, index, list(scale), "scales", of(index).kept)] = [*scale.values()]
        of(index).scores = scores
    return requests


def _left_out(
    record: Record, book: Book, banner_levels: Sequence[str]
) -> Iterator[tuple[int, list[int]]]:
    if isinstance(book.leave_out, Mapping):
        for index, levels in _by_question(record, book.leave_out, "leave_out"):
            yield index, _positions(record, index, levels, "leave_out")
        return
    wanted = list(map(str, book.leave_out))
    is_found = locate(wanted, banner_levels) >= 0
    questions = record.terms if record.estimand == "mean" else []
    for index, levels in enumerate(questions):
        found = locate(wanted, levels)
        is_found |= found >= 0
        if (found >= 0).any():
            yield index, found[found >= 0].tolist()
    if not is_found.all():
        absent = wanted[int(np.argmin(is_found))]
        known = [*(level for levels in questions for level in levels), *banner_levels]
        raise OptionError(
            f"{setting('leave_out')} has {absent!r}, which is no question's level. "
            + nearest(absent, known)
        )


def _by_question(
    record: Record, entries: Mapping[str, Any], name: str
) -> Iterator[tuple[int, Any]]:
    """Each entry, with the position of each outcome that its key names."""
    for key, entry in entries.items():
        for question in [key] if key in record.outcomes else map(str.strip, key.split("+")):
            if question not in record.outcomes:
                is_select_all = any(one.startswith(f"{question}: ") for one in record.outcomes)
                advice = (
                    "A net of a select-all question is no sum of its shares, so make it one more "
                    "option of ticked()."
                    if is_select_all
                    else nearest(question, record.outcomes)
                )
                raise OptionError(
                    f"{setting(name)} names {question!r}, which is no single outcome of this fit. "
                    + advice
                )
            index = record.outcomes.index(question)
            if record.estimand != "mean" or not record.terms[index]:
                raise OptionError(
                    f"{setting(name)} needs the shares of a question's levels, and {question!r} "
                    f"has none. Estimate the shares of factor({question})."
                )
            yield index, entry


def _positions(
    record: Record, index: int, levels: Sequence[str], name: str, kept: Mask | None = None
) -> list[int]:
    known, question = record.terms[index], record.outcomes[index]
    found = locate(levels, known).tolist()
    for level, position in zip(levels, found, strict=True):
        if position < 0:
            raise OptionError(
                f"{setting(name)} has {level!r}, which is no level of {question!r} "
                f"({listing(known, 12)}). If nobody gave it, declare it with factor()."
            )
        if kept is not None and not kept[position]:
            raise OptionError(
                f"{level!r} of {question!r} is in {setting(name)} and in {setting('leave_out')}. "
                "Take it out of one."
            )
    return found


def _check_net(record: Record, index: int, name: str, members: Mask, request: LevelRequest) -> None:
    question = record.outcomes[index]
    if name in record.terms[index] or name in request.nets:
        raise OptionError(
            f"{question!r} has a row {name!r} already. Name the net otherwise, as '{name} (net)'."
        )
    if members[request.kept].all():
        raise OptionError(f"The net {name!r} has every level of {question!r}, so it is 100%.")
