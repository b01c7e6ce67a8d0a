"""How the user wants the samples split."""

from dataclasses import dataclass, replace
from typing import Literal

from pysurvdml._base.checks import require_between, require_choice, require_count
from pysurvdml._base.errors import OptionError

_MOST = 1000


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
            if getattr(self, name) > _MOST:
                raise OptionError(f"{name}={getattr(self, name):,} is past the limit of {_MOST:,}.")
        object.__setattr__(
            self, "delta", require_between("delta", self.delta, 0, 1) if self.delta != 0 else 0.0
        )
        require_choice("compensation", self.compensation, ("realised", "paper"))
        if self.folds == 1 and replace(self, folds=5) != CrossFit():
            raise OptionError(
                "With folds=1 nothing is split, so repeats, groups, delta and compensation cannot "
                "be honoured."
            )
