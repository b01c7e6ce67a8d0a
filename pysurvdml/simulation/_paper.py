"""The population and the 48 scenarios of the paper's simulation study (arXiv:2508.08948).

A cluster has a negative binomial number of households of each size, from one to three. A person's
covariates depend on

    mu = -1.3 + 0.5 H + household_effect * (household size) / 3,

where H is the cluster's number of households over the mean number, plus N(0, 0.1^2) noise. Then
x1 ~ N(mu, 0.4^2), x2 ~ N(mu, 0.2^2), P(x3 = 1) = expit(mu - 1.35) and P(x4 = 1) = expit(2 mu).
The outcome and selection models are the functions at the end of this file.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from pysurvdml._base.checks import require_count
from pysurvdml._base.errors import OptionError
from pysurvdml.simulation._population import Population
from pysurvdml.simulation._scenario import Scenario

SCENARIOS = tuple(f"{number}{suffix}" for suffix in ("", "b") for number in range(1, 25))
_SIZES = tuple(product((5000, 1000, 500), (150, 50), (20, 5)))


def paper_population(*, household_effect: float = 1.0, seed: int = 0) -> Population:
    """The paper's synthetic population: about 600,000 people in 1,000 clusters.

    Parameters
    ----------
    household_effect : float
        The effect of household size on the covariates' means. The paper prints 0.5, but its
        stated shares of `x3` and `x4` (0.2 and 0.5) and its coverages arise from 1.
    seed : int
        Fixes the population.

    Returns
    -------
    Population
        Its `units` have the covariates `x1` to `x4`, and the ids `cluster` and `household`.

    References
    ----------
    Seaman, Nyberg, Copas and Presanis, arXiv:2508.08948.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> sd.simulation.paper_population().units["cluster"].nunique()
    1000
    """
    require_count("seed", seed, 0)
    if not np.isfinite(household_effect):
        raise OptionError(f"household_effect must be finite, not {household_effect!r}.")
    return _generate(float(household_effect), int(seed))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Generated(Population):
    """A population that travels to a worker as its recipe, not as its rows."""

    recipe: tuple[float, int] | None = None

    def __reduce_ex__(self, protocol: Any) -> Any:
        # `dataclasses.replace` copies the recipe, which then no longer describes the population.
        if self.recipe is not None and self is _generate(*self.recipe):
            return _generate, self.recipe
        return super().__reduce_ex__(protocol)


@lru_cache(maxsize=2)
def _generate(household_effect: float, seed: int) -> Population:
    rng = np.random.default_rng(seed)
    clusters, mean, variance = 1000, 100, 400
    counts = rng.negative_binomial(mean**2 / (variance - mean), mean / variance, (clusters, 3))
    households = counts.sum(axis=1)
    cluster_level = households / households.mean() + rng.normal(0, 0.1, clusters)
    size = np.repeat(np.tile([1, 2, 3], clusters), counts.ravel())
    household = np.repeat(np.arange(len(size)), size)
    cluster = np.repeat(np.arange(clusters), households)[household]
    mu = -1.3 + 0.5 * cluster_level[cluster] + household_effect * size[household] / 3
    units = pd.DataFrame(
        {
            "x1": rng.normal(mu, 0.4),
            "x2": rng.normal(mu, 0.2),
            "x3": rng.binomial(1, expit(mu - 1.35)),
            "x4": rng.binomial(1, expit(2 * mu)),
            "cluster": cluster,
            "household": household,
        }
    )
    return _Generated(
        units,
        ("x1", "x2", "x3", "x4"),
        cluster="cluster",
        household="household",
        recipe=(household_effect, seed),
    )


def paper_scenario(name: str | int, population: Population | None = None) -> Scenario:
    """One of the paper's scenarios: 1 to 24 (continuous outcome), or "1b" to "24b" (binary).

    Scenarios 1 to 24 draw clusters by Sampford's method, which needs R.

    Parameters
    ----------
    name : str or int
        The scenario's number in the paper.
    population : Population, optional
        By default, `paper_population()`.

    Returns
    -------
    Scenario

    References
    ----------
    Seaman, Nyberg, Copas and Presanis, arXiv:2508.08948.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> scenario = sd.simulation.paper_scenario("12b")
    >>> scenario.panel_size, scenario.clusters, scenario.households
    (500, 50, 5)
    """
    name = str(name)
    if name not in SCENARIOS:
        raise OptionError(f"The paper has no scenario {name!r}: choose from 1-24 and 1b-24b.")
    binary = name.endswith("b")
    nonlinear, position = divmod(int(name.removesuffix("b")) - 1, len(_SIZES))
    panel_size, clusters, households = _SIZES[position]
    nonlinear_outcome = _nonlinear_logit if binary else _nonlinear_mean
    return Scenario(
        name,
        paper_population() if population is None else population,
        outcome=nonlinear_outcome if nonlinear else _linear_outcome,
        selection=_nonlinear_selection if nonlinear else _linear_selection,
        panel_size=panel_size,
        clusters=clusters,
        households=households,
        sampling="systematic" if binary else "sampford",
        family="binomial" if binary else "gaussian",
        prevalence=0.1 if binary else None,
    )


def _linear_outcome(x: pd.DataFrame) -> pd.Series:
    return x.x1 + x.x2 + 2 * x.x3 + x.x4


def _nonlinear_logit(x: pd.DataFrame) -> pd.Series:
    return 0.5 * x.x1 + 2 * x.x3 + x.x4 + 2 * x.x1 * x.x3 + x.x2**2


def _nonlinear_mean(x: pd.DataFrame) -> pd.Series:
    return _nonlinear_logit(x) + 0.5 * x.x2


def _linear_selection(x: pd.DataFrame) -> pd.Series:
    return 0.5 * x.x1 + x.x2 + 0.5 * x.x3 + x.x4


def _nonlinear_selection(x: pd.DataFrame) -> pd.Series:
    return 0.25 * x.x1 + 0.5 * x.x2 + 0.5 * x.x3 + x.x4 + x.x1 * x.x3 + 0.5 * x.x2**2
