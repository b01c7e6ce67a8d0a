"""The checked options of one analysis."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import pandas as pd

from pysurvdml._base.checks import require_between, require_choice, require_count
from pysurvdml._base.errors import OptionError

MISSING_CHOICES = "missing='drop', missing='category' or missing=pysurvdml.r.Mice()"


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
