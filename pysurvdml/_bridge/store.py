"""Results as plain R lists, in files that open without Python."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from pysurvdml._base.atomic import replacing
from pysurvdml._bridge.frames import frame_to_r
from pysurvdml._bridge.session import call, require


def write_rds(content: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Save nested dicts as named lists. Frames under the key "vcov" become labelled matrices."""
    require()
    value = _prepare(content, as_matrix=False)
    with replacing(path) as scratch:
        call("write_rds", value, str(scratch.absolute()))


def _prepare(value: Any, as_matrix: bool) -> Any:
    if isinstance(value, pd.DataFrame):
        if not as_matrix:
            return frame_to_r(value)
        labels = ([_label(label) for label in axis] for axis in value.axes)
        return call("labelled_matrix", value.to_numpy(dtype=float), *labels)
    if isinstance(value, Mapping):
        return {key: _prepare(item, as_matrix or key == "vcov") for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_prepare(item, as_matrix) for item in value]
    return value


def _label(label: object) -> str:
    """An outcome and a domain are joined by a colon, as R joins them."""
    return ":".join(map(str, label)) if isinstance(label, tuple) else str(label)
