"""Unlike populations in which everyone's chance of joining the panel is known.

All but Kang and Schafer's are real: R's packages AER and survey ship them, and NHANES is read from
the folder that PYSURVDML_DATA names. Who joins is synthetic. A rule is either written down, or
learnt on rows that are then set aside: one fitted on the population itself would select on its
noise, which no method can undo.
"""

import io
import os
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingRegressor

import pysurvdml as sd
from pysurvdml._base.arrays import Floats

_EXPORT = (
    "given <- commandArgs(TRUE); data(list = given[2], package = given[1]); "
    "write.csv(get(given[3]), row.names = FALSE)"
)
_PER_CLUSTER = 8


@dataclass(frozen=True)
class Population:
    """Covariates, outcomes and the probability `p` of joining, and how the survey is drawn."""

    units: pd.DataFrame
    covariates: list[str]
    surveyed: int
    cluster: str | None = None
    outcomes: tuple[str, ...] = ("y",)

    @property
    def formula(self) -> str:
        return f"{' + '.join(self.outcomes)} ~ {' + '.join(self.covariates)}"

    def draw(self, rng: np.random.Generator) -> tuple[pd.DataFrame, sd.Design]:
        """A panel, and a self-weighting survey: simple, or of clusters drawn by their size."""
        panel, _, design = self.draw_with_survey(rng)
        return panel, design

    def draw_with_survey(
        self, rng: np.random.Generator
    ) -> tuple[pd.DataFrame, pd.DataFrame, sd.Design]:
        """The same, with the survey's rows between the panel and the design."""
        size = len(self.units)
        panel = self.units[rng.random(size) < self.units["p"]]
        known = self.units[self.covariates].assign(weight=size / self.surveyed, size=size)
        if self.cluster is None:
            survey = known.iloc[rng.choice(size, self.surveyed, replace=False)]
            return panel, survey, sd.Design(survey, "weight", fpc="size")
        ids = self.units[self.cluster].to_numpy()
        drawn = rng.choice(ids, self.surveyed // _PER_CLUSTER)  # Both stages with replacement.
        rows = np.ravel([rng.choice(np.flatnonzero(ids == one), _PER_CLUSTER) for one in drawn])
        survey = known.iloc[rows].assign(draw=np.arange(len(rows)) // _PER_CLUSTER)
        return panel, survey, sd.Design(survey, "weight", cluster="draw")


def from_r(package: str, name: str, file: str | None = None) -> pd.DataFrame:
    command = ["Rscript", "-e", _EXPORT, package, file or name, name]
    return pd.read_csv(
        io.BytesIO(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    )


def nhanes_adults() -> pd.DataFrame:
    folder = Path(os.environ.get("PYSURVDML_DATA", "../shared/data"))
    everyone = pd.read_csv(folder / "nhanes" / "nhanesraw.csv.gz", low_memory=False)
    return everyone[everyone["Age"] >= 20]


def _complete(frame: pd.DataFrame, y: pd.Series, columns: list[str]) -> pd.DataFrame:
    return frame[columns].assign(y=y.astype(float)).dropna().reset_index(drop=True)


def joining(units: pd.DataFrame, logit: Floats | pd.Series, panel: int) -> pd.DataFrame:
    """Shift the logit so that `panel` people join on average."""
    shift = brentq(lambda a: expit(a + logit).sum() - panel, -40, 40)
    return units.assign(p=expit(shift + logit))


def standardised(values: Floats | pd.Series) -> Floats:
    return np.clip((values - values.mean()) / values.std(), -2.5, 2.5)


def _joining_by_outcome(units: pd.DataFrame, slope: float, panel: int) -> pd.DataFrame:
    """Join by the outcome that boosted trees predict, from a third of the rows that then leaves."""
    x = pd.get_dummies(units.drop(columns="y")).to_numpy(float)
    aside = np.random.default_rng(0).random(len(units)) < 1 / 3
    trees = HistGradientBoostingRegressor(max_depth=4, early_stopping=False, random_state=0)
    predicted = trees.fit(x[aside], units["y"][aside]).predict(x[~aside])
    return joining(units[~aside], slope * standardised(predicted), panel)


def kang_schafer() -> Population:
    """Kang and Schafer (2007): both models are linear in variables that are seen distorted."""
    rng = np.random.default_rng(2007)
    z1, z2, z3, z4, noise = rng.normal(size=(5, 100_000))
    seen = {
        "x1": np.exp(z1 / 2),
        "x2": z2 / (1 + np.exp(z1)) + 10,
        "x3": (z1 * z3 / 25 + 0.6) ** 3,
        "x4": (z2 + z4 + 20) ** 2,
    }
    units = pd.DataFrame(seen).assign(y=210 + 27.4 * z1 + 13.7 * (z2 + z3 + z4) + noise)
    return Population(joining(units, -z1 + z2 / 2 - z3 / 4 - z4 / 10, 1000), list(seen), 2000)


def wages() -> Population:
    """Skewed: men's weekly wages in the Current Population Survey of 1988."""
    frame = from_r("AER", "CPS1988")
    columns = ["education", "experience", "ethnicity", "smsa", "region", "parttime"]
    units = _complete(frame, frame["wage"], columns)
    return Population(_joining_by_outcome(units, 0.8, 1500), columns, 2000)


def health() -> Population:
    """Binary, with 14 covariates: fair or poor health among NHANES's adults."""
    frame = nhanes_adults().dropna(subset="HealthGen")
    columns = [
        "Gender", "Age", "Race1", "Education", "MaritalStatus", "Poverty", "HomeRooms", "HomeOwn",
        "Work", "BMI", "Diabetes", "SleepTrouble", "PhysActive", "Smoke100",
    ]  # fmt: skip
    units = _complete(frame, frame["HealthGen"].isin(["Fair", "Poor"]), columns)
    return Population(_joining_by_outcome(units, -0.6, 900), columns, 1500)


def schools() -> Population:
    """A clustered reference: California's schools in their districts, and their test scores."""
    frame = from_r("survey", "apipop", "api")
    columns = ["stype", "meals", "ell", "mobility", "col.grad", "full", "enroll"]
    units = _complete(frame, frame["api00"], [*columns, "dnum"])
    poor, large = standardised(units["meals"]), standardised(np.log(units["enroll"]))
    logit = -0.6 * poor + 0.3 * large * poor + 0.7 * (units["full"] > 90)
    return Population(joining(units, logit, 600), columns, 800, "dnum")


def earnings() -> Population:
    """Weak overlap: hourly earnings in 2004, where the old and the least schooled seldom join."""
    frame = from_r("AER", "CPSSW8")
    columns = ["gender", "age", "region", "education"]
    units = _complete(frame, frame["earnings"], columns)
    age, schooling = standardised(units["age"]), standardised(units["education"])
    logit = schooling - 0.5 * age - 0.3 * age**2 + 0.4 * age * (units["gender"] == "male")
    return Population(joining(units, logit, 2000), columns, 2000)


def visits() -> Population:
    """A small panel, and a skewed count: the elderly's visits to a doctor in 1987 and 1988."""
    frame = from_r("AER", "NMES1988")
    columns = ["health", "chronic", "adl", "age", "gender", "school", "income", "insurance"]
    units = _complete(frame, frame["visits"], columns)
    logit = 0.5 * standardised(np.sqrt(units["chronic"])) + 0.4 * standardised(units["school"])
    logit += 0.6 * (units["insurance"] == "yes") - 0.5 * (units["age"] > 8)
    return Population(joining(units, logit, 300), columns, 1000)


def insurance() -> Population:
    """Binary, with many factors: who had health insurance in 1996."""
    frame = from_r("AER", "HealthInsurance")
    columns = list(frame.columns.drop("insurance"))
    units = _complete(frame, frame["insurance"] == "yes", columns)
    return Population(_joining_by_outcome(units, 0.6, 800), columns, 1500)


def pressure() -> Population:
    """Weak overlap, and a reference clustered as NHANES is: adults' systolic blood pressure."""
    frame = nhanes_adults().assign(site=lambda f: 10 * f["SDMVSTRA"] + f["SDMVPSU"])
    columns = ["Gender", "Age", "Race1", "Education", "Poverty", "BMI"]
    units = _complete(frame, frame["BPSysAve"], [*columns, "site"])
    age = standardised(units["Age"])
    logit = -0.7 * age - 0.8 * np.maximum(age - 0.5, 0) + 0.4 * standardised(units["Poverty"])
    logit += 0.4 * age * (units["Gender"] == "male") - 0.5 * (units["Race1"] == "Black")
    return Population(joining(units, logit, 1000), columns, 1200, "site")


def work() -> Population:
    """A large panel, and an outcome heaped at both ends: the weeks that mothers worked in 1979."""
    frame = from_r("AER", "Fertility")
    columns = ["morekids", "age", "afam", "hispanic", "other"]
    units = _complete(frame, frame["work"], columns)
    return Population(_joining_by_outcome(units, 0.8, 5000), columns, 3000)


Makers = dict[str, Callable[[], Population]]
# Ideas for the default learner are tried on the first set. The second judges the final one.
DEVELOPMENT: Makers = {
    one.__name__: one for one in (kang_schafer, wages, health, schools, earnings, visits, pressure)
}
HELD_OUT: Makers = {one.__name__: one for one in (insurance, work)}
