"""The invented population behind the synthetic Natsal-shaped files.

Every variable is discrete, so the true prevalence is a finite sum. A hidden trait, partly shared
within a cluster, makes the answers agree with one another. The outcome and joining a panel depend
on recorded variables only, so selection is ignorable.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import expit, softmax

from pysurvdml._base.arrays import Floats, Ints

People = dict[str, Ints]  # Codes count from 1, as in the files.

REGIONS = (
    "North East", "North West", "Yorkshire", "East Midlands", "West Midlands", "South West",
    "East", "London", "South East", "Wales", "Scotland",
)  # fmt: skip
REGION_SHARES = np.array([4, 11, 9, 7, 9, 9, 9, 14, 14, 5, 9]) / 100
LONDON = REGIONS.index("London") + 1
YOUNGEST, OLDEST = 18, 44  # The panels' ages. Within them, every age is equally common.

CLUSTER_TRAITS = np.array([-0.6, 0.0, 0.6])
OWN_TRAITS = np.array([-1.6, -0.8, 0.0, 0.8, 1.6])
OWN_SHARES = np.array([1, 4, 6, 4, 1]) / 16


@dataclass(frozen=True)
class Item:
    """A question with a multinomial logit model for its answers."""

    percents: dict[str, float]  # At age 31, outside London, with a trait of zero.
    trait: tuple[float, ...]  # Log odds per unit of the hidden trait.
    age: tuple[float, ...]  # Log odds per decade.
    missing_codes: tuple[int, ...]

    def shares(self, trait: Floats, age: Ints, region: Ints) -> Floats:
        """The probability of each answer, along a new last axis."""
        lean = (trait + 0.4 * (region == LONDON))[..., None]
        decades = np.minimum((age - 31) / 10, 2)[..., None]
        base = np.log(list(self.percents.values()))
        return softmax(base + lean * np.array(self.trait) + decades * np.array(self.age), axis=-1)


# fmt: off
ITEMS = {
    "sexid": Item({"Heterosexual": 96.8, "Gay or lesbian": 1.7, "Bisexual": 1.1, "Other": 0.4},
                  (0, 0.6, 0.5, 0.2), (0, 0, -0.2, 0), (9,)),
    "ethnic": Item({"White": 86, "Asian": 7, "Black": 3.5, "Other": 3.5},
                   (0, -0.2, 0, 0.2), (0, -0.2, -0.1, -0.3), (9,)),
    "marital": Item({"Married": 33, "Cohabiting": 24, "Formerly married": 5, "Single": 38},
                    (0, 0.3, 0.1, 0.5), (0, -0.9, 0.2, -1.5), (9,)),
    "educ": Item({"Degree": 30, "A level": 26, "GCSE": 34, "None": 10},
                 (0, -0.2, -0.5, -0.7), (0, -0.3, 0, 0.3), (-1, 9)),
    "employ": Item({"Working": 78, "Student": 6, "Not working": 16},
                   (0, 0.3, -0.1), (0, -1.4, 0.1), (9,)),
    "tenure": Item({"Owner": 52, "Social renter": 17, "Private renter": 31},
                   (0, -0.1, 0.4), (0, -0.2, -0.6), (9,)),
    "religion": Item({"None": 58, "Christian": 34, "Other": 8},
                     (0, -0.5, -0.4), (0, 0.3, -0.1), (9,)),
    "health": Item({"Very good": 44, "Good": 42, "Fair or bad": 14},
                   (0, 0, 0.1), (0, 0.1, 0.3), (9,)),
    "illness": Item({"No": 78, "Yes": 22}, (0, 0.1), (0, 0.4), (9,)),
    "smoking": Item({"Never": 50, "Former": 18, "Current": 32},
                    (0, 0.1, 0.2), (0, 0.4, -0.1), (9,)),
    "alcohol": Item({"Never": 12, "Monthly": 30, "Weekly": 44, "Most days": 14},
                    (0, 0.2, 0.4, 0.5), (0, 0, 0, 0.3), (-1, 99)),
    "attitude": Item({"Always wrong": 20, "Mostly wrong": 12, "Rarely wrong": 18, "Not wrong": 50},
                     (0, 0.2, 0.6, 1.0), (0, -0.1, -0.2, -0.3), (9,)),
    "partners": Item({"0 or 1": 18, "2 to 4": 24, "5 to 9": 25, "10 or more": 33},
                     (0, 0.2, 0.4, 0.7), (0, 0.2, 0.4, 0.5), (999, 9999)),
}
# fmt: on
OUTCOME_ITEMS = ("sexid", "marital", "attitude", "partners")


def outcome_probability(people: People) -> Floats:
    """The chance of a same-gender partner in five years; not quite a main-effects model."""
    many_and_single = (people["partners"] == 4) & (people["marital"] == 4)
    return expit(
        np.array([-5.3, 1.4, -0.4, -2.2])[people["sexid"] - 1]
        + np.array([0, 0.1, 0.4, 0.4])[people["marital"] - 1]
        + np.array([-0.4, -0.2, 0, 0.4])[people["attitude"] - 1]
        + np.array([-0.3, 0, 0.1, 0.4])[people["partners"] - 1]
        + 0.4 * many_and_single
        + 0.2 * (people["region"] == LONDON)
        - 0.25 * (people["dage"] - 31) / 10
    )


def panel_propensity(people: People) -> Floats:
    """The chance of joining a panel, up to a constant factor; at most 1."""
    return expit(
        -3.0
        + np.array([0, 1.75, 1.5, 0.6])[people["sexid"] - 1]
        + np.array([0.3, 0.15, 0, -0.5])[people["educ"] - 1]
        + np.array([-0.3, -0.1, 0, 0.1])[people["attitude"] - 1]
        + 0.4 * (people["illness"] == 2)
        + 0.3 * (people["employ"] == 3)
        - 0.3 * (people["smoking"] == 3)
        - 0.2 * ((people["dage"] - 33) / 10) ** 2
    )


def draw_answers(
    age: Ints, region: Ints, cluster_trait: Floats, rng: np.random.Generator
) -> People:
    """Everyone's answers, given their age and where they live."""
    trait = cluster_trait + rng.choice(OWN_TRAITS, len(age), p=OWN_SHARES)
    people = {"region": region, "dage": age}
    for name, item in ITEMS.items():
        bounds = item.shares(trait, age, region).cumsum(axis=1)[:, :-1]
        people[name] = 1 + (rng.random((len(age), 1)) > bounds).sum(axis=1)
    has_partner = rng.random(len(age)) < outcome_probability(people)
    people["sam5yrs"] = has_partner * rng.geometric(0.3, len(age))
    return people


@cache
def prevalence_at(age: int) -> float:
    """The exact prevalence at one age, summed over regions, traits and answers."""
    sizes = [len(ITEMS[name].percents) for name in OUTCOME_ITEMS]
    region, shared, own, *answers = (
        axis.ravel()
        for axis in np.indices((len(REGIONS), len(CLUSTER_TRAITS), len(OWN_TRAITS), *sizes))
    )
    people = {"region": region + 1, "dage": np.full(len(region), age)}
    trait = CLUSTER_TRAITS[shared] + OWN_TRAITS[own]
    mass = REGION_SHARES[region] * OWN_SHARES[own] / len(CLUSTER_TRAITS)
    for name, answer in zip(OUTCOME_ITEMS, answers, strict=True):
        shares = ITEMS[name].shares(trait, people["dage"], people["region"])
        mass = mass * shares[np.arange(len(answer)), answer]
        people[name] = answer + 1
    return float(mass @ outcome_probability(people))
