"""The checked options of one analysis."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol, runtime_checkable

import pandas as pd

from pysurvdml._base.checks import require_between, require_choice, require_count
from pysurvdml._base.errors import OptionError
from pysurvdml._base.wording import Code, option

FAMILIES = ("gaussian", "binomial", "poisson")
LISTS = ("by", "banner", "benchmarks")  # The options that take one text or several.
_MOST_PROBABILITIES = 99


@runtime_checkable
class Imputer(Protocol):
    """What `missing=` needs of `pysurvdml.r.Mice`."""

    def _check(self) -> None: ...

    def _impute(self, frame: pd.DataFrame, seed: int) -> list[pd.DataFrame]: ...


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments that decide the numbers, apart from learners and folds."""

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
    missing_outcomes: str
    data_weights: str | None
    data_groups: str | None
    benchmarks: tuple[str, ...]
    banner: tuple[str, ...] = ()
    separately: str | None = None
    estimand: Literal["mean", "quantile", "regression"] = "mean"
    probs: tuple[float, ...] = ()  # Of quantiles.
    covariates: str | None = None  # Of a regression, whose `formula` is the model itself.

    def __post_init__(self) -> None:
        texts = (
            "selection", "cluster", "subset", "data_weights", "data_groups", "covariates",
            "separately",
        )  # fmt: skip
        given = [(name, getattr(self, name)) for name in texts if getattr(self, name) is not None]
        given += [(name, text) for name in LISTS for text in getattr(self, name)]
        for name, text in given:
            if not isinstance(text, str):
                raise OptionError(f"{option(name)} takes text, not {type(text).__name__}.")
        if not isinstance(self.missing, Imputer) and not (
            isinstance(self.missing, str) and self.missing in ("raise", "drop", "category")
        ):
            raise OptionError(
                f"Use {option('missing', 'raise')}, {option('missing', 'drop')}, "
                f"{option('missing', 'category')} or "
                f"{option('missing', Code('pysurvdml.r.Mice()'))}; not {self.missing!r}."
            )
        require_choice("missing_outcomes", self.missing_outcomes, ("auto", "exclude"))
        require_choice("weight_scale", self.weight_scale, ("auto", "population", "relative"))
        require_choice("family", self.family, ("auto", *FAMILIES))
        require_choice("fluctuation", self.fluctuation, ("auto", "linear", "logistic"))
        require_choice("variance", self.variance, ("auto", "survey", "textbook", "leverage"))
        require_choice("interval", self.interval, ("t", "normal", "small_sample"))
        require_between("level", self.level, 0, 1)
        require_count("max_columns", self.max_columns, 1)
        if self.population_size is not None:
            require_between("population_size", self.population_size, 0)
        if self.by and self.banner:
            raise OptionError(
                f"{option('by')} crosses its columns and {option('banner')} sets them side by "
                "side, so give one or the other. For a crossing within a banner, make it a column. "
                f"For waves or vendors, use {option('separately')}."
            )
        if self.estimand != "mean":
            self._refuse_options_of_means()
        if self.estimand == "quantile":
            self._check_probs()
        if self.domain_size is not None:
            self._check_domain_size()

    @property
    def excludes(self) -> bool:
        """Whether each outcome is estimated among the people who answer it."""
        return self.missing_outcomes == "exclude"

    def _refuse_options_of_means(self) -> None:
        unused = {
            "domain_size": self.domain_size is not None,
            "fluctuation": self.fluctuation != "auto",
            "family": self.estimand == "quantile" and self.family != "auto",
        }
        for name, given in unused.items():
            if given:
                raise OptionError(
                    f"{option(name)} belongs to means, so a {self.estimand} cannot honour it."
                )

    def _check_probs(self) -> None:
        for prob in self.probs:
            require_between("Each of probs", prob, 0, 1)
        if not 0 < len(set(self.probs)) == len(self.probs) <= _MOST_PROBABILITIES:
            raise OptionError(f"probs must hold 1 to {_MOST_PROBABILITIES} different numbers.")

    def _check_domain_size(self) -> None:
        sizes = self.domain_size
        if self.population_size is None or not (self.by or self.subset):
            raise OptionError(
                f"{option('domain_size')} needs {option('population_size')}, and "
                f"{option('subset')} or {option('by')}."
            )
        if isinstance(sizes, Mapping) != bool(self.by):
            raise OptionError(
                f"{option('domain_size')} is one number with {option('subset')}, and a number for "
                f"each level with {option('by')}."
            )
        for size in sizes.values() if isinstance(sizes, Mapping) else [sizes]:
            require_between("domain_size", size, 0)
