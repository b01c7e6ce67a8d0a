"""The synthetic population behind the questionnaire, and who in it joins the panel.

Every coefficient is invented. The region names are the US Census Bureau's nine divisions.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

from pysurvdml._base.arrays import Floats, Ints

# Each region's short spelling, its number of areas, and the share of them that are urban.
REGIONS = {
    "New England": ("New England", 100, 0.7),
    "Middle Atlantic": ("Mid. Atlantic", 260, 0.8),
    "East North Central": ("E. Nor. Central", 280, 0.65),
    "West North Central": ("W. Nor. Central", 140, 0.5),
    "South Atlantic": ("Sou. Atlantic", 400, 0.7),
    "East South Central": ("E. Sou. Central", 120, 0.5),
    "West South Central": ("W. Sou. Central", 240, 0.65),
    "Mountain": ("Mountain", 160, 0.6),
    "Pacific": ("Pacific", 300, 0.8),
}
_EDUCATION = {"No diploma": 10, "High school": 28, "Some college": 27, "Degree": 22, "Postgrad": 13}
_HEALTH = {"Poor": 4, "Fair": 15, "Good": 35, "Very good": 31, "Excellent": 15}
_ECONOMY = {"Very bad": 14, "Bad": 28, "Neither": 26, "Good": 25, "Very good": 7}
_SUPPORT = {"Oppose": 27, "Undecided": 24, "Support": 49}
_WORSHIP = {"Never": 34, "Yearly": 28, "Monthly": 13, "Weekly": 25}
_POPULATION_SEED = 20_240_501


@dataclass(frozen=True)
class Population:
    """Everyone's true answers, in order of stratum and area, and what draws them to the panel."""

    people: pd.DataFrame
    keenness: Floats  # The covariates' part in the log odds of joining.
    trait: Floats  # Civic engagement, which no sample records. It is standard normal.

    def joining_chance(self, size: int, hidden: float) -> Floats:
        """Each person's probability of joining a panel of this expected size."""
        score = self.keenness + hidden * self.trait
        return expit(score + brentq(lambda shift: expit(score + shift).sum() - size, -30, 10))


class _Answers:
    """Draws each kind of answer from people's leanings, which are on the scale of log odds."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def yes_no(self, leaning: Floats) -> pd.Categorical:
        return _labelled(self._rng.random(len(leaning)) < expit(leaning), ["No", "Yes"])

    def rating(self, leaning: Floats, percentages: dict[str, int]) -> pd.Categorical:
        latent = leaning + self._rng.logistic(size=len(leaning))
        cuts = np.percentile(latent[::20], np.cumsum(list(percentages.values()))[:-1])
        return _labelled(np.searchsorted(cuts, latent), list(percentages)).as_ordered()

    def choice(self, leanings: dict[str, Floats | float]) -> pd.Categorical:
        odds = np.exp(np.broadcast_arrays(*leanings.values())).cumsum(axis=0)
        codes = (odds < self._rng.random(odds.shape[1]) * odds[-1]).sum(axis=0)
        return _labelled(codes, list(leanings))

    def heaped(self, amounts: Floats, steps: dict[int, float]) -> Floats:
        """Each amount to the nearest positive multiple of a step, which is drawn by its chance."""
        step = self._rng.choice(list(steps), len(amounts), p=list(steps.values()))
        step = np.where(amounts < step, min(steps), step)
        return np.maximum(np.round(amounts / step), 1) * step


@cache
def population() -> Population:
    """The same 200,000 or so adults in 2,000 areas, on every call."""
    rng = np.random.default_rng(_POPULATION_SEED)
    draw = _Answers(rng)
    area, region, urban = _areas(rng)
    n = len(area)
    wealth, politics = rng.normal(size=(2, area[-1] + 1))[:, area]
    politics = 0.3 * politics + np.array([4, 3, 0, -2, -1, -5, -4, -1, 4])[region] / 10
    trait = rng.normal(size=n)
    age = 18 + (73 * rng.beta(1.15, 1.6, n)).astype(int)
    old, male = (age - 48) / 18, rng.random(n) < 0.49
    education = draw.rating(0.5 * wealth + 0.5 * urban - 0.15 * old - 0.3 * old**2, _EDUCATION)
    taught = (education.codes - 2) / 1.2
    household = np.minimum(1 + rng.poisson(np.exp(0.5 - 0.25 * old - 0.15 * old**2)), 8)
    means = 0.3 * taught + 0.12 * wealth - 0.15 * old**2 + 0.3 * np.log(household) + 0.08 * male
    means += 0.6 * rng.normal(size=n)
    left = politics + 0.5 * urban - 0.25 * old - 0.35 * male + 0.3 * taught * (1 - 0.5 * male)
    smoker = draw.yes_no(-1.6 - 0.6 * taught + 0.3 * male - 0.3 * old**2 - 0.2 * trait)
    daily = rng.gamma(2.5, np.exp(1.5 + 0.15 * old + 0.15 * male - 0.1 * taught))
    daily = draw.heaped(daily, {1: 0.4, 5: 0.35, 10: 0.25})
    party = {"Left": left + 0.3 * trait, "Centre": 0.2 * taught - 0.3, "Right": 0.3 * trait - left}
    news = {"Television": 0.9 * old, "Websites": 0.4 * taught, "Social media": -0.3 - 0.9 * old}
    tenure = {"Own": 0.7 + 0.8 * old + 0.7 * means - 0.5 * urban, "Rent": -0.2 * trait}
    marital = {"Married": 0.9 * np.log(household) + 0.2 * taught, "Never married": -0.4 - 1.3 * old}
    content = 7 + 0.2 * old**2 + 0.6 * means + 0.3 * trait + 1.7 * rng.normal(size=n)
    people = {
        "stratum": 2 * region + urban + 1,
        "area": area + 1,
        "age": age,
        "sex": _labelled(male, ["Female", "Male"]),
        "region": _labelled(region, list(REGIONS)),
        "education": education,
        "place": _labelled(urban, ["Rural", "Urban"]),
        "household_size": household,
        "party": draw.choice(party | {"No party": -0.4 * (1 + taught + old) - 0.6 * trait}),
        "health": draw.rating(0.3 * taught - 0.5 * old + 0.4 * means - 0.6 * smoker.codes, _HEALTH),
        "smoker": smoker,
        "cigarettes": np.where(smoker.codes, daily, np.nan),
        "income": draw.heaped(48_000 * np.exp(means), {1000: 0.3, 5000: 0.4, 10_000: 0.3}),
        "economy": draw.rating(0.6 * means + 0.4 * left + 0.2 * old**2 + 0.2 * trait, _ECONOMY),
        "will_vote": draw.yes_no(0.6 + 0.7 * old + 0.6 * taught + 0.8 * trait),
        "four_day_week": draw.rating(0.6 * left - 0.6 * old + 0.2 * trait, _SUPPORT),
        "news_source": draw.choice(news | {"Print": -1.6 + 0.7 * old + 0.4 * trait}),
        "life_satisfaction": np.clip(np.round(content), 0, 10).astype(int),
        "tenure": draw.choice(tenure | {"Other": -2.0}),
        "marital": draw.choice(marital | {"Formerly married": -0.4 + 0.7 * old - 0.4 * male}),
        "employed": draw.yes_no(1.5 - 0.9 * old - old**2 + 0.4 * taught + 0.4 * male),
        "drives": draw.yes_no(2.5 - 0.8 * urban - 0.3 * old**2 + 0.6 * means - 0.2 * trait),
        "passport": draw.yes_no(-0.5 + 0.6 * taught + 0.6 * means + 0.4 * urban + 0.3 * trait),
        "volunteered": draw.yes_no(-1.1 + 0.4 * taught - 0.2 * male + 0.9 * trait),
        "worship": draw.rating(0.4 * old - 0.6 * politics - 0.3 * male + 0.4 * trait, _WORSHIP),
    }
    keenness = -0.45 * old - 0.2 * old**2 + 0.4 * taught + 0.15 * old * taught
    keenness += 0.3 * urban - 0.25 * male - 0.05 * household + 0.15 * np.isin(region, (0, 1, 8))
    return Population(pd.DataFrame(people), keenness, trait)


def _areas(rng: np.random.Generator) -> tuple[Ints, Ints, Ints]:
    """Each person's area and region, and whether the area is urban."""
    counts = [
        count
        for _, areas, share in REGIONS.values()
        for count in (areas - round(areas * share), round(areas * share))
    ]
    stratum = np.repeat(np.arange(len(counts)), counts)
    area = np.repeat(np.arange(len(stratum)), rng.integers(60, 141, len(stratum)))
    return area, stratum[area] // 2, stratum[area] % 2


def _labelled(codes: np.ndarray, labels: list[str]) -> pd.Categorical:
    return pd.Categorical.from_codes(codes.astype(np.int8), pd.Index(labels))
