"""A book's columns: which domains stand together, under what headings, and with what letters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from pysurvdml._base.labels import locate
from pysurvdml._postestimation.crosstab import domain_order
from pysurvdml._postestimation.letters import MOST_COMPARED, letter
from pysurvdml._postestimation.record import Record
from pysurvdml._preparation.domains import WHOLE

TOTAL = "Total"
Key = TypeVar("Key")


@dataclass(frozen=True)
class Place:
    """Where one domain belongs."""

    position: int  # Among the columns of the crosstab.
    sample: str | None  # Its level of `separately=`.
    banner: str | None  # None for the total. The variables of `by=` together make one banner.
    level: str

    @property
    def part(self) -> tuple[str | None, str]:
        """The part of the population, which is the same in every sample."""
        return self.banner, self.level


@dataclass(frozen=True)
class Column:
    position: int
    heading: str
    letter: str  # Blank if it is compared with no other.


@dataclass(frozen=True)
class Banner:
    """Columns that are compared with each other."""

    heading: str
    columns: list[Column]


def places_of(record: Record) -> list[Place]:
    """In the crosstab's order."""
    facts, nothing = record.facts, [None] * len(record.domains)
    samples, banners = facts.domain_samples or nothing, facts.domain_banners or nothing
    levels = facts.domain_levels or facts.domains_within or record.domains
    by = ", ".join(record.settings["by"]) or None
    return [
        Place(position, samples[at], banners[at] or by, _heading(levels[at], banners[at] or by))
        for position, at in enumerate(domain_order(record))
    ]


def _heading(level: str | None, banner: str | None) -> str:
    return TOTAL if level is None or (banner is None and level == WHOLE) else level


def without_levels(places: Sequence[Place], left_out: Sequence[str]) -> list[Place]:
    is_left_out = locate([place.level for place in places], left_out) >= 0
    return [one for one, out in zip(places, is_left_out, strict=True) if not (out and one.banner)]


def banners_by_sample(
    places: Sequence[Place], wording: Mapping[str, str], lettered: bool
) -> dict[str | None, list[Banner]]:
    """Each sample's banners. A part of the population has the same capital letter in all."""
    parts = list(dict.fromkeys(place.part for place in places))
    names = [banner for banner, _ in parts]
    compared = [part for part in parts if lettered and 1 < names.count(part[0]) <= MOST_COMPARED]
    letters = {part: letter(position) for position, part in enumerate(compared)}
    return {
        sample: [
            Banner(
                wording.get(name, name) if name else "",
                [Column(one.position, one.level, letters.get(one.part, "")) for one in own],
            )
            for name, own in _grouped(in_sample, lambda place: place.banner).items()
        ]
        for sample, in_sample in _grouped(places, lambda place: place.sample).items()
    }


def samples_side_by_side(
    places: Sequence[Place], wording: Mapping[str, str], lettered: bool
) -> list[Banner]:
    """For each part of the population, its samples, which have small letters."""
    samples = list(dict.fromkeys(place.sample for place in places))
    is_compared = lettered and 1 < len(samples) <= MOST_COMPARED
    letters = {name: letter(at).lower() if is_compared else "" for at, name in enumerate(samples)}
    return [
        Banner(
            f"{wording.get(name, name)}: {level}" if name else level,
            [Column(one.position, one.sample or "", letters[one.sample]) for one in own],
        )
        for (name, level), own in _grouped(places, lambda place: place.part).items()
    ]


def _grouped(places: Sequence[Place], key: Callable[[Place], Key]) -> dict[Key, list[Place]]:
    groups: dict[Key, list[Place]] = {}
    for place in places:
        groups.setdefault(key(place), []).append(place)
    return groups
