"""The columns of the smooth learner: main effects, curves, steps and products, on common scales."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike
from scipy.special import ndtr

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.linear import two_valued

_OVERHANG = 0.25  # Curves and products level off this share of the range beyond the data.


@dataclass(frozen=True)
class Scaling:
    """Centres the columns that vary, and gives them a standard deviation of 1.

    A column with two values has them 2 apart instead, so that a rare level is shrunk the most.
    """

    columns: Ints
    centre: Floats
    scale: Floats
    continuous: Ints  # Positions among `columns`.

    @classmethod
    def of(cls, x: Floats) -> Self:
        """The scaling of these rows."""
        x = np.asfortranarray(x)
        low, high, simple = two_valued(x)
        columns = np.flatnonzero(high - low > 1e-13 * np.abs(high))
        scale = (high - low) / 2
        scale[~simple] = x.T[~simple].std(axis=1)
        return cls(
            columns, x.mean(axis=0)[columns], scale[columns], np.flatnonzero(~simple[columns])
        )

    def __call__(self, x: Floats) -> Floats:
        main = np.ascontiguousarray(x.T[self.columns], dtype=float).T
        main -= self.centre
        main /= self.scale
        return main


@dataclass(frozen=True)
class Warp:
    """Bounds a standardised covariate, and takes a shifted logarithm if it has one long tail."""

    low: float
    high: float
    pole: float | None = None
    centre: float = 0.0
    scale: float = 1.0

    @classmethod
    def of(cls, values: Floats) -> Self:
        """The warp that makes these values roughly symmetric."""
        ordered = np.sort(values)
        least, most = ordered[0], ordered[-1]
        overhang = _OVERHANG * (most - least)
        skew = np.mean(values * values * values)
        if abs(skew) < 1:
            return cls(least - overhang, most + overhang)
        # The logarithm is of the distance from a pole, which is placed so that the 5% and 95%
        # quantiles then lie equally far from the median.
        side = np.sign(skew)
        near, middle, far = np.sort(side * _quantiles(ordered, np.array([0.05, 0.5, 0.95])))
        bend = near + far - 2 * middle
        if bend < 1e-6:
            return cls(least, most)
        edge = min(side * least, side * most)
        pole = side * min((near * far - middle**2) / bend, edge - 0.01 * (far - near))
        logs = np.log(np.abs(values - pole))
        low, high = (least, most + 4 * overhang) if side > 0 else (least - 4 * overhang, most)
        return cls(low, high, pole, logs.mean(), logs.std())

    def __call__(self, values: Floats) -> Floats:
        values = np.clip(values, self.low, self.high)
        if self.pole is None:
            return values
        return (np.log(np.abs(values - self.pole)) - self.centre) / self.scale


@dataclass(frozen=True)
class Curve:
    """A natural cubic spline without its straight line.

    The columns are uncorrelated and ever more wiggly, and are scaled so that a ridge penalty on
    them is the usual penalty on the second derivative.
    """

    knots: Floats
    rotation: Floats

    @classmethod
    def of(cls, values: Floats) -> Self | None:
        """The spline with knots at quantiles, or None where too few of them differ."""
        ordered = np.sort(values)
        count = int(np.clip(2.6 * len(values) ** 0.2, 5, 16))
        knots = ordered[np.r_[True, np.diff(ordered) > 0]]
        if len(knots) > count:
            knots = _quantiles(ordered, ndtr(np.linspace(-2.5, 2.5, count)))
        knots = knots[np.r_[True, np.diff(knots) > 1e-3 * np.ptp(knots)]]
        typical = _quantiles(ordered, (np.arange(400) + 0.5) / 400)
        if len(knots) < 3 or len(np.unique(typical)) < 3:
            return None
        at_knots = _radial(knots, knots)
        natural = np.linalg.svd(at_knots[:, :2])[0][:, 2:]
        roughness, shapes = np.linalg.eigh(natural.T @ at_knots[:, 2:] @ natural)
        bends = natural @ shapes / np.sqrt(roughness)
        radial = _radial(typical, knots)
        line, curves = radial[:, :2], radial[:, 2:] @ bends
        slopes = np.linalg.lstsq(line, curves, rcond=None)[0]
        curves -= line @ slopes
        variances, order = np.linalg.eigh(curves.T @ curves / len(curves))
        return cls(knots, np.vstack([-slopes, bends]) @ order[:, ::-1] / np.sqrt(variances[-1]))

    def __call__(self, values: Floats) -> Floats:
        return (self.rotation.T @ _radial(values, self.knots).T).T


def _radial(values: Floats, knots: Floats) -> Floats:
    """A constant, the values, and their cubed distance from each knot."""
    radial = np.empty((len(knots) + 2, len(values)))
    radial[0], radial[1] = 1, values
    cubes = np.subtract(values, knots[:, None], out=radial[2:])
    cubes *= cubes * cubes
    np.abs(cubes, out=cubes)
    return radial.T


def _quantiles(ordered: Floats, shares: Floats) -> Floats:
    return ordered[np.rint(shares * (len(ordered) - 1)).astype(int)]


@dataclass(frozen=True)
class Step:
    """A jump in one standardised column, on the scale of a two-valued one."""

    column: int
    cut: float
    share: float  # Of the rows above the cut.

    def __call__(self, main: Floats) -> Floats:
        return 2 * ((main[:, self.column] > self.cut) - self.share)


class StepSearch:
    """Finds where a jump in one column would add most to a straight line."""

    def __init__(self, column: int, main: Floats) -> None:
        self._column, self._order = column, np.argsort(main[:, column])
        self._values = main[self._order, column]
        cuts = np.flatnonzero(np.diff(self._values) > 1e-9)
        edge = max(10, len(main) // 50)
        self._cuts = cuts[(cuts + 1 >= edge) & (cuts + 1 <= len(main) - edge)]

    def best(self, negative_gradient: Floats, curvature: Floats) -> tuple[float, Step] | None:
        """The largest squared score statistic, and its step."""
        if not len(self._cuts):
            return None
        negative_gradient, curvature = negative_gradient[self._order], curvature[self._order]
        total = curvature.sum()
        line = self._values - curvature @ self._values / total
        sum_of_squares = curvature @ line**2 + 1e-12
        score, mass, moment = (
            np.cumsum(part)[self._cuts] for part in (negative_gradient, curvature, curvature * line)
        )
        score = (
            score
            - mass * negative_gradient.sum() / total
            - moment * (negative_gradient @ line) / sum_of_squares
        )
        information = np.maximum(mass - mass**2 / total - moment**2 / sum_of_squares, 0)
        statistic = score**2 / (information + 1)
        best = int(np.argmax(statistic >= statistic.max() * (1 - 1e-7)))
        last = self._cuts[best]  # The last of the ordered rows below the cut.
        cut, share = self._values[last : last + 2].mean(), 1 - (last + 1) / len(line)
        return float(statistic[best]), Step(self._column, float(cut), float(share))


def promising_pairs(
    columns: Floats, negative_gradient: Floats, curvature: Floats, most: int
) -> list[tuple[int, int]]:
    """The pairs of columns whose products have the largest score statistics."""
    first, second = np.triu_indices(columns.shape[1], 1)
    if len(first) > most:
        negative_gradient, curvature = np.array([negative_gradient, curvature], columns.dtype)
        centred = columns - curvature @ columns / curvature.sum()
        squares = centred * centred
        squares *= np.sqrt(curvature)[:, None]
        score, information = (centred.T * negative_gradient) @ centred, squares.T @ squares
        statistic = (score**2 / (information + 1))[first, second]
        kept = np.sort(np.argsort(-statistic, kind="stable")[:most])
        first, second = first[kept], second[kept]
    return list(zip(first.tolist(), second.tolist(), strict=True))


class Positions(NamedTuple):
    """Where each kind of term stands among the columns."""

    linear: Ints  # The main effects, and the logarithms of the skewed ones.
    curves: list[Ints]
    steps: Ints
    products: Ints


@dataclass(frozen=True)
class Terms:
    """The model's columns: an intercept, and then as `Positions` lists them."""

    scaling: Scaling
    warps: dict[int, Warp] = field(default_factory=dict)
    logs: tuple[int, ...] = ()
    curves: dict[int, Curve] = field(default_factory=dict)
    steps: tuple[Step, ...] = ()
    pairs: tuple[tuple[int, int], ...] = ()  # Positions among the factors.

    def factors(self, main: Floats, precision: DTypeLike = float) -> Floats:
        """What products are made of: the warped columns, and then the steps."""
        factors = np.vstack([main.T, *(step(main) for step in self.steps)], dtype=precision).T
        for j, warp in self.warps.items():
            factors[:, j] = warp(main[:, j])
        return factors

    def columns(
        self, main: Floats, bends: dict[int, Floats] | None = None, precision: DTypeLike = float
    ) -> Floats:
        """The model matrix, from the standardised covariates and any curves' known columns."""
        factors = self.factors(main, precision).T
        parts = [
            np.ones((1, len(main))),
            main.T,
            factors[list(self.logs)],
            *(
                (bends[j] if bends else curve(self.warps[j](main[:, j]))).T
                for j, curve in self.curves.items()
            ),
            factors[main.shape[1] :],
        ]
        plain = sum(map(len, parts))
        columns = np.empty((plain + len(self.pairs), len(main)), precision)
        np.concatenate(parts, out=columns[:plain])
        for product, (i, j) in zip(columns[plain:], self.pairs, strict=True):
            np.multiply(factors[i], factors[j], out=product)
        return columns.T

    def pruned(self, coefficients: Floats) -> tuple[Self, Floats]:
        """The terms and coefficients without the curves and products that were left out."""
        positions, kept = self.positions(), np.ones(len(coefficients), dtype=bool)
        curves = {}
        for (j, curve), columns in zip(self.curves.items(), positions.curves, strict=True):
            kept[columns] = coefficients[columns].any()
            if kept[columns[0]]:
                curves[j] = curve
        kept[positions.products] = coefficients[positions.products] != 0
        pairs = tuple(compress(self.pairs, kept[positions.products]))
        return replace(self, curves=curves, pairs=pairs), coefficients[kept]

    def is_plain(self, coefficients: Floats) -> bool:
        """Whether the intercept and the main effects are all that these coefficients use."""
        return not coefficients[1 + len(self.scaling.columns) :].any()

    def positions(self) -> Positions:
        """Where each kind of term stands."""
        sizes = [1, len(self.scaling.columns) + len(self.logs)]
        sizes += [curve.rotation.shape[1] for curve in self.curves.values()] + [len(self.steps)]
        ends = np.cumsum(sizes)
        _, linear, *curves, steps, products = np.split(np.arange(ends[-1] + len(self.pairs)), ends)
        return Positions(linear, curves, steps, products)


class Covariates:
    """What the smooth fits of any outcomes on the same rows share. Parts are made when needed."""

    def __init__(self, x: Floats) -> None:
        x = np.asfortranarray(x)
        self.scaling = Scaling.of(x)
        self.main = self.scaling(x)
        self._bends: dict[int, Floats] = {}
        self._searches: dict[int, StepSearch] = {}

    @cached_property
    def warps(self) -> dict[int, Warp]:
        return {int(j): Warp.of(self.main[:, j]) for j in self.scaling.continuous}

    @cached_property
    def curves(self) -> dict[int, Curve]:
        curves = {j: Curve.of(warp(self.main[:, j])) for j, warp in self.warps.items()}
        return {j: curve for j, curve in curves.items() if curve is not None}

    def bends(self, column: int) -> Floats:
        """The columns of one curve."""
        return self.curves[column](self.warps[column](self.main[:, column]))

    def step_search(self, column: int) -> StepSearch:
        if column not in self._searches:
            self._searches[column] = StepSearch(column, self.main)
        return self._searches[column]

    def columns(self, terms: Terms, precision: DTypeLike) -> Floats:
        self._bends |= {j: self.bends(j) for j in terms.curves if j not in self._bends}
        return terms.columns(self.main, self._bends, precision)
