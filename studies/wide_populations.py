"""Real populations with 20 or more covariates, most of them categorical, and weak overlap.

They stand for an opt-in panel that is adjusted for every question which it shares with a survey.
Each has several outcomes. Who joins is synthetic. Where logit p is a sum of main effects, raking
has almost no bias, and a flexible learner can only add noise. Where it has curves and interactions
that the outcomes share, raking is biased.
"""

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats
from studies.populations import Makers, Population, from_r, joining, nhanes_adults, standardised

_RAREST_LEVEL = 0.03  # Raking has no solution if the panel lacks a level, so rarer ones are merged.


def _factor(values: pd.Series) -> pd.Series:
    """Text levels. A missing value is a level, and rare levels join the commonest."""
    levels = values.astype(object).fillna("not asked").astype(str)
    shares = levels.value_counts(normalize=True)
    return levels.where(levels.map(shares) >= _RAREST_LEVEL, shares.index[0])


def _bands(values: pd.Series, count: int) -> pd.Series:
    return _factor(pd.qcut(values, count, duplicates="drop"))


def _main_effects(covariates: pd.DataFrame, outcomes: pd.DataFrame, seed: int) -> Floats:
    """A standardised sum of main effects: part predicts the outcomes, and part is random."""
    columns = pd.get_dummies(covariates).astype(float)
    x = ((columns - columns.mean()) / columns.std()).to_numpy()
    y = ((outcomes - outcomes.mean()) / outcomes.std()).sum(axis=1).to_numpy()
    related = x @ np.linalg.solve(x.T @ x + 0.1 * len(x) * np.eye(x.shape[1]), x.T @ y)
    idle = x @ np.random.default_rng(seed).normal(size=x.shape[1])
    total = related / related.std() + idle / idle.std()
    return total / total.std()


def _population(
    covariates: pd.DataFrame, outcomes: pd.DataFrame, logit: Floats, panel: int, surveyed: int
) -> Population:
    units = pd.concat([covariates, outcomes.astype(float)], axis=1)
    units = joining(units, np.asarray(logit), panel).reset_index(drop=True)
    return Population(units, list(covariates), surveyed, outcomes=tuple(outcomes))


def _adults() -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """NHANES's adults: every column, age with 24 factors, and five binary outcomes."""
    frame = nhanes_adults().dropna(subset=["HealthGen", "TotChol", "BMI", "Work", "Diabetes"])
    factors = [
        "Gender", "Race1", "Education", "MaritalStatus", "HomeOwn", "SurveyYr", "LittleInterest",
        "Depressed", "SleepTrouble", "PhysActive", "Alcohol12PlusYr", "SmokeNow", "Marijuana",
        "HardDrugs", "SameSex",
    ]  # fmt: skip
    banded = {
        "Poverty": 5, "HomeRooms": 4, "SleepHrsNight": 4, "Pulse": 4, "BPSysAve": 4, "Height": 4,
        "DaysMentHlthBad": 5, "DaysPhysHlthBad": 5, "AlcoholYear": 3,
    }  # fmt: skip
    covariates = frame[factors].apply(_factor).assign(Age=frame["Age"])
    covariates = covariates.assign(**{name: _bands(frame[name], n) for name, n in banded.items()})
    outcomes = {
        "unwell": frame["HealthGen"].isin(["Fair", "Poor"]),
        "diabetic": frame["Diabetes"] == "Yes",
        "obese": frame["BMI"] >= 30,
        "out_of_work": frame["Work"] != "Working",
        "cholesterol": frame["TotChol"] > 5.2,
    }
    return frame, covariates, pd.DataFrame(outcomes)


def adults() -> Population:
    """Main effects are right."""
    _, x, y = _adults()
    return _population(x, y, -1.5 * _main_effects(x, y, 1), 1200, 2000)


def adults_curved() -> Population:
    """Main effects are wrong: the middle-aged join most, and men and women differ by age."""
    frame, x, y = _adults()
    age, male = standardised(frame["Age"]), frame["Gender"] == "male"
    logit = -1.1 * _main_effects(x, y, 2) - 0.8 * age**2 + 0.7 * age * (male - 0.5)
    logit += 0.8 * (frame["Race1"] == "Black") * (male - 0.5)
    return _population(x, y, logit, 1200, 2000)


def adults_crossed() -> Population:
    """Joining has strong interactions that the outcomes hardly share, so raking has little bias."""
    _, x, y = _adults()
    commonest = x.drop(columns="Age").apply(lambda column: column == column.mode()[0])
    centred = (commonest - commonest.mean()).to_numpy(float)
    first, second = np.random.default_rng(8).permutation(centred.shape[1])[:12].reshape(2, -1)
    products = (centred[:, first] * centred[:, second]).sum(axis=1)
    return _population(x, y, -1.2 * _main_effects(x, y, 8) + 1.6 * products, 1200, 2000)


def adults_confounded() -> Population:
    """Joining also depends on answers that no method sees, so every interval misses too often."""
    frame, x, y = _adults()
    unseen = standardised(frame["DirectChol"].fillna(frame["DirectChol"].median()))
    logit = -1.4 * _main_effects(x, y, 3) + 0.3 * unseen - 0.2 * y.sum(axis=1)
    return _population(x, y, logit, 1200, 2000)


def _schools() -> tuple[pd.DataFrame, pd.DataFrame]:
    """California's schools: three numbers with 17 factors, and three outcomes."""
    frame = from_r("survey", "apipop", "api")
    banded = {
        "mobility": 4, "acs.k3": 3, "acs.46": 3, "acs.core": 2, "pct.resp": 4, "not.hsg": 4,
        "hsg": 4, "some.col": 4, "col.grad": 4, "grad.sch": 4, "emer": 4, "enroll": 4, "pcttest": 3,
    }  # fmt: skip
    covariates = frame[["stype", "yr.rnd", "cname"]].apply(_factor)
    covariates = covariates.assign(
        district=_bands(frame.groupby("dnum")["dnum"].transform("size"), 4),
        meals=frame["meals"],
        ell=frame["ell"],
        full=frame["full"].fillna(frame["full"].median()),
        **{name: _bands(frame[name], count) for name, count in banded.items()},
    )
    outcomes = {
        "score": frame["api00"],
        "high_score": frame["api00"] >= 800,
        "on_target": frame["sch.wide"] == "Yes",
    }
    return covariates, pd.DataFrame(outcomes)


def schools_crossed() -> Population:
    """Main effects are wrong: poverty matters most in primary schools, and at its extremes."""
    x, y = _schools()
    poor = standardised(x["meals"])
    logit = _main_effects(x, y, 4) + 0.5 * poor**2 - 0.8 * poor * ((x["stype"] == "E") - 0.7)
    return _population(x, y, logit, 800, 1500)


def _pupils() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Tennessee's third-graders in Project STAR: two numbers with 19 factors, and four outcomes."""
    frame = from_r("AER", "STAR").dropna(subset=["read3", "math3", "lunch3", "birth"])
    factors = [
        "gender", "ethnicity", "stark", "star1", "star3", "lunch2", "school3", "degree2", "degree3",
        "ladder2", "ladder3", "tethnicity2", "tethnicity3", "system3",
    ]  # fmt: skip
    banded = {"experience2": 3, "experience3": 4, "read1": 4, "math1": 3, "mathk": 3}
    covariates = frame[factors].apply(_factor)
    covariates = covariates.assign(
        read2=frame["read2"].fillna(frame["read2"].median()),
        born=frame["birth"].rank(method="dense"),
        **{name: _bands(frame[name], count) for name, count in banded.items()},
    )
    outcomes = {
        "reading": frame["read3"],
        "arithmetic": frame["math3"],
        "weak_reader": frame["read3"] < 590,
        "paid_lunch": frame["lunch3"] == "non-free",
    }
    return covariates, pd.DataFrame(outcomes)


def pupils() -> Population:
    """Main effects are right."""
    x, y = _pupils()
    return _population(x, y, 1.4 * _main_effects(x, y, 5), 800, 1500)


def pupils_curved() -> Population:
    """Main effects are wrong: the oldest and youngest seldom join, nor do the weakest readers."""
    x, y = _pupils()
    born, reading = standardised(x["born"]), standardised(x["read2"])
    logit = _main_effects(x, y, 6) - 0.4 * born**2 - 0.4 * reading**2 + 0.4 * reading
    return _population(x, y, logit, 800, 1500)


def vacancies() -> Population:
    """Main effects are right: 23 factors of job applications in 2001, and three outcomes."""
    frame = from_r("AER", "ResumeNames")
    x = frame.drop(columns=["name", "call", "equal", "experience"]).apply(_factor)
    outcomes = {
        "called_back": frame["call"] == "yes",
        "equal_opportunity": frame["equal"] == "yes",
        "experience": frame["experience"],
    }
    y = pd.DataFrame(outcomes)
    return _population(x, y, 1.4 * _main_effects(x, y, 7), 700, 1200)


DEVELOPMENT: Makers = {
    one.__name__: one
    for one in (adults, adults_crossed, adults_curved, adults_confounded, schools_crossed)
}
HELD_OUT: Makers = {one.__name__: one for one in (pupils, pupils_curved, vacancies)}
