"""How the user wants the samples split."""

from dataclasses import dataclass, replace
from typing import Literal

from pysurvdml._base.checks import require_between, require_choice, require_count
from pysurvdml._base.errors import OptionError
from pysurvdml._base.wording import option

_MOST = 1000


@dataclass(frozen=True)
class CrossFit:
    """How the samples are split for cross-fitting.

    Parameters
    ----------
    folds
        The number of folds; 1 means no cross-fitting.
    repeats
        The number of independent splits into folds, whose estimates are combined by their median.
    groups
        The greatest number of probability groups in each stratum. Clusters with similar inclusion
        probabilities form a group, and each group is spread evenly over the folds.
    delta
        Each fold's selection model is fitted on a random subset of the other folds' clusters. This
        is the share by which that subset falls short of their expected number.
    compensation
        How that subset's weights make up for the clusters left out: by the number that it really
        holds ("realised"), or by the number aimed at, as in the paper ("paper").

    Notes
    -----
    `groups`, `delta` and `compensation` matter only for a `Design` that has `cluster_prob`.

    References
    ----------
    Seaman, Nyberg, Copas and Presanis. Debiased machine learning for combining probability and
    nonprobability survey data. arXiv 2508.08948.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> pair = sd.simulation.example(seed=1)
    >>> folds = sd.CrossFit(folds=3, repeats=2)
    >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm", folds=folds)
    >>> fit.settings["folds"], fit.settings["repeats"]
    (3, 2)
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
                raise OptionError(
                    f"{option(name, getattr(self, name), of='CrossFit')} is past the limit of "
                    f"{_MOST:,}."
                )
        object.__setattr__(
            self, "delta", require_between("delta", self.delta, 0, 1) if self.delta != 0 else 0.0
        )
        require_choice("compensation", self.compensation, ("realised", "paper"))
        if self.folds == 1 and replace(self, folds=5) != CrossFit():
            raise OptionError(
                f"With {option('folds', 1)} nothing is split, so repeats, groups, delta and "
                "compensation cannot be honoured."
            )
