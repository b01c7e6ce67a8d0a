"""Splines, polynomials and scaling, with R's columns. A missing row gives a missing row.

`poly` makes the powers of x orthonormal, by Gram and Schmidt's method. `bs` gives the B-splines on
knots at the quantiles of x. `ns` gives the combinations of cubic B-splines that are straight beyond
the boundary knots, chosen by the same QR decomposition as in R's package splines.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pysurvdml._base.arrays import Floats
from pysurvdml._formulas.values import (
    Logical,
    Refusal,
    flag,
    is_column,
    number_list,
    numbers,
    one_number,
    whole_number,
)

_MOST_COLUMNS = 50


def scale(x: Any, center: Any = True, scale: Any = True) -> Floats:
    values = _column(x, "scale")
    known = ~np.isnan(values)
    if not isinstance(center, bool | Logical):
        values = values - one_number(center, "center=")
    elif flag(center, "center=") and known.any():
        values = values - values[known].mean()
    if not isinstance(scale, bool | Logical):
        return values / one_number(scale, "scale=")
    root_mean_square = np.sqrt((values[known] ** 2).sum() / max(1, known.sum() - 1))
    return values / root_mean_square if flag(scale, "scale=") and root_mean_square else values


def poly(x: Any, degree: Any = 1, raw: Any = False) -> Floats:
    if is_column(degree):
        raise Refusal("poly() takes one column; for two, write poly(x, 2) * poly(z, 2)")
    width = whole_number(degree, "degree=", 1, _MOST_COLUMNS)
    if flag(raw, "raw="):
        return _column(x, "poly")[:, None] ** np.arange(1, width + 1)

    def orthonormal(values: Floats) -> Floats:
        centred = values - values.mean()
        basis = np.zeros((len(values), width + 1), order="F")
        basis[:, 0] = len(values) ** -0.5
        for power in range(1, min(width + 1, len(np.unique(values)))):
            column = centred * basis[:, power - 1]
            for _ in range(2):  # The second pass removes the first one's rounding.
                column -= basis[:, :power] @ (column @ basis[:, :power])
            basis[:, power] = column / np.linalg.norm(column)
        return basis[:, 1:]

    return _on_finite_rows(_column(x, "poly"), orthonormal)


def natural_spline(
    x: Any, df: Any = None, knots: Any = None, intercept: Any = False, boundary_knots: Any = None
) -> Floats:
    skipped = 0 if flag(intercept, "intercept=") else 1  # The first B-spline.

    def basis(values: Floats) -> Floats:
        padded = _knots(values, df, knots, boundary_knots, degree=3, least=2 - skipped)
        splines, ends = _b_splines(padded, 3), padded[[0, -1]]
        inside = np.clip(values, *ends)
        straight = splines(inside) + (values - inside)[:, None] * splines(inside, 1)
        # The combinations of B-splines with no curvature at either end.
        rotation = np.linalg.qr(splines(ends, 2)[:, skipped:].T, mode="complete")[0]
        return straight[:, skipped:] @ rotation[:, 2:]

    return _on_finite_rows(_column(x, "ns"), basis)


def b_spline(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: Any = False,
    boundary_knots: Any = None,
) -> Floats:
    power = whole_number(degree, "degree=", 1, _MOST_COLUMNS)
    skipped = 0 if flag(intercept, "intercept=") else 1  # The first B-spline.

    def basis(values: Floats) -> Floats:
        padded = _knots(values, df, knots, boundary_knots, degree=power, least=power + 1 - skipped)
        return _b_splines(padded, power)(values)[:, skipped:]

    return _on_finite_rows(_column(x, "bs"), basis)


def _column(x: Any, function: str) -> Floats:
    if not is_column(x):
        raise Refusal(f"{function}() needs a column")
    return numbers(x)


def _on_finite_rows(values: Floats, basis: Callable[[Floats], Floats]) -> Floats:
    known = np.isfinite(values)
    if not known.any():
        return np.full((len(values), 1), np.nan)
    found = basis(values[known])
    result = np.full((len(values), found.shape[1]), np.nan)
    result[known] = found
    return result


def _b_splines(knots: Floats, degree: int) -> Any:
    from scipy.interpolate import BSpline

    return BSpline(knots, np.eye(len(knots) - degree - 1), degree)


def _knots(
    values: Floats, df: Any, knots: Any, boundary: Any, *, degree: int, least: int
) -> Floats:
    """All knots, with the two ends repeated. `least` is the width with no inner knot."""
    ends = np.array([values.min(), values.max()])
    if boundary is not None:
        ends = np.sort(number_list(boundary, "Boundary.knots="))
        if len(ends) != 2 or not 0 < ends[1] - ends[0] < np.inf:
            raise Refusal("Boundary.knots= takes two different finite numbers")
    if not 0 < ends[1] - ends[0] < np.inf:
        raise Refusal("a spline needs a variable that varies")
    inner = np.sort(number_list(knots, "knots="))
    if len(inner) > _MOST_COLUMNS:
        raise Refusal(f"knots= is past the limit of {_MOST_COLUMNS} knots")
    if ((inner <= ends[0]) | (inner >= ends[1])).any():
        raise Refusal(f"knots= must lie between the boundary knots, {ends[0]:g} and {ends[1]:g}")
    if knots is None and df is not None:
        count = whole_number(df, "df=", least, max(least, _MOST_COLUMNS)) - least
        within = values[(values >= ends[0]) & (values <= ends[1])]
        if not len(within):
            raise Refusal("no value lies between the Boundary.knots")
        inner = np.quantile(within, np.linspace(0, 1, count + 2)[1:-1])
        inner = inner[(inner > ends[0]) & (inner < ends[1])]  # Ties can put a quantile on an end.
    return np.concatenate([[ends[0]] * (degree + 1), inner, [ends[1]] * (degree + 1)])
