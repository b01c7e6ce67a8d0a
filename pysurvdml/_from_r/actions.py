"""What the R package can ask for. Each action calls the public interface, and computes nothing."""

import gc
import io
import uuid
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import pysurvdml
from pysurvdml._base.checks import require_between
from pysurvdml._base.errors import OptionError, StorageError
from pysurvdml._base.wording import method, option
from pysurvdml._from_r import replies
from pysurvdml._from_r.arguments import (
    call_checked,
    refuse_session_wrappers_in_workers,
    unpack_arguments,
)
from pysurvdml._from_r.wire import Classed
from pysurvdml._result import Result
from pysurvdml._small_areas.record import FORMAT as AREAS_FORMAT
from pysurvdml._small_areas.result import SmallAreas

_LABELS = ("first", "second", "domain")  # Options where a label in several parts is a tuple.
_DOTS_PER_INCH = 200


@dataclass(frozen=True)
class _Live:
    """A result that still has its rows, and the user's own data, which stay in R."""

    result: Any  # A Result or a SmallAreas.
    data: Any = None


class Actions:
    """Keeps each result for as long as R has the object that stands for it."""

    def __init__(self) -> None:
        self._live: dict[str, _Live] = {}

    def forget(self, keys: Iterable[str]) -> None:
        dropped = [self._live.pop(key, None) is not None for key in keys]
        if any(dropped):
            gc.collect()  # A result has cycles, which would keep its rows here and its design in R.

    def perform(self, action: str, packed: dict[str, Any]) -> Any:
        """`packed` holds the arguments of the method called `action`."""
        return getattr(self, f"_{action}")(**dict(packed))

    def _fit(self, name: list[str], arguments: dict[str, Any]) -> Any:
        given = unpack_arguments(arguments)
        refuse_session_wrappers_in_workers(given)
        result = call_checked(getattr(pysurvdml, name[0]), name[0], given)
        return self._kept(_Live(result, arguments["data"]["value"]))

    def _from_json(self, source: list[str]) -> Any:
        try:
            text = Path(source[0]).read_text("utf-8", errors="replace")
        except OSError as error:
            raise StorageError(f"Cannot read {source[0]}: {error.strerror}.") from error
        return self._kept(_Live(_kind_of(text).from_json(source[0])))

    def _method(self, fit: dict[str, Any], name: list[str], arguments: dict[str, Any]) -> Any:
        return replies.for_r(self._called(fit, name[0], arguments))

    def _augment(self, fit: dict[str, Any], arguments: dict[str, Any]) -> Any:
        """Only the new columns cross, so that the user's own stay exactly as they are."""
        table, live = self._called(fit, "augment", arguments), self._find(fit)
        if len(table) != len(live.result._fits.data):
            raise OptionError(
                f"Each imputed copy has replicate weights of its own. In R, {method('to_survey')} "
                "gives them."
            )
        added = table.iloc[:, live.result._fits.data.shape[1] :]
        return {"data": live.data, "added": replies.for_r(added)}

    def _weights(self, fit: dict[str, Any], arguments: dict[str, Any]) -> Any:
        """One for each row of the data, and missing for a row that was not used."""
        weights = self._called(fit, "weights", arguments)
        return weights.reindex(range(len(self._find(fit).result._fits.data))).to_numpy()

    def _plot(self, fit: dict[str, Any], file: list[str] | None, arguments: dict[str, Any]) -> Any:
        """Save the figure, or else give its pixels as R's nativeRaster holds them."""
        figure = self._called(fit, "plot", arguments)
        if file:
            try:
                figure.savefig(file[0], dpi=_DOTS_PER_INCH)
            except (OSError, ValueError) as error:
                raise OptionError(f"The plot cannot be saved as {file[0]}: {error}") from None
            return None
        from matplotlib.image import imread

        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=_DOTS_PER_INCH, facecolor="white")
        picture.seek(0)
        colours = np.round(255 * imread(picture)).astype(np.uint8)  # Red, green, blue and alpha.
        return {"pixels": colours.view("<i4").ravel(), "size": colours.shape[:2]}

    def _to_survey(self, fit: dict[str, Any], arguments: dict[str, Any]) -> Any:
        return {"design": self._called(fit, "to_survey", arguments), "data": self._find(fit).data}

    def _tidy_at(self, fit: dict[str, Any], level: np.ndarray) -> Any:
        """`tidy`, with limits at another confidence level."""
        result = self._find(fit).result
        record = result._record.by_area if isinstance(result, SmallAreas) else result._record
        wanted = require_between("level", float(level[0]), 0, 1)
        tables = (table for copies in record.tables.values() for table in copies)
        if not all(np.isnan([table.low, table.high]).all() for table in tables):
            raise OptionError(
                "Limits for quantiles, few events or small areas hold at the fit's own level "
                f"alone. Use update(fit, {option('level', wanted)})."
            )
        other = replace(record, settings=record.settings | {"level": wanted})
        return replies.for_r(Result(other).tidy(details=True))

    def _compare(self, arguments: dict[str, Any]) -> Any:
        found = call_checked(pysurvdml.compare, "compare", unpack_arguments(arguments))
        names = ("columns", "shares", "mismatches", "pairs")
        return replies.for_r({name: getattr(found, name) for name in names})

    def _describe(self, arguments: dict[str, Any]) -> str:
        return repr(unpack_arguments(arguments)["design"])

    def _example(self, arguments: dict[str, Any]) -> Any:
        pair = call_checked(pysurvdml.simulation.example, "example", unpack_arguments(arguments))
        return replies.for_r({"panel": pair.panel, "survey": pair.survey, "truth": pair.truth})

    def _kept(self, live: _Live) -> Classed:
        key = uuid.uuid4().hex
        if isinstance(live.result, SmallAreas):
            national = self._kept(_Live(live.result.national, live.data))
            described = replies.describe_areas(live.result) | {"national": national}
        else:
            described = replies.describe_result(live.result)
        self._live[key] = live
        return Classed("survdml_result", described | {"key": key})

    def _find(self, fit: dict[str, Any]) -> _Live:
        """The live result, or else the one that the R object stores."""
        with suppress(KeyError):
            return self._live[fit["key"][0]]
        return _Live(_kind_of(fit["json"][0]).from_json(fit["json"][0]))

    def _called(self, fit: dict[str, Any], name: str, arguments: dict[str, Any]) -> Any:
        given = unpack_arguments(arguments)
        given |= {key: tuple(given[key]) for key in _LABELS if isinstance(given.get(key), list)}
        result = self._find(fit).result
        if not hasattr(result, name):
            raise OptionError(
                f"{method(name)} is not for small areas. See ?small_areas, and fit$national."
                if isinstance(result, SmallAreas)
                else f"{method(name)} is for a result of {method('small_areas')}."
            )
        try:
            return call_checked(getattr(result, name), name, given)
        except StorageError:
            if isinstance(result, SmallAreas) or result._kept_fits is not None:
                raise
            raise StorageError(
                f"{method(name)} needs the respondents' rows here, and a fit that was saved, or "
                "made in another R process, has none. With the data at hand, fit <- update(fit) "
                "repeats it with the same seed."
            ) from None


def _kind_of(stored: str) -> type[Result] | type[SmallAreas]:
    """Stored JSON opens with the name of its format."""
    return SmallAreas if f'"{AREAS_FORMAT}"' in stored[:100] else Result
