"""The package's exceptions and its warning."""

import warnings

from pysurvdml._base.messages import Message, as_message


class _Worded(Exception):
    """Shows Python's wording, and keeps the message for the other front ends."""

    def __init__(self, *args: object) -> None:
        self._message = as_message(args[0] if args else "")
        if args and isinstance(args[0], str):
            args = (str(self._message), *args[1:])
        super().__init__(*args)


class SurvDMLError(_Worded):
    """The base of every error that pysurvdml raises."""


class DataError(SurvDMLError, ValueError):
    """A sample or a file holds something that cannot be used as it is."""


class DesignError(SurvDMLError, ValueError):
    """The survey design is inconsistent, or cannot be honoured."""


class FormulaError(SurvDMLError, ValueError):
    """A formula or a condition cannot be read."""


class OptionError(SurvDMLError, ValueError):
    """An option is invalid, or the chosen method cannot honour it."""


class LearnerError(SurvDMLError):
    """A learner could not be fitted, or gave unusable predictions."""


class OverlapError(LearnerError):
    """The two samples do not overlap enough for the selection model to have a solution."""

    column: str | None = None  # The covariate's column that is most to blame, where one is known.


class RError(SurvDMLError):
    """R, rpy2 or an R package is missing, or R raised an error."""


class StorageError(SurvDMLError):
    """A stored result or checkpoint is damaged, too new, or belongs to another analysis."""


class SurvDMLWarning(_Worded, UserWarning):
    """A result was produced, with a reason to look at it twice."""


def warn(message: str | Message, stacklevel: int = 1) -> None:
    """Raise a `SurvDMLWarning`. `stacklevel` counts from the caller, as in `warnings.warn`."""
    warnings.warn(SurvDMLWarning(message), stacklevel=stacklevel + 1)
