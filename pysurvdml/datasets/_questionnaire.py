"""A synthetic opinion questionnaire, put to an opt-in panel and to a probability survey."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from pysurvdml._base.checks import require_between, require_count
from pysurvdml.datasets._folder import make_folder
from pysurvdml.datasets._questionnaire_files import REFUSED, write_qualtrics, write_stata
from pysurvdml.datasets._questionnaire_model import REGIONS, population

_COVARIATES = ["age", "sex", "region", "education", "place", "household_size"]
_SHARED = ["party", "health", "smoker", "cigarettes", "income"]
_PANEL_ONLY = ["economy", "will_vote", "four_day_week", "news_source", "life_satisfaction"]
_BENCHMARKS = ["tenure", "marital", "employed", "drives", "passport", "volunteered", "worship"]
# The chance that a question goes unanswered.
_PANEL_NONRESPONSE = {"party": 0.03, "income": 0.1, "cigarettes": 0.04, "economy": 0.02}
_SURVEY_NONRESPONSE = {"party": 0.04, "income": 0.12}
_PER_AREA = 20
_RURAL_BOOST = 1.5


@dataclass(frozen=True, repr=False, eq=False)
class SyntheticQuestionnaire:
    """Two synthetic samples, and the invented population that they come from.

    Attributes
    ----------
    panel : pandas.DataFrame
        The opt-in sample.
    survey : pandas.DataFrame
        The probability sample, with its design in ``weight``, ``stratum`` and ``area``.
    population : pandas.DataFrame
        Everyone's true answers, under the survey's names and labels. Any truth is a summary of
        it. Only ``cigarettes`` has missing values, for those who do not smoke.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> data = sd.datasets.synthetic_questionnaire()
    >>> len(data.survey)
    2000
    """

    panel: pd.DataFrame
    survey: pd.DataFrame
    population: pd.DataFrame

    @property
    def covariates(self) -> list[str]:
        """The columns that joining the panel depends on, by the survey's names.

        Returns
        -------
        list of str

        Examples
        --------
        >>> import pysurvdml as sd
        >>> data = sd.datasets.synthetic_questionnaire()
        >>> data.covariates
        ['age', 'sex', 'region', 'education', 'place', 'household_size']
        """
        return list(_COVARIATES)

    @property
    def questions(self) -> list[str]:
        """The ten questions of interest. The survey has only the first five.

        Returns
        -------
        list of str

        Examples
        --------
        >>> import pysurvdml as sd
        >>> data = sd.datasets.synthetic_questionnaire()
        >>> data.questions[:5]
        ['party', 'health', 'smoker', 'cigarettes', 'income']
        """
        return _SHARED + _PANEL_ONLY

    @property
    def benchmarks(self) -> list[str]:
        """Seven further questions that everyone in both samples answers.

        Returns
        -------
        list of str

        Examples
        --------
        >>> import pysurvdml as sd
        >>> data = sd.datasets.synthetic_questionnaire()
        >>> data.benchmarks[:3]
        ['tenure', 'marital', 'employed']
        """
        return list(_BENCHMARKS)

    @property
    def missing_codes(self) -> dict[str, list[int]]:
        """The code for "Refused" in the survey's file, by column, as `read` takes it.

        Returns
        -------
        dict

        Examples
        --------
        >>> import pysurvdml as sd
        >>> data = sd.datasets.synthetic_questionnaire()
        >>> data.missing_codes
        {'party': [-9], 'income': [-9]}
        """
        return {name: [REFUSED] for name in _SURVEY_NONRESPONSE}

    def write(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Save ``synthetic_panel.csv`` and ``synthetic_survey.dta``.

        The first is laid out as a Qualtrics export, with three header rows. The second has value
        labels, and -9 for "Refused" where ``party`` or ``income`` is missing.

        Parameters
        ----------
        folder : path
            It is made if need be. Files of those names in it are replaced.

        Returns
        -------
        list of pathlib.Path
            The panel's file, then the survey's.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> import tempfile
        >>> data = sd.datasets.synthetic_questionnaire()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     [path.name for path in data.write(folder)]
        ['synthetic_panel.csv', 'synthetic_survey.dta']
        """
        target = make_folder(folder)
        paths = [target / "synthetic_panel.csv", target / "synthetic_survey.dta"]
        write_qualtrics(self.panel, paths[0])
        write_stata(self.survey, list(_SURVEY_NONRESPONSE), paths[1])
        return paths

    def __repr__(self) -> str:
        return (
            f"SyntheticQuestionnaire({len(self.panel):,} panel members, {len(self.survey):,} "
            f"respondents, population {len(self.population):,})"
        )


def synthetic_questionnaire(
    seed: int | None = 1,
    *,
    harmonised: bool = False,
    panel_size: int = 4000,
    survey_size: int = 2000,
    nonresponse: bool = True,
    hidden: float = 0.15,
) -> SyntheticQuestionnaire:
    """Draw an opt-in panel and a clustered survey from a synthetic population of about 200,000.

    The panel is too young, educated and urban. The survey takes areas at random within 18 strata,
    rural ones more often, and 20 people in each.

    ============  ==========================================================================
    covariates    age, sex, region, education, place, household_size
    both samples  party, health (five ordered levels), smoker (yes or no), cigarettes (a day,
                  asked of smokers), income (skewed, and heaped on round values)
    panel only    economy (five ordered levels), will_vote, four_day_week, news_source,
                  life_satisfaction (0 to 10)
    benchmarks    tenure, marital, employed, drives, passport, volunteered, worship
    ============  ==========================================================================

    Parameters
    ----------
    seed : int or None
        Fixes the samples. The population, and so each truth, is the same for every seed.
    harmonised : bool
        Whether the panel has the survey's names and labels. Otherwise it calls ``sex`` ``gender``,
        and abbreviates regions, as in "E. Nor. Central".
    panel_size, survey_size : int
        The sizes aimed at: from 100 to below 50,000, and from 720 to below 20,000.
    nonresponse : bool
        Whether some answers to party, income, cigarettes and economy are missing. They are so
        completely at random, so those who answer have the population's truths.
    hidden : float
        The log odds of joining for each standard deviation of a trait that sways many answers
        and that no sample records; between -3 and 3. At 0, the covariates explain all selection.

    Returns
    -------
    SyntheticQuestionnaire
        The two samples, and the population.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> data = sd.datasets.synthetic_questionnaire()
    >>> "gender" in data.panel, "sex" in data.survey
    (True, True)
    >>> truth = data.population.party.value_counts(normalize=True)
    """
    for option, size, least, limit in (
        ("panel_size", panel_size, 100, 50_000),
        ("survey_size", survey_size, 720, 20_000),
    ):
        require_between(option, require_count(option, size, least), 0, limit)
    require_between("hidden", hidden, -3, 3)
    rng = np.random.default_rng(None if seed is None else require_count("seed", seed, 0))
    everyone = population()
    people = everyone.people
    survey = _draw_survey(people, survey_size, rng).drop(columns=_PANEL_ONLY)
    joins = rng.random(len(people)) < everyone.joining_chance(panel_size, hidden)
    panel = people.iloc[rng.permutation(np.flatnonzero(joins))].reset_index(drop=True)
    panel = panel.drop(columns=["stratum", "area"])
    if nonresponse:
        for sample, chances in ((panel, _PANEL_NONRESPONSE), (survey, _SURVEY_NONRESPONSE)):
            for name, chance in chances.items():
                sample[name] = sample[name].mask(rng.random(len(sample)) < chance)
    if not harmonised:
        short = {region: spelling for region, (spelling, *_) in REGIONS.items()}
        panel["region"] = panel["region"].map(short).astype(str)
        panel = panel.rename(columns={"sex": "gender"})
    return SyntheticQuestionnaire(panel, survey, people.copy())


def _draw_survey(people: pd.DataFrame, size: int, rng: np.random.Generator) -> pd.DataFrame:
    """Simple random samples of areas within strata, and of people within areas."""
    _, first, residents = np.unique(people["area"], return_index=True, return_counts=True)
    areas = people.iloc[first]
    rate = np.where(areas["place"] == "Rural", _RURAL_BOOST, 1)
    expected = rate / rate.sum() * size / _PER_AREA
    rows, weights = [], []
    for members in areas.groupby("stratum").indices.values():
        taken = max(2, round(expected[members].sum()))
        for area in np.sort(rng.choice(members, taken, replace=False)):
            rows.append(first[area] + rng.choice(residents[area], _PER_AREA, replace=False))
            weights.append(len(members) / taken * residents[area] / _PER_AREA)
    survey = people.iloc[np.concatenate(rows)].reset_index(drop=True)
    survey.insert(0, "weight", np.repeat(weights, _PER_AREA))
    return survey
