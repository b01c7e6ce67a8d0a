"""Replicate weights, described in the words of `survey::svrepdesign`."""

from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np

from pysurvdml._base.arrays import Floats
from pysurvdml._base.checks import require_choice
from pysurvdml._base.errors import DesignError
from pysurvdml._base.notes import listing
from pysurvdml._base.wording import option
from pysurvdml._designs.layout import ReplicateWeights

_TYPES = ("BRR", "Fay", "JK1", "JK2", "JKn", "bootstrap", "successive-difference", "ACS", "other")
_FIXED_RSCALES = ("JK2", "successive-difference", "ACS")
_FIXED_SCALE = ("BRR", "Fay", *_FIXED_RSCALES)


class _NotGiven(int):
    """A default that reads as False, and can be told from a False that the user passed."""

    def __repr__(self) -> str:
        return "False"


MSE_BY_TYPE = cast(bool, _NotGiven())

_option = partial(option, of="Design")


def replicate_weights(
    columns: Floats,
    weights: Floats,
    kind: str | None,
    scale: float | None,
    rscales: float | Sequence[float] | None,
    rho: float | None,
    mse: bool,
    combined: bool,
) -> ReplicateWeights:
    """Check the settings, and fill in the scale that the type implies."""
    count = columns.shape[1]
    if count < 2:
        raise DesignError(
            f"{_option('replicates')} must name at least two columns; it found {count}."
        )
    if kind is None and scale is None:
        raise DesignError(
            f"Replicate weights need {_option('replicate_type')} or {_option('scale')}, since the "
            "variance depends on it. The survey's documentation says "
            f"which of {listing(_TYPES, 9)} applies."
        )
    require_choice("replicate_type", kind or "other", _TYPES)
    if (kind == "Fay") != (rho is not None) or not 0 <= (rho or 0) < 1:
        raise DesignError(
            f"{_option('replicate_type', 'Fay')} and a {_option('rho')} in [0, 1) go together."
        )
    if kind == "JKn" and rscales is None:
        raise DesignError(
            f"{_option('replicate_type', 'JKn')} needs {_option('rscales')}: for each replicate, "
            "(n - 1)/n, where its stratum has n clusters."
        )
    if scale is None or kind in _FIXED_SCALE:
        implied = _implied_scale(kind, count, rho or 0.0)
        if scale is not None and not np.isclose(scale, implied, rtol=0.01, atol=0):
            raise _fixed_by_type(kind, "scale", implied)
        scale = implied
    each = np.asarray(1.0 if rscales is None else rscales, dtype=float)
    if each.shape not in ((), (count,)) or not (np.all(each >= 0) and each.any() and scale > 0):
        raise DesignError(
            f"{_option('scale')} must be positive, and {_option('rscales')} one or {count} "
            "numbers, none negative."
        )
    if kind in _FIXED_RSCALES and (each != 1).any():
        raise _fixed_by_type(kind, "rscales", 1)
    if isinstance(mse, _NotGiven):
        mse = kind == "ACS"
    full = columns if combined else columns * weights[:, None]
    ratio = full.sum(axis=0).mean() / weights.sum()
    if not 0.5 < ratio < 2:
        raise DesignError(
            f"With {_option('combined_weights', combined)}, the replicate weights sum to "
            f"{ratio:.3g} times the sampling weights. Check them, or pass "
            f"{_option('combined_weights', not combined)}."
        )
    return ReplicateWeights(full, float(scale), np.broadcast_to(each, count).copy(), bool(mse))


def _fixed_by_type(kind: str | None, argument: str, value: float) -> DesignError:
    return DesignError(
        f"{_option('replicate_type', kind)} fixes {argument} at {value:.4g}, and R's svrepdesign "
        f"would ignore yours. Leave {_option(argument)} out, or pass "
        f"{_option('replicate_type', 'other')} with {_option('scale')}."
    )


def _implied_scale(kind: str | None, count: int, rho: float) -> float:
    match kind:
        case "BRR" | "Fay":
            return 1 / (count * (1 - rho) ** 2)
        case "JK1":
            return (count - 1) / count
        case "JK2" | "JKn":
            return 1.0
        case "bootstrap":
            return 1 / (count - 1)
        case "successive-difference" | "ACS":
            return 4 / count
    raise DesignError(f"{_option('replicate_type', 'other')} needs {_option('scale')}.")
