"""The tables of a banner book, as the data frame, the workbook and the report all show them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats
from pysurvdml._base.errors import OptionError
from pysurvdml._base.notes import nearest
from pysurvdml._base.wording import option
from pysurvdml._estimators.inference import infer
from pysurvdml._postestimation.analysis import Analysis
from pysurvdml._postestimation.book import Book, setting
from pysurvdml._postestimation.book_columns import (
    Banner,
    Column,
    banners_by_sample,
    places_of,
    samples_side_by_side,
    without_levels,
)
from pysurvdml._postestimation.book_levels import LevelRequest, level_requests
from pysurvdml._postestimation.crosstab import Crosstab, crosstab, domain_order, widened_crosstab
from pysurvdml._postestimation.letters import higher_than
from pysurvdml._postestimation.tabulated import MEAN_SCORE, Tabulated, tabulated
from pysurvdml._postestimation.withholding import withheld


@dataclass(frozen=True)
class Answer:
    """One row of a question's table."""

    line: int  # Of the crosstab.
    label: str
    kind: Literal["level", "net", "score"] = "level"


@dataclass(frozen=True)
class Question:
    name: str
    wording: str
    base: str  # Whom its figures describe.
    answers: list[Answer] = field(default_factory=list)
    footnotes: list[str] = field(default_factory=list)

    @property
    def heading(self) -> str:
        return f"{self.wording} [{self.name}]" if self.wording else self.name


@dataclass(frozen=True)
class Page:
    """Banners side by side, with the letters that their figures have earned."""

    sample: str | None  # None unless the page has one sample of several.
    banners: list[Banner]
    letters: Mapping[tuple[int, int], str]  # By line and position.

    @property
    def columns(self) -> list[Column]:
        return [column for banner in self.banners for column in banner.columns]

    @property
    def is_lettered(self) -> bool:
        return any(column.letter for column in self.columns)


class BannerBook:
    """One estimator's tables. The first page has every column."""

    def __init__(self, result: Analysis, book: Book, estimator: str = "dr2") -> None:
        if not isinstance(book, Book):
            raise OptionError(
                f"{option('book', of='table')} takes a pysurvdml.Book, not {type(book).__name__}."
            )
        self.result, self.book, self.estimator = result, book, estimator
        places = places_of(result._record)
        levels = [place.level for place in places if place.banner]
        self.requests = level_requests(result._record, book, levels)
        left_out = [] if isinstance(book.leave_out, Mapping) else list(map(str, book.leave_out))
        self.places = without_levels(places, left_out)
        if not self.places:
            raise OptionError(f"{setting('leave_out')} leaves the tables no column.")
        self.samples = list(dict.fromkeys(one.sample for one in places if one.sample is not None))
        self.analysis = tabulated(result, self.requests, estimator)
        self.table = crosstab(self.analysis._record, estimator, book.small_base)
        self.questions = list(self._questions())
        self._check_wording()

    @cached_property
    def discreet(self) -> Tabulated:
        """The analysis without what is withheld, for contrasts and pooling."""
        return self.analysis.without(withheld(self.analysis._record))

    @cached_property
    def widened(self) -> Crosstab | None:
        return widened_crosstab(self.analysis._record, self.book.small_base)

    @cached_property
    def weighted(self) -> Floats:
        """The weighted bases, by line and column. The reference's own estimates have none."""
        record, table = self.analysis._record, self.table
        shown = np.ix_([line.index for line in table.lines], domain_order(record))
        is_unknown = np.isnan(table.base) | (self.estimator in ("naive", "hajek", "ht"))
        return np.where(is_unknown, np.nan, self.analysis.weighted_bases[shown])

    @cached_property
    def pages(self) -> list[Page]:
        """With several samples, they stand side by side first, and then each has its banners."""
        layout = self.places, self.book.wording, self.book.letters
        by_sample = banners_by_sample(*layout)
        if not self.samples:
            return self._lettered([(None, by_sample[None])])
        has_banners = any(place.banner for place in self.places)
        own = list(by_sample.items()) if has_banners else []
        return self._lettered([(None, samples_side_by_side(*layout)), *own])

    def _lettered(self, pages: list[tuple[str | None, list[Banner]]]) -> list[Page]:
        compared = [
            [column.position for column in banner.columns if column.letter]
            for _, banners in pages
            for banner in banners
        ]
        higher = higher_than(self.analysis, self.estimator, self.table, compared, self.book.adjust)
        lettered = []
        for sample, banners in pages:
            letters = {}
            for banner in banners:
                names = np.array([column.letter for column in banner.columns])
                separator = " " if max(map(len, names)) > 1 else ""
                positions = [column.position for column in banner.columns]
                own = higher[:, positions][:, :, positions]
                for line, at in np.argwhere(own.any(axis=2)).tolist():
                    letters[line, positions[at]] = separator.join(names[own[line, at]])
            lettered.append(Page(sample, banners, letters))
        return lettered

    @cached_property
    def _pooled(self) -> dict[tuple[str, str, str, str], Floats]:
        rows = replace(self.discreet, within_questions=True).pooled()
        labels = rows.reindex(columns=["outcome", "term", "domain", "method"], fill_value="")
        numbers = rows[["estimate", "conf_low", "conf_high", "p_value"]].to_numpy(dtype=float)
        return dict(zip(labels.itertuples(index=False, name=None), numbers, strict=True))

    def pooled(self, position: int, method: str) -> Floats:
        """Over the samples of one column: the estimate, its limits and the p-value, by line."""
        record = self.result._record
        if len(self.samples) < 2 or record.facts.domains_within is None:
            return np.full((4, len(self.table.lines)), np.nan)
        domain = record.facts.domains_within[domain_order(record)[position]]
        keys = [(line.outcome, line.term, domain, method) for line in self.table.lines]
        return np.transpose([self._pooled[key] for key in keys])

    def bases(self, question: Question) -> dict[str, Floats]:
        """Those of its three bases that are known, by column. An option not offered has none."""
        table = self.table
        lines = [answer.line for answer in question.answers if answer.kind != "score"]
        every = {"Unweighted": table.base, "Weighted": self.weighted, "Effective": table.effective}
        return {
            f"{kind} base": np.fmax.reduce(values[lines])
            for kind, values in every.items()
            if not np.isnan(values).all()
        }

    def score_base(self, question: Question) -> Floats | None:
        """The number behind a mean score, if some who answered have no score."""
        first, last = (self.table.base[question.answers[at].line] for at in (0, -1))
        is_same = question.answers[-1].kind != "score" or np.array_equal(first, last, True)
        return None if is_same else last

    def frame(self) -> pd.DataFrame:
        """What `Result.table` returns for a book."""
        table, record = self.table, self.analysis._record
        std_error = infer(record.tables[self.estimator], record.rule)["std_error"][table.entries]
        letters = np.full(table.marks.shape, "", dtype=object)
        names: dict[int, str] = {}
        for page in reversed(self.pages):  # Capitals come first.
            for place, text in page.letters.items():
                letters[place] = f"{letters[place]} {text}".strip()
            for column in page.columns:
                names[column.position] = f"{names.get(column.position, '')} {column.letter}".strip()
        further = {
            "std_error": np.where(np.isnan(table.estimate), np.nan, std_error * table.scale),
            "weighted_base": self.weighted,
            "letters": letters,
        }
        labels = [(one.name, answer.label) for one in self.questions for answer in one.answers]
        kept = [place.position for place in self.places]
        frame = table.frame(further, labels)[[table.domains[position] for position in kept]]
        frame.attrs["letters"] = {table.domains[position]: names[position] for position in kept}
        frame.attrs["wording"] = {one.name: one.wording for one in self.questions if one.wording}
        return frame

    def _questions(self) -> Iterator[Question]:
        record, known = self.result._record, self.result._questionnaire
        wording = known.wording | dict(self.book.wording)
        blocks = {outcome: block for block in known.select_all for outcome in block["options"]}
        lines: dict[int, list[int]] = {}
        for at, line in enumerate(self.table.lines):
            lines.setdefault(self.analysis.sources[line.index], []).append(at)
        for index, name in enumerate(record.outcomes):
            if (block := blocks.get(name)) is None:
                yield self._question(index, wording.get(name, ""), lines[index])
            elif name == next(iter(block["options"])):
                answers = [
                    Answer(lines[record.outcomes.index(outcome)][0], wording.get(outcome, label))
                    for outcome, label in block["options"].items()
                ]
                footnote = "People could give several answers, so the shares need not sum to 100%."
                own = wording.get(block["name"], "")
                yield Question(block["name"], own, block["base"], answers, [footnote])

    def _question(self, index: int, wording: str, lines: list[int]) -> Question:
        record = self.result._record
        name, levels = record.outcomes[index], np.array(record.terms[index])
        request = self.requests.get(index) or LevelRequest(np.ones(len(levels), dtype=bool))
        answers = []
        for at in lines:
            line = self.table.lines[at]
            if line.term:
                answers.append(
                    Answer(at, line.label, "net" if line.term in request.nets else "level")
                )
            elif request.scores is not None:
                answers.append(Answer(at, MEAN_SCORE, "score"))
            else:
                is_yes = line.percent and name in self.result._questionnaire.yes_or_no
                answers.append(Answer(at, "Yes" if is_yes else line.label.capitalize()))
        base = "those who answered"
        if not request.kept.all():
            base += f", leaving out {', '.join(f'“{one}”' for one in levels[~request.kept])}"
        footnotes = [f"{net}: {' + '.join(levels[own])}." for net, own in request.nets.items()]
        if request.scores is not None:
            scored = ~np.isnan(request.scores)
            pairs = zip(levels[scored], request.scores[scored], strict=True)
            scores = ", ".join(f"{level} = {score:g}" for level, score in pairs)
            others = "" if scored[request.kept].all() else " Other answers are left out of it."
            footnotes.append(f"{MEAN_SCORE}: {scores}.{others}")
        return Question(name, wording, base, answers, footnotes)

    def _check_wording(self) -> None:
        known = [*self.result._record.outcomes, *(question.name for question in self.questions)]
        known += [place.banner for place in places_of(self.result._record) if place.banner]
        if unknown := [name for name in self.book.wording if name not in known]:
            raise OptionError(
                f"{setting('wording')} names {unknown[0]!r}, which is no question or banner of "
                f"this fit. {nearest(unknown[0], known)}"
            )


def needs_book(result: Analysis) -> bool:
    """Whether a fit's tables need a book's layout, even if no settings are given."""
    facts = result._record.facts
    return bool(facts.domain_banners or facts.domain_samples or result._questionnaire.select_all)


def book_for(result: Analysis, book: Book | None) -> BannerBook | None:
    if book is None and not needs_book(result):
        return None
    return BannerBook(result, Book() if book is None else book)
