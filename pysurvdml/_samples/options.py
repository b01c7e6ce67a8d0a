"""The checked options of one analysis."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Literal, Protocol, runtime_checkable

import pandas as pd

from pysurvdml._base.errors import OptionError
from pysurvdml._base.notes import require_choice

MISSING_CHOICES = "missing='drop', missing='category' or missing=pysurvdml.r.Mice()"


def require_count(option: str, value: object, least: int) -> int:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def require_between(
    option: str, value: object, low: float, high: float = math.inf, *, up_to: bool = False
) -> float:
    """Refuse anything but a number between the limits. With `up_to`, `high` itself passes."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (low < number < high or (up_to and number == high)):
        ceiling = "" if math.isinf(high) else f" and {'at most' if up_to else 'below'} {high}"
        raise OptionError(f"{option} must be a number above {low}{ceiling}, not {value!r}.")
    return number


@dataclass(frozen=True)
class CrossFit:
    """How the samples are split for cross-fitting.

    Parameters
    ----------
    folds
        The number of folds; 1 means no cross-fitting.
    repeats
        The number of independent splits, whose estimates are combined by their median.
    groups
        The most groups of clusters, by inclusion probability, in each stratum.
    delta
        The share of clusters left out of each active subset.
    compensation
        How an active subset's weights make up for the clusters left out: by the number that it
        really holds ("realised"), or by the number aimed at ("paper").
    """

    folds: int = 5
    repeats: int = 1
    groups: int = 4
    delta: float = 0.01
    compensation: Literal["realised", "paper"] = "realised"

    def __post_init__(self) -> None:
        for name in ("folds", "repeats", "groups"):
            object.__setattr__(self, name, require_count(name, getattr(self, name), 1))
        object.__setattr__(
            self, "delta", require_between("delta", self.delta, 0, 1) if self.delta != 0 else 0.0
        )
        require_choice("compensation", self.compensation, ("realised", "paper"))
        if self.folds == 1 and replace(self, folds=5) != CrossFit():
            raise OptionError(
                "With folds=1 nothing is split, so repeats, groups, delta and compensation cannot "
                "be honoured."
            )


@runtime_checkable
class Imputer(Protocol):
    """What `missing=` needs of `pysurvdml.r.Mice`."""

    def _check(self) -> None: ...

    def _impute(self, frame: pd.DataFrame, seed: int) -> list[pd.DataFrame]: ...


@dataclass(frozen=True)
class Options:
    """The arguments of `estimate` that decide the numbers, apart from learners and folds."""

    formula: str
    selection: str | None
    cluster: str | None
    subset: str | None
    by: tuple[str, ...]
    population_size: float | None
    domain_size: float | Mapping[Any, float] | None
    weight_scale: str
    missing: str | Imputer
    family: str
    fluctuation: str
    variance: str
    interval: str
    level: float
    max_columns: int

    def __post_init__(self) -> None:
        texts = {"selection": self.selection, "cluster": self.cluster, "subset": self.subset}
        for name, text in [*texts.items(), *(("by", name) for name in self.by)]:
            if text is not None and not isinstance(text, str):
                raise OptionError(f"{name}= takes text, not {type(text).__name__}.")
        if not isinstance(self.missing, Imputer) and not (
            isinstance(self.missing, str) and self.missing in ("raise", "drop", "category")
        ):
            raise OptionError(f"Use missing='raise', {MISSING_CHOICES}; not {self.missing!r}.")
        require_choice("weight_scale", self.weight_scale, ("auto", "population", "relative"))
        require_choice("family", self.family, ("auto", "gaussian", "binomial"))
        require_choice("fluctuation", self.fluctuation, ("auto", "linear", "logistic"))
        require_choice("variance", self.variance, ("auto", "survey"))
        require_choice("interval", self.interval, ("t", "normal"))
        require_between("level", self.level, 0, 1)
        require_count("max_columns", self.max_columns, 1)
        if self.population_size is not None:
            require_between("population_size", self.population_size, 0)
        if self.domain_size is not None:
            self._check_domain_size()

    def _check_domain_size(self) -> None:
        sizes = self.domain_size
        if self.population_size is None or not (self.by or self.subset):
            raise OptionError("domain_size= needs population_size=, and subset= or by=.")
        if isinstance(sizes, Mapping) != bool(self.by):
            raise OptionError("domain_size is a number for subset=, and a dict of levels for by=.")
        for size in sizes.values() if isinstance(sizes, Mapping) else [sizes]:
            require_between("domain_size", size, 0)
