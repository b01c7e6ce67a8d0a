"""How often `widened()` holds outcomes that were no benchmarks, when a hidden variable selects.

The population is NHANES's adults who answer every question. About 800 join, by a synthetic
rule on the covariates and on one variable that the analysis never sees. A case names that variable,
and its log odds ratio for a standard deviation. Each replicate deals the questions at random into
3, 6 or 10 benchmarks and the outcomes.

It also counts how often a fit warns that one benchmark sets most of the width. The cases in
`BIASES` do that on wholly synthetic samples, whose benchmarks have known biases.
"""

from functools import cache, partial

import numpy as np
import pandas as pd

import pysurvdml as sd
from studies.populations import joining, nhanes_adults, standardised
from studies.runner import Case, command, fit_options, judged

COVARIATES = ["Gender", "Age", "Race1", "Education"]
QUESTIONS = [
    "MaritalStatus", "HomeOwn", "Work", "HomeRooms", "BMI", "Height", "Pulse", "BPSysAve",
    "DirectChol", "TotChol", "Diabetes", "DaysPhysHlthBad", "SleepHrsNight", "SleepTrouble",
    "Alcohol12PlusYr", "Smoke100",
]  # fmt: skip
HIDDEN = ["income", "health", "distress", "exercise"]
PANEL, SURVEYED = 800, 1500
COUNTS = [3, 6, 10]
# The biases, in standard deviations, of so many questions. The last of them is the outcome.
BIASES = {
    "unbiased": lambda rng, count: np.zeros(count),
    "equal_biases": lambda rng, count: rng.choice([-0.15, 0.15], count),
    "normal_biases": lambda rng, count: rng.normal(0, 0.15, count),
    "one_apart": lambda rng, count: np.append(0.4, np.zeros(count - 1)),
}


@cache
def adults() -> pd.DataFrame:
    frame = nhanes_adults()
    health = {"Poor": 1, "Fair": 2, "Good": 3, "Vgood": 4, "Excellent": 5}
    frame = frame.assign(
        income=frame["Poverty"],
        health=frame["HealthGen"].map(health),
        distress=np.log1p(frame["DaysMentHlthBad"]),
        exercise=frame["PhysActive"].map({"No": 0, "Yes": 1}),
    )
    for name in ("Diabetes", "SleepTrouble", "Alcohol12PlusYr", "Smoke100"):
        frame[name] = frame[name].map({"No": 0, "Yes": 1})
    return frame[[*COVARIATES, *QUESTIONS, *HIDDEN]].dropna().reset_index(drop=True)


@cache
def chances(hidden: str, strength: float) -> pd.Series:
    units = adults()
    logit = -0.015 * units["Age"] + 0.3 * (units["Gender"] == "female")
    logit += 0.6 * units["Education"].isin(["Some College", "College Grad"])
    return joining(units, logit + strength * standardised(units[hidden]), PANEL)["p"]


def draw(hidden: str, strength: float, rng: np.random.Generator) -> tuple[pd.DataFrame, sd.Design]:
    seen, size = adults().drop(columns=HIDDEN), len(adults())
    survey = seen.sample(SURVEYED, random_state=rng).assign(weight=size / SURVEYED, size=size)
    return seen[rng.random(size) < chances(hidden, strength)], sd.Design(
        survey, "weight", fpc="size"
    )


def truths(table: pd.DataFrame) -> dict[str, float]:
    found = {}
    for row in table[table["estimator"] == "dr2"].to_dict("records"):
        answers, level = adults()[row["outcome"]], row.get("term")
        is_share = answers.dtype.kind not in "if"
        found[f"{row['outcome']} {level}"] = (answers == level if is_share else answers).mean()
    return found


def replicate(hidden: str, strength: float, rng: np.random.Generator, learner: str) -> pd.DataFrame:
    panel, design = draw(hidden, strength, rng)
    dealt, count = rng.permutation(QUESTIONS).tolist(), int(rng.choice(COUNTS))
    formula = f"{' + '.join(dealt[count:])} ~ {' + '.join(COVARIATES)}"
    fit = sd.estimate(formula, panel, design, benchmarks=dealt[:count], **fit_options(rng, learner))
    return scored(fit, truths(fit.tidy())).assign(benchmarks=count)


def synthetic(biases: str, rng: np.random.Generator, learner: str) -> pd.DataFrame:
    count = int(rng.choice(COUNTS))
    names = [*(f"q{k}" for k in range(count)), "y"]

    def sample(size: int, mean_x: float, bias: np.ndarray | float) -> pd.DataFrame:
        x = rng.normal(mean_x, 1, (size, 1))
        answers = 0.6 * x + 0.8 * rng.normal(size=(size, count + 1)) + bias
        return pd.DataFrame(answers, columns=names).assign(x=x)

    panel = sample(PANEL, 0.4, BIASES[biases](rng, count + 1))
    design = sd.Design(sample(SURVEYED, 0, 0).drop(columns="y").assign(weight=1000.0), "weight")
    fit = sd.estimate("y ~ x", panel, design, benchmarks=names[:-1], **fit_options(rng, learner))
    return scored(fit, {"y": 0.0}).assign(benchmarks=count)


def scored(fit: sd.Result, truth: dict[str, float]) -> pd.DataFrame:
    """A row for each outcome: the share of its intervals that hold the truth, and their widths."""
    table = fit.widened()
    usual, wide = (judged(one, truth).reset_index() for one in (fit.tidy(), table))
    widths = [one["conf_high"] - one["conf_low"] for one in (usual, wide)]
    rows = pd.DataFrame(
        {"usual": usual["covered"], "widened": wide["covered"], "ratio": widths[1] / widths[0]}
    )
    by_question = rows.groupby(table["outcome"].to_numpy()).mean()
    warned = any("alone sets most of the width" in warning for warning in fit.warnings)
    return by_question.reset_index(names="question").assign(warned=warned)


def held(by: list[str], runs: pd.DataFrame) -> pd.DataFrame:
    """Each question counts once, however many levels it has."""
    selection = runs["case"].where(runs["case"].isin(["ignorable", *BIASES]), "hidden")
    runs = runs.assign(selection=selection)
    groups, fits = runs.groupby(by), runs.drop_duplicates(["case", "replicate"]).groupby(by)
    columns = {
        "usual, %": (100 * groups["usual"].mean()).round(1),
        "widened, %": (100 * groups["widened"].mean()).round(1),
        "median ratio of widths": groups["ratio"].median().round(2),
        "mean ratio": groups["ratio"].mean().round(2),
        "fits that name a benchmark, %": (100 * fits["warned"].mean()).round(1),
    }
    return pd.DataFrame(columns).reset_index()


CASES: dict[str, Case] = {"ignorable": partial(replicate, "income", 0.0)} | {
    f"{hidden}_{strength}": partial(replicate, hidden, strength)
    for hidden in HIDDEN
    for strength in (0.4, 1.0)
}
CASES |= {name: partial(synthetic, name) for name in BIASES}
SUMMARIES = [partial(held, ["case"]), partial(held, ["selection", "benchmarks"])]
main = command("leftover_bias", __doc__, CASES, SUMMARIES, adults, "glm")

if __name__ == "__main__":
    main()
