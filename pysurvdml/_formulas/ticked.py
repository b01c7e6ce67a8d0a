"""Select-all questions: `ticked(...)` on the left of a formula gives one outcome for each option.

Each outcome is 1 for those who ticked the option, 0 for the rest of the question's base, and
missing outside the base. The base is those who ticked anything, or those for whom `asked` holds.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import NoReturn

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Mask
from pysurvdml._base.errors import FormulaError
from pysurvdml._base.labels import as_number, as_text, as_truth, loose_key, sort_key
from pysurvdml._base.notes import listing
from pysurvdml._columns.columns import Column, as_categories, is_missing
from pysurvdml._formulas.expressions import Expression, from_tree
from pysurvdml._formulas.syntax import Call, Literal, Node
from pysurvdml._formulas.tokens import brief
from pysurvdml._formulas.values import Refusal, truth

_SETTINGS = ("asked", "options", "sep")
_USUAL_SEPARATORS = "[,;|]"
_YES = ("selected", "checked", "ticked", "mentioned", "quoted")
_NO = ("unselected", "unchecked", "unticked", *(f"not {word}" for word in _YES))
_MOST_SUGGESTED = 40

Pieces = tuple[str, ...]  # A text between its separators, without case or outer spaces.


@dataclass(frozen=True)
class SelectAll:
    """One question. It has a column for each box, or one column of text with a list of options."""

    name: str
    sources: tuple[Expression, ...]
    labels: tuple[str, ...]  # Of the options.
    spellings: tuple[tuple[str, ...], ...]  # What stands for each option in text; none for boxes.
    asked: Expression | None
    separator: str | None

    @property
    def base(self) -> str:
        """Whom the percentages describe, in words."""
        if self.asked is None:
            return "those who ticked at least one answer"
        return f"those who were asked ({self.asked.text})" if self.asked.columns else "everyone"

    def ticks(self, option: int, columns: Mapping[str, Column]) -> Mask:
        """Who ticked one option."""
        if not self.spellings:
            return self._box(self.sources[option], columns)
        texts = self._answers(self.sources[0], columns)
        wanted = set(map(self._pieces, self.spellings[option]))
        chosen = [not wanted.isdisjoint(self._items(text)) for text in texts.categories]
        return np.array([*chosen, False])[texts.codes]

    def was_offered(self, option: int, columns: Mapping[str, Column]) -> bool:
        """Whether anything shows it: a tick, or a box that says "not ticked"."""
        if self.spellings:
            return bool(self.ticks(option, columns).any())
        return not is_missing(self.sources[option].evaluate(columns)).all()

    def ticked_anything(self, columns: Mapping[str, Column]) -> Mask:
        if self.spellings:
            return ~is_missing(self._answers(self.sources[0], columns))
        return np.logical_or.reduce([self._box(box, columns) for box in self.sources])

    def in_base(self, columns: Mapping[str, Column]) -> Mask:
        anything = self.ticked_anything(columns)
        # Where nobody has any answer, the question was not put to this sample.
        if self.asked is None or not self.has_value(columns).any():
            return anything
        if not self.asked.columns:
            return np.ones(len(anything), dtype=bool)
        try:
            return np.asarray(truth(self.asked.evaluate(columns)) == 1)
        except Refusal as error:
            raise FormulaError(f"In ticked(), asked is no condition: {error}.") from error

    def has_value(self, columns: Mapping[str, Column]) -> Mask:
        """Who has anything but blanks, even if it only says "not ticked"."""
        return np.logical_or.reduce([~is_missing(one.evaluate(columns)) for one in self.sources])

    def unlisted(self, columns: Mapping[str, Column]) -> list[str]:
        """The items in the text that belong to no option."""
        if not self.spellings:
            return []
        texts = self._answers(self.sources[0], columns).categories
        found = {item for text in texts for item in self._items(text)}
        return sorted((item[0] for item in found - self._known), key=sort_key)

    @property
    def _known(self) -> set[Pieces]:
        return {self._pieces(text) for option in self.spellings for text in option}

    def _split(self, text: str) -> list[str]:
        pattern = _USUAL_SEPARATORS if self.separator is None else re.escape(self.separator)
        return [piece.strip() for piece in re.split(pattern, text) if piece.strip()]

    def _pieces(self, text: str) -> Pieces:
        return tuple(map(loose_key, self._split(text)))

    def _items(self, text: str) -> Iterator[Pieces]:
        """The items of one answer. A label may hold a separator, so the longest match is taken."""
        rest, known = self._pieces(text), self._known
        while rest:
            length = max((len(one) for one in known if rest[: len(one)] == one), default=1)
            yield rest[:length]
            rest = rest[length:]

    def _answers(self, source: Expression, columns: Mapping[str, Column]) -> pd.Categorical:
        values = source.evaluate(columns)
        if values.ndim != 1:
            raise FormulaError(f"In ticked(), {brief(source.text)} gives several columns.")
        return as_categories(values).remove_unused_categories()

    def _box(self, box: Expression, columns: Mapping[str, Column]) -> Mask:
        answers = self._answers(box, columns)
        marks = [label for label in answers.categories if not _says_no(label)]
        is_one_mark = len(marks) == 1 and (as_number(marks[0]) or 0) >= 0
        if not is_one_mark and not all(map(_says_yes, marks)):
            self._refuse_box(box, list(answers.categories))
        return np.asarray(answers.isin(marks))

    def _refuse_box(self, box: Expression, labels: list[str]) -> NoReturn:
        found = f"{box.label!r} holds {listing(labels)}, so it is no box that is ticked or blank."
        if len(self.sources) > 1:
            raise FormulaError(
                f"{found} Say which value is a tick, as in ticked({box.text} == {labels[-1]!r}, "
                "...), or make the others missing."
            )
        items = sorted({item for label in labels for item in self._split(label)}, key=sort_key)
        options = ", ".join(map(repr, items[:_MOST_SUGGESTED]))
        raise FormulaError(
            f"{found} If it lists each person's choices, name the options: "
            f"ticked({box.text}, options = c({options}))."
        )


@dataclass(frozen=True, kw_only=True)
class TickedOption(Expression):
    """The outcome for one option. Its tree has all the question's columns, as its base does."""

    question: SelectAll
    position: int

    @property
    def writes_na(self) -> bool:
        return True

    @property
    def factor_columns(self) -> list[str]:
        """Codes such as 1 beside "1,3" are labels, and not numbers with stray text among them."""
        return [one.columns[0] for one in self.question.sources if one.is_bare]

    def evaluate(self, columns: Mapping[str, Column], *, keeping_na: bool = False) -> Column:
        question = self.question
        ticks = question.ticks(self.position, columns)
        if len(question.labels) == 1 and not question.spellings and question.asked is None:
            raise FormulaError(
                f"Everyone who ticked anything in {brief(self.text)} ticked its one box. Say who "
                "was asked, as in asked = TRUE for everyone."
            )
        # An option that a later wave added would otherwise seem to rise from 0%.
        was_offered = question.was_offered(self.position, columns)
        return np.where(question.in_base(columns) & was_offered, ticks, np.nan)


def is_select_all(tree: Node) -> bool:
    return isinstance(tree, Call) and tree.function == "ticked"


def ticked_options(
    call: Node, name: str | None, columns: Collection[str] | None
) -> list[TickedOption]:
    """The outcomes of one call of ticked(). `name` is the one that cbind() gave it."""
    assert isinstance(call, Call)
    pairs = list(zip(call.names, call.arguments, strict=False))
    settings = {key: node for key, node in pairs if key in _SETTINGS}
    given = [(key, from_tree(node, columns)) for key, node in pairs if key not in _SETTINGS]
    sources = tuple(source for _, source in given)
    if not sources or not all(source.columns for source in sources):
        _refuse(call, "Give it the question's columns; it also takes asked, options and sep")
    labels = tuple(key or source.label for key, source in given)
    spellings: tuple[tuple[str, ...], ...] = ()
    if "options" in settings:
        if len(sources) > 1:
            _refuse(call, "With options, give one column, which lists each person's choices")
        labels, spellings = _options(call, settings["options"])
    if len(set(labels)) < len(labels):
        _refuse(call, "Two of its options have one name")
    asked = from_tree(settings["asked"], columns) if "asked" in settings else None
    if asked and not asked.columns and asked.text not in ("TRUE", "True", "T"):
        _refuse(call, "asked takes a condition on the columns, or TRUE for everyone")
    separator = _texts(call, settings["sep"])[0] if "sep" in settings else None
    question = SelectAll(name or _stem(sources), sources, labels, spellings, asked, separator)
    if spellings and () in question._known:
        _refuse(call, "One of its options is only a separator")
    read = [one.tree for one in (*sources, asked) if one]
    tree = Call(call.text, "c", tuple(read), (None,) * len(read))
    return [
        TickedOption(call.text, tree, f"{question.name}: {label}", question=question, position=at)
        for at, label in enumerate(labels)
    ]


def select_all_questions(outcomes: Sequence[Expression]) -> list[TickedOption]:
    """The first option of each select-all question."""
    return [one for one in outcomes if isinstance(one, TickedOption) and one.position == 0]


def common_start(texts: Iterable[str]) -> str:
    alike = takewhile(lambda characters: len(set(characters)) == 1, zip(*texts, strict=False))
    return "".join(characters[0] for characters in alike)


def _options(call: Call, node: Node) -> tuple[tuple[str, ...], tuple[tuple[str, ...], ...]]:
    """The labels, and the texts for each. One with several texts counts those who gave any."""
    if not (isinstance(node, Call) and node.function == "c" and node.arguments):
        _refuse(call, "List its options, as in options = c('TV', 'Radio') or c(TV = 1, Radio = 2)")
    spellings = tuple(_texts(call, item) for item in node.arguments)
    pairs = zip(node.names, spellings, strict=True)
    return tuple(label or " or ".join(texts) for label, texts in pairs), spellings


def _texts(call: Call, node: Node) -> tuple[str, ...]:
    if isinstance(node, Call) and node.function == "c" and node.arguments:
        return tuple(text for item in node.arguments for text in _texts(call, item))
    if not isinstance(node, Literal) or node.value in (None, "") or node.is_na:
        _refuse(call, f"Write {brief(node.text)} as a number, or as some text in quotes")
    return (as_text(node.value),)


def _stem(sources: Sequence[Expression]) -> str:
    """What the columns' names start with: q5, of q5_1 and q5_2."""
    names = list(dict.fromkeys(name for source in sources for name in source.columns))
    if len(names) == 1:
        return names[0]
    start = common_start(names)
    whole_words = re.match(r"(.+)[_. -]", start)
    return whole_words[1] if whole_words else start or f"{names[0]} to {names[-1]}"


def _says_no(label: str) -> bool:
    key = loose_key(label)
    return as_truth(label) == 0 or key in _NO or key.startswith("no to:")


def _says_yes(label: str) -> bool:
    return as_truth(label) == 1 or loose_key(label) in _YES


def _refuse(call: Call, advice: str) -> NoReturn:
    raise FormulaError(f"Cannot read {brief(call.text)!r}. {advice}.")
