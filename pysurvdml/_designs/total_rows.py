"""Finding the rows of a published table that are totals or subtotals of its other rows.

Each search proposes levels of one column as the sums of other levels, and `total_sums` checks the
arithmetic. A label that marks a total need only add up. Any other needs evidence that chance is
unlikely to give, after allowing for the number of sums that the search tried.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._base.errors import DesignError
from pysurvdml._base.labels import id_codes
from pysurvdml._base.messages import Message, Topic
from pysurvdml._base.notes import counted, listing
from pysurvdml._designs import total_labels
from pysurvdml._designs.layout import nest
from pysurvdml._designs.total_sums import Comparison, compare, round_share, step_of

_CONVINCING = np.log(1000)  # The evidence at which unmarked rows are left out.
_DOUBTFUL = np.log(100)  # The evidence at which they are kept, with a warning.
_MOST_BANDS = 500  # Bands are compared in pairs.
_MOST_SHUFFLED = 16  # Up to this many levels, every subset of them is tried.
_MOST_REPEATS = 1000  # A label such as "Total" may stand this often in one column of a hierarchy.


@dataclass
class TotalRows:
    """Which rows stand for people of their own, and what to tell the user about the others."""

    kept: Mask
    notes: list[Message] = field(default_factory=list)
    warnings: list[Message] = field(default_factory=list)
    # Columns and levels that equal the sum of the others, but in round numbers. They are kept.
    suspects: list[tuple[str, str]] = field(default_factory=list)


@dataclass(frozen=True)
class _Found:
    label: str
    rows: Ints
    is_marked: bool  # By its label, and not by arithmetic alone.


def find_total_rows(
    variables: pd.DataFrame, counts: Floats, subject: str, wholes: Sequence[float] = ()
) -> TotalRows:
    """Search each column, and again whenever rows have been taken out.

    `wholes` are the sums of other tables of the same population. `subject` names this table.
    """
    coded = {str(name): id_codes(values) for name, values in variables.items()}
    coded = {name: (codes + 1, ["", *labels]) for name, (codes, labels) in coded.items()}
    result, found = TotalRows(np.ones(len(counts), dtype=bool)), dict[str, list[_Found]]()
    columns: list[_Column] = []
    while np.ptp(counts[result.kept]) > 0:
        rows = np.flatnonzero(result.kept)
        columns = [_Column(name, coded, counts, rows, wholes) for name in coded]
        latest = next(((one.name, totals) for one in columns if (totals := one.search())), None)
        if latest is None:
            break
        found.setdefault(latest[0], []).extend(latest[1])
        result.kept[np.concatenate([total.rows for total in latest[1]])] = False
        columns = []
    for column in columns:
        if column.faults:
            raise DesignError(f"{subject} {column.faults[0]}")
        result.suspects += [(column.name, label) for label in column.suspects]
        if column.doubts:
            result.warnings.append(_doubt(subject, column))
    for name, totals in found.items():
        size = counted(sum(len(total.rows) for total in totals), "row")
        labels = listing(dict.fromkeys(total.label.strip() or "(blank)" for total in totals), 12)
        finding = f"{subject} has totals of its other rows at {labels} in {name!r} ({size})."
        finding += " They were left out, so that nobody is counted twice."
        result.notes.append(Message(finding, topic=Topic.WEIGHTS))
        if not all(total.is_marked for total in totals):
            advice = (
                "Only their arithmetic shows it, so check them. Remove them to end this warning."
            )
            result.warnings.append(Message(finding, advice, Topic.WEIGHTS))
    return result


def _doubt(subject: str, column: "_Column") -> Message:
    return Message(
        f"{subject} may count people twice: in {column.name!r}, "
        f"{listing(dict.fromkeys(column.doubts))} may include other rows. All rows were kept.",
        "Remove any row that is a total, or a part of another row.",
        Topic.WEIGHTS,
    )


class _Column:
    """The searches of one column, among the rows that are still kept.

    An *entry* is a level. If a level is listed again beside the same other labels, as "Total" is
    under each region, each occurrence is an entry. Entries are in the order of the table.
    """

    def __init__(
        self,
        name: str,
        coded: dict[str, tuple[Ints, list[str]]],
        counts: Floats,
        rows: Ints,
        wholes: Sequence[float],
    ) -> None:
        self.name, self.counts, self.rows, self.wholes = name, counts, rows, wholes
        self.codes, self.level_labels = coded[name]
        self.others = [codes for other, (codes, _) in coded.items() if other != name]
        self.doubts: list[str] = []
        self.faults: list[str] = []
        self.suspects: list[str] = []

    def search(self) -> list[_Found]:
        if np.ptp(self.codes[self.rows]) == 0:
            return []
        searches = self._of_all_others, self._marked, self._runs, self._blocks, self._subsets
        return next((found for search in searches if (found := list(search()))), [])

    @cached_property
    def entries(self) -> list[Ints]:
        """The rows of each entry that has any people."""
        level = cell = pd.factorize(self.codes[self.rows])[0]
        for codes in self.others:
            cell = nest(cell, codes[self.rows])
        entry = level
        if cell.max() + 1 < len(cell):
            occurrence = pd.Series(cell).groupby(cell).cumcount().to_numpy()
            if occurrence.max() < _MOST_REPEATS:
                entry = nest(level, occurrence)
        in_order = self.rows[np.argsort(entry, kind="stable")]
        entries = np.split(in_order, np.cumsum(np.bincount(entry))[:-1])
        return [entries[i] for i in np.flatnonzero(np.bincount(entry, self.counts[self.rows]))]

    @cached_property
    def labels(self) -> list[str]:
        return [self.level_labels[self.codes[rows[0]]] for rows in self.entries]

    @cached_property
    def sums(self) -> Floats:
        starts = np.cumsum([0, *map(len, self.entries[:-1])])
        return np.add.reduceat(self.counts[np.concatenate(self.entries)], starts)

    @cached_property
    def step(self) -> float:
        return step_of(self.counts[self.rows])

    @cached_property
    def least_step(self) -> float:
        return round_share(self.sums, self.step * np.sqrt(len(self.rows) / len(self.sums)))

    def _compare(self, totals: Ints, parts: Sequence[int], any_length: bool = False) -> Comparison:
        rows = [self.entries[part] for part in parts]
        return compare(
            self.counts,
            self.others,
            totals,
            rows,
            least_step=self.least_step,
            any_length=any_length,
        )

    def _may_match(self, total: float, summed: float, parts: int) -> bool:
        """A quick and generous test, which spares most comparisons."""
        rounded = self.step * 3 * np.sqrt((parts + 1) * len(self.rows) / len(self.sums))
        return bool(abs(total - summed) <= min(0.02 * total, max(rounded, 0.001 * total)))

    def _of_all_others(self) -> Iterator[_Found]:
        """A level that is the sum of all the others, wherever it stands."""
        level_of_entry = self.codes[[rows[0] for rows in self.entries]]
        sums = np.bincount(level_of_entry, self.sums)
        largest = [level for level in np.argsort(-sums, kind="stable")[:3] if sums[level] > 0]
        for level in largest:
            label, own = self.level_labels[level], level_of_entry == level
            is_named = total_labels.may_name_a_total(label)
            parts = np.flatnonzero(~own).tolist()
            if not is_named and sums[level] < sums.sum() / 5:
                continue
            if len(parts) < (1 if total_labels.names_a_total(label) else 2):
                continue
            rows = np.concatenate([self.entries[entry] for entry in np.flatnonzero(own)])
            match = self._compare(rows, parts)
            # A blank, or a word such as "All", may be an answer that is merely near that sum.
            is_sure = total_labels.names_a_total(label) or match.evidence > 0
            is_marked = (is_named and is_sure) or self._is_the_whole(match, parts)
            if match.is_near and (is_marked or match.evidence > _CONVINCING):
                yield _Found(label, match.rows, is_marked)
                return
            if label and abs(match.total - match.sum_of_parts) < 0.001 * match.total:
                self.suspects.append(label)
            if match.evidence > _DOUBTFUL or (match.is_near and is_named and label):
                self.doubts.append(label)
            elif total_labels.names_a_total(label) and match.total >= match.sum_of_parts / 2 > 0:
                self.faults.append(
                    f"has {label!r} in {self.name!r}, which looks like a total. But it holds "
                    f"{match.total:,.10g}, and the rows that it would sum hold "
                    f"{match.sum_of_parts:,.10g}. Check that none is missing, and remove the rows "
                    "of totals. If it is an ordinary level, rename it."
                )

    def _is_the_whole(self, match: Comparison, parts: Sequence[int]) -> bool:
        """Whether it is what the other tables sum to, or 1 or 100 beside shares."""
        are_shares = bool((self.sums[parts] % 1).any())
        wholes = [*self.wholes, *((1, 100) if are_shares else ())]
        each = match.total / max(len(match.rows), 1)
        is_share_of_all = are_shares and each in (1, 100)
        return is_share_of_all or any(abs(match.total / whole - 1) < 0.001 for whole in wholes)

    def _marked(self) -> Iterator[_Found]:
        """Labels that others are indented under, and bands that hold narrower ones."""
        indented = list(total_labels.indented_under(self.labels))
        few = len(self.labels) <= _MOST_BANDS
        bands = list(total_labels.nested_bands(self.labels)) if few else []
        for total, parts in (*indented, *bands):
            label, inner = self.labels[total], self.labels[parts[0]]
            match = self._compare(self.entries[total], parts)
            # One stray space is no indentation, and numbers may be aligned on the right.
            is_plain = (total, parts) in bands or (inner[1:2].isspace() and not inner[-1].isdigit())
            if match.is_near and (is_plain or (len(parts) > 1 and match.evidence > 0)):
                yield _Found(label, match.rows, True)
            elif is_plain and 0 < match.sum_of_parts < match.total:
                self.doubts.append(label.strip())

    def _runs(self) -> Iterator[_Found]:
        """A hierarchy, in which each total stands just above its parts, or each just below."""
        forwards = range(len(self.entries))
        if len(forwards) < 3:
            return
        tried = np.log(2 * len(forwards))
        best: list[_Found] = []
        for order in (forwards[::-1], forwards):
            runs, loose = self._parse_hierarchy(order)
            branching = [match.evidence for _, parts, match in runs if parts > 1]
            # Sums that account for the whole column support one another.
            are_all = loose <= len(forwards) / 10 and sum(branching) - 2 * len(runs) > _CONVINCING
            found = []
            for total, parts, match in runs:
                is_named = total_labels.names_a_total(self.labels[total])
                if is_named or are_all or (parts > 1 and match.evidence > _CONVINCING + tried):
                    found.append(_Found(self.labels[total], match.rows, is_named))
                elif parts > 1 and match.evidence > _DOUBTFUL + tried:
                    self.doubts.append(self.labels[total])
            best = max(best, found, key=len)
        yield from best

    def _parse_hierarchy(self, order: range) -> tuple[list[tuple[int, int, Comparison]], int]:
        """Meet the parts before their total, which then takes their place on a stack.

        Returns each total with its number of parts, and how many entries belong to no sum.
        """
        stack: list[int] = []
        running, runs, sums = [0.0], [], self.sums.tolist()
        for entry in order:
            wanted = running[-1] - sums[entry]
            above = bisect_left(running, wanted)
            start = min(max(above - 1, 0), above, key=lambda i: abs(running[i] - wanted))
            parts = len(stack) - start
            if parts and (match := self._run(entry, stack, start, running[-1] - running[start])):
                runs.append((entry, parts, match))
                del stack[start:], running[start + 1 :]
            stack.append(entry)
            running.append(running[-1] + sums[entry])
        return runs, len(set(stack) - {total for total, _, _ in runs})

    def _run(self, total: int, stack: list[int], start: int, summed: float) -> Comparison | None:
        """The comparison, if the entry may be the sum of the stack from `start` on."""
        size, label, parts = self.sums[total], self.labels[total], len(stack) - start
        if abs(size - summed) > 0.02 * size:
            return None
        is_named = total_labels.names_a_total(label)
        if not (is_named or self._may_match(size, summed, parts)):
            return None
        if parts == 1 and not is_named:
            # A region with one district repeats its numbers, as small or round counts do by chance.
            is_repeated = label.strip() == self.labels[stack[start]].strip()
            if size != summed or not (is_repeated or size > 200 * self.step):
                return None
        match = self._compare(self.entries[total], stack[start:], any_length=True)
        return match if match.is_near and (is_named or parts == 1 or match.evidence > 2) else None

    def _blocks(self) -> Iterator[_Found]:
        """Several lists of everyone, such as all the regions and then all the districts."""
        running, size = np.cumsum(self.sums), len(self.sums)
        for lists in range(2, min(size // 2, 6) + 1):
            each = running[-1] / lists
            ends = [int(np.abs(running - each * k).argmin()) + 1 for k in range(1, lists)]
            blocks = sorted(np.split(np.arange(size), ends), key=len)
            finest = blocks.pop().tolist()
            if not all(self._may_match(each, self.sums[b].sum(), size) for b in blocks):
                continue
            rows = [np.concatenate([self.entries[entry] for entry in block]) for block in blocks]
            matches = [self._compare(block, finest, any_length=True) for block in rows]
            evidence = [match.evidence for match in matches]
            is_convincing = min(evidence) > 0 and sum(evidence) > _CONVINCING + np.log(5)
            if is_convincing and len(blocks[-1]) < len(finest):
                for entry in np.concatenate(blocks):
                    yield _Found(self.labels[entry], self.entries[entry], False)
                return

    def _subsets(self) -> Iterator[_Found]:
        """Subtotals in no order. Among many levels, they can only be pointed out."""
        size, order = len(self.sums), np.argsort(-self.sums, kind="stable")
        for place, total in enumerate(order[:-2] if size <= _MOST_SHUFFLED else ()):
            smaller, summed = order[place + 1 :], np.zeros(1)
            for entry in smaller:  # The bits of a sum's position say which entries it holds.
                summed = np.append(summed, summed + self.sums[entry])
            for subset in np.argsort(np.abs(summed - self.sums[total]))[:3]:
                parts = [int(entry) for bit, entry in enumerate(smaller) if subset >> bit & 1]
                if len(parts) > 1 and self._may_match(self.sums[total], summed[subset], len(parts)):
                    match = self._compare(self.entries[total], parts)
                    if match.evidence > _CONVINCING + np.log(len(summed) * size):
                        yield _Found(self.labels[total], match.rows, False)
                        return
        self._check_for_mixed_lists(int(order[0]))

    def _check_for_mixed_lists(self, largest: int) -> None:
        """The largest level of a sorted hierarchy is exactly a third, or a quarter, of the sum."""
        lists = round(self.sums.sum() / self.sums[largest])
        if not 3 <= lists <= min(6, len(self.sums) / 3):
            return
        rest = [rows for entry, rows in enumerate(self.entries) if entry != largest]
        counts = self.counts.copy()
        counts[self.entries[largest]] *= lists - 1
        match = compare(
            counts, self.others, self.entries[largest], rest, least_step=self.least_step
        )
        if match.evidence > _CONVINCING + np.log(10 * lists):
            self.faults.append(
                f"counts everyone {lists} times: {self.labels[largest]!r} in {self.name!r} is a "
                "total, and the other rows hold subtotals in no order that shows which they are. "
                "Keep the rows of the finest level alone."
            )
