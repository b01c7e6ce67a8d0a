"""Making a reader's advice say which of several files it is about."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pysurvdml._base import wording
from pysurvdml._base.errors import SurvDMLError, SurvDMLWarning
from pysurvdml._base.messages import Message, as_message
from pysurvdml._loading.request import Source


class _ForOneFile(wording.Wording):
    """Puts each placeholder back, with the options of `read` assigned to one file."""

    def __init__(self, source: Source) -> None:
        self._place = source.place

    def option(self, name: str, of: str, value: Any, literal: str | None) -> str:
        if literal is not None and literal != repr(value):
            value = wording.Code(literal)
        return wording.option(name, value, of=self._place if of == "read" else of)

    def method(self, name: str) -> str:
        return wording.method(name)

    def estimator(self, name: str) -> str:
        return wording.estimator(name)


@contextmanager
def about(source: Source) -> Iterator[None]:
    """Errors and warnings raised within name `read`'s options as settings of this file."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SurvDMLWarning)
            yield
    except SurvDMLError as error:
        raise type(error)(_assigned(error, source)) from error.__cause__
    finally:
        for each in caught:
            is_ours = each.category is SurvDMLWarning
            warning = SurvDMLWarning(_assigned(each.message, source)) if is_ours else each.message
            warnings.warn(warning, stacklevel=3)


def _assigned(raised: object, source: Source) -> Message:
    message, fill = as_message(raised), _ForOneFile(source).fill
    return Message(fill(message.finding), fill(message.advice), message.topic)
