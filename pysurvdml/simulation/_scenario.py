"""A way of generating outcomes and both samples from a population."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import expit, logit

import pysurvdml as sd
from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.checks import require_between, require_choice, require_count
from pysurvdml._base.errors import DataError, OptionError
from pysurvdml._base.notes import listing
from pysurvdml._base.wording import option
from pysurvdml.simulation._population import (
    Population,
    Sampling,
    cluster_probabilities,
    draw_clusters,
    draw_members,
    require_complete,
)

if TYPE_CHECKING:
    from pysurvdml import Design

Predictor = Callable[[pd.DataFrame], ArrayLike]
WEIGHT, CLUSTER_PROB = "weight", "cluster_prob"


@dataclass(frozen=True, eq=False)
class Sample:
    """One simulated pair of samples, with the truth.

    Attributes
    ----------
    panel, survey : pandas.DataFrame
        The nonprobability and the reference sample. The index is the position in the population.
    truth : float
        The population's mean outcome in this draw.
    formula : str
        The outcome on the main effects of all covariates.
    design : Design
        The survey's design.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> pair = sd.simulation.example()
    >>> len(pair.survey), "smokes" in pair.panel
    (1500, True)
    """

    panel: pd.DataFrame = field(repr=False)
    survey: pd.DataFrame = field(repr=False)
    truth: float
    formula: str
    _design_options: dict[str, Any] = field(repr=False)

    @cached_property
    def design(self) -> "Design":
        """The survey's design.

        Returns
        -------
        Design
            Ready for `estimate`, with the weights, strata and clusters.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> len(sd.simulation.example().design.data)
        1500
        """
        return sd.Design(self.survey, **self._design_options)


@dataclass(frozen=True, eq=False)
class Scenario:
    """How outcomes arise in a population, and how the two samples are drawn from it.

    Vary one with `dataclasses.replace`.

    Parameters
    ----------
    name : str
        Its name in tables. With the study's seed, it decides each replicate's random numbers.
    population : Population
    outcome : callable or str
        A function of the population's data frame that gives each member's mean outcome, or its
        logit for `family="binomial"`; the outcome, `y`, is then drawn afresh in each replicate.
        Or the name of a column that holds a fixed outcome.
    selection : callable
        A function of that data frame that gives the logit of the probability of joining the panel.
    panel_size : float, optional
        The panel's expected size, reached by adding a constant to `selection`.
    clusters : int or mapping
        The number of clusters that the survey draws in each stratum, or a number for each by name.
    households : int
        The number of households, or else members, drawn in each cluster; all, if it has fewer.
    sampling : {"systematic", "sampford", "simple"}
        How clusters are drawn: in proportion to their households by random systematic or Sampford
        sampling (which needs R), or with equal probabilities.
    family : {"gaussian", "binomial"}
        The distribution of a drawn outcome.
    noise : float
        The standard deviation of a Gaussian outcome about its mean.
    prevalence : float, optional
        A binomial outcome's expected mean, reached by adding a constant to `outcome`.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> scenario = sd.simulation.Scenario(
    ...     "curved", sd.simulation.paper_population(), outcome=lambda x: x.x1**2,
    ...     selection=lambda x: x.x1, panel_size=500, clusters=40, households=10,
    ... )
    >>> len(scenario.draw(seed=1).survey)
    400
    """

    name: str
    population: Population = field(repr=False)
    _: KW_ONLY
    outcome: Predictor | str = field(repr=False)
    selection: Predictor = field(repr=False)
    panel_size: float | None = None
    clusters: int | Mapping[Any, int]
    households: int
    sampling: Sampling = "systematic"
    family: Literal["gaussian", "binomial"] = "gaussian"
    noise: float = 1.0
    prevalence: float | None = None

    def __post_init__(self) -> None:
        units = self.population.units
        if not isinstance(self.name, str) or not self.name:
            raise OptionError(f"A scenario's name must be text, not {self.name!r}.")
        require_count("households", self.households, 1)
        require_choice("sampling", self.sampling, get_args(Sampling))
        require_choice("family", self.family, ("gaussian", "binomial"))
        if not callable(self.selection):
            raise OptionError("selection must be a function of the population's data frame.")
        if self.panel_size is not None:
            require_between("panel_size", self.panel_size, 0, len(units))
        self._check_outcome()
        added = [WEIGHT, CLUSTER_PROB, self._outcome_name]
        if clash := [name for name in added if name in self._recorded]:
            raise DataError(f"The samples need the column name {clash[0]!r}: rename yours.")

    def _check_outcome(self) -> None:
        if isinstance(self.outcome, str):
            require_complete(self.population.units, self.outcome)
            if (self.family, self.noise, self.prevalence) != ("gaussian", 1.0, None):
                raise OptionError("family, noise and prevalence do not apply to a fixed outcome.")
        elif not callable(self.outcome):
            raise OptionError("outcome must be a function or the name of a column.")
        elif self.family == "gaussian":
            if self.prevalence is not None:
                raise OptionError(
                    f"prevalence needs {option('family', 'binomial', of='Scenario')}."
                )
            require_between("noise", self.noise, 0)
        elif self.noise != 1.0:
            raise OptionError(f"noise needs {option('family', 'gaussian', of='Scenario')}.")
        elif self.prevalence is not None:
            require_between("prevalence", self.prevalence, 0, 1)

    def __getstate__(self) -> dict[str, Any]:
        # The cached arrays are as long as the population, and quicker to remake than to send.
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @cached_property
    def means(self) -> Floats:
        """Each member's expected outcome, m(x); the outcome itself where that is fixed.

        Returns
        -------
        numpy.ndarray
            One value for each row of the population.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> round(float(sd.simulation.paper_scenario("12b").means.mean()), 3)
        0.1
        """
        values = self._evaluate("outcome")
        return _expit_with_mean(values, self.prevalence) if self.family == "binomial" else values

    @cached_property
    def probabilities(self) -> Floats:
        """Each member's probability of joining the panel, p(x).

        Returns
        -------
        numpy.ndarray
            One value for each row of the population. Their sum is the panel's expected size.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> round(sd.simulation.paper_scenario("12b").probabilities.sum())
        500
        """
        share = None if self.panel_size is None else self.panel_size / len(self.population.units)
        return _expit_with_mean(self._evaluate("selection"), share)

    def draw(self, seed: int | np.random.SeedSequence | None = None) -> Sample:
        """Draw the outcomes and both samples.

        Parameters
        ----------
        seed : int or numpy.random.SeedSequence, optional
            Fixes the draw.

        Returns
        -------
        Sample
            Both of its samples have the covariates, the outcome and the cluster. The survey also
            has `weight` and `cluster_prob`.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> sd.simulation.paper_scenario("12b").draw(seed=1).formula
        'y ~ x1 + x2 + x3 + x4'
        """
        if isinstance(seed, Integral):
            require_count("seed", seed, 0)
        rng = np.random.default_rng(seed)
        population, nesting = self.population, self.population._nesting
        clusters = draw_clusters(nesting, self._cluster_prob, self.sampling, rng)
        rows, cluster, later_stages = draw_members(nesting, clusters, self.households, rng)
        joined = np.flatnonzero(rng.random(len(self.means)) < self.probabilities)
        y, truth = self._draw_outcomes(np.union1d(rows, joined), rng)
        first_stage = self._cluster_prob[cluster]
        survey = self._records(rows, y).assign(
            **{WEIGHT: 1 / (first_stage * later_stages), CLUSTER_PROB: first_stage}
        )
        options = {
            "weights": WEIGHT,
            "strata": population.strata,
            "cluster": population.cluster,
            "cluster_prob": CLUSTER_PROB,
            "frame": self._frame,
        }
        terms = " + ".join(map(_quoted, population.covariates))
        formula = f"{_quoted(self._outcome_name)} ~ {terms}"
        return Sample(self._records(joined, y), survey, truth, formula, options)

    def _draw_outcomes(self, sampled: Ints, rng: np.random.Generator) -> tuple[Floats, float]:
        """Outcomes, which hold at least on the sampled rows, and the population's mean."""
        if self.family == "binomial":
            events = rng.random(len(self.means)) < self.means
            return events.astype(float), float(events.mean())
        y = self.means.copy()
        unsampled_noise = 0.0
        if not isinstance(self.outcome, str):
            y[sampled] += rng.normal(0, self.noise, len(sampled))
            # The truth needs only the sum of the other members' noise, which is itself normal.
            unsampled_noise = rng.normal(0, self.noise * np.sqrt(len(y) - len(sampled)))
        return y, float((y.sum() + unsampled_noise) / len(y))

    def _records(self, rows: Ints, y: Floats) -> pd.DataFrame:
        records = self.population.units.iloc[rows][self._recorded].set_axis(rows)
        return records.assign(**{self._outcome_name: y[rows]})

    def _evaluate(self, role: str) -> Floats:
        units, source = self.population.units, getattr(self, role)
        given = units[source] if isinstance(source, str) else source(units.copy(deep=False))
        problem = f"The {role} of scenario {self.name!r} must be one finite number for each member"
        try:
            values = np.broadcast_to(np.asarray(given, dtype=float), len(units))
        except (TypeError, ValueError) as error:
            raise DataError(f"{problem}: {error}") from error
        if bad := int((~np.isfinite(values)).sum()):
            raise DataError(f"{problem}, but {bad} are missing or infinite.")
        return values

    @property
    def _outcome_name(self) -> str:
        return self.outcome if isinstance(self.outcome, str) else "y"

    @property
    def _cluster_columns(self) -> list[str]:
        names = self.population.strata, self.population.cluster
        return [name for name in names if name is not None]

    @property
    def _recorded(self) -> list[str]:
        return list(dict.fromkeys([*self.population.covariates, *self._cluster_columns]))

    @cached_property
    def _cluster_prob(self) -> Floats:
        population, nesting = self.population, self.population._nesting
        counts: list[Any] = [self.clusters] * (int(nesting.stratum.max()) + 1)
        if isinstance(self.clusters, Mapping):
            column = population.strata
            strata = population.units[column].iloc[nesting.first_row].unique() if column else []
            if not column or set(strata) != set(self.clusters):
                raise OptionError(f"clusters must name each stratum: {listing(list(strata), 12)}.")
            counts = [self.clusters[name] for name in strata]
        checked = [require_count("clusters", count, 1) for count in counts]
        return cluster_probabilities(nesting, checked, self.sampling)

    @cached_property
    def _frame(self) -> pd.DataFrame:
        clusters = self.population.units.iloc[self.population._nesting.first_row]
        frame = clusters[self._cluster_columns].reset_index(drop=True)
        return frame.assign(**{CLUSTER_PROB: self._cluster_prob})


def _expit_with_mean(logits: Floats, mean: float | None) -> Floats:
    """expit(logits + c), with the constant c that gives the probabilities this mean."""
    if mean is None:
        return expit(logits)
    centre = logit(mean)
    low, high = centre - logits.max() - 1, centre - logits.min() + 1
    shift = brentq(lambda value: np.log(expit(logits + value).mean() / mean), low, high)
    return expit(logits + shift)


def _quoted(column: str) -> str:
    return column if column.isidentifier() else f"`{column}`"
