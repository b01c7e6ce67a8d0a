"""The coverage of shares, routed questions, groups, quartiles and coefficients on real wages.

The population is AER's CPS1988. About 1,200 of its 28,155 men join the panel, by a synthetic rule
on the covariates. Only the panel knows their wages, and who works part time. The reference of 1,200
is a simple random sample, or 150 clusters of men who are alike in schooling, experience and wage.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit

import pysurvdml as sd
from studies.populations import Population, from_r, joining, standardised
from studies.runner import Case, command, coverage, fit_options, judged

COVARIATES = ["education", "experience", "ethnicity", "smsa", "region"]
RIGHT = " + ".join(COVARIATES)
BANDS = ["under 300", "300 to 700", "over 700"]
PROBS = (0.25, 0.5, 0.75)
# The outcome, its regressors and the family. Only the panel has `part_time`.
MODELS = {
    "linear": ("log_wage", ["education", "experience"], "gaussian"),
    "panel_regressor": ("log_wage", ["education", "part_time"], "gaussian"),
    "logistic": ("part_time", ["education", "experience"], "binomial"),
    "poisson": ("hundreds", ["education", "experience"], "poisson"),
}

Question = Callable[[pd.DataFrame, sd.Design, dict], pd.DataFrame]


@cache
def men() -> pd.DataFrame:
    units = from_r("AER", "CPS1988")
    wage, part_time = units["wage"], units["parttime"] == "yes"
    schooling, years = standardised(units["education"]), standardised(units["experience"])
    noise = np.random.default_rng(1988).normal(size=len(units))
    likeness = pd.Series(schooling + years + standardised(np.log(wage)) + noise)
    units = units.assign(
        band=pd.cut(wage, [0, 300, 700, np.inf], labels=BANDS),
        full_time_wage=wage.mask(part_time),
        log_wage=np.log(wage),
        hundreds=(wage / 100).round(),
        part_time=part_time.astype(float),
        area=likeness.rank(method="first") // 40,
    )
    return _with_joining(units, units["education"].clip(11, 16))


def _with_joining(units: pd.DataFrame, schooling: pd.Series) -> pd.DataFrame:
    logit = 0.25 * (schooling - 13) - 0.3 * np.tanh(standardised(units["experience"]))
    logit += 0.4 * (units["smsa"] == "yes")
    return joining(units, logit - 0.4 * (units["ethnicity"] == "afam"), 1200)


def shares(panel: pd.DataFrame, design: sd.Design, options: dict) -> pd.DataFrame:
    """A question of three levels, and one that only those who work full time are asked."""
    formula = f"band + full_time_wage ~ {RIGHT}"
    fit = sd.estimate(formula, panel, design, missing_outcomes="exclude", **options)
    truths = {f"wage {band}": np.mean(men()["band"] == band) for band in BANDS}
    return judged(fit.tidy(), truths | {"routed: full-time wage": men()["full_time_wage"].mean()})


def groups(panel: pd.DataFrame, design: sd.Design, options: dict) -> pd.DataFrame:
    fit = sd.estimate(f"log_wage ~ {RIGHT}", panel, design, by="parttime", **options)
    full, part = men().groupby("parttime")["log_wage"].mean()[["no", "yes"]]
    means = judged(fit.tidy(), {"log wage, full time": full, "log wage, part time": part})
    return pd.concat([means, judged(fit.contrast(), {"their contrast": full - part})])


def quartiles(panel: pd.DataFrame, design: sd.Design, options: dict) -> pd.DataFrame:
    fit = sd.quantile(f"wage ~ {RIGHT}", panel, design, PROBS, **options)
    truths = np.quantile(men()["wage"], PROBS, method="inverted_cdf")
    return judged(fit.tidy(), {f"wage at {q}": t for q, t in zip(PROBS, truths, strict=True)})


@cache
def census_coefficients(model: str) -> dict[str, float]:
    """Newton's method on the whole population."""
    outcome, regressors, family = MODELS[model]
    y, x = men()[outcome].to_numpy(), np.column_stack([np.ones(len(men())), men()[regressors]])
    beta = np.zeros(x.shape[1])
    for _ in range(30):
        mean = {"gaussian": np.asarray, "binomial": expit, "poisson": np.exp}[family](x @ beta)
        slope = {"gaussian": 1, "binomial": mean * (1 - mean), "poisson": mean}[family]
        beta += np.linalg.solve((x.T * slope) @ x, x.T @ (y - mean))
    return dict(zip(["intercept", *regressors], beta, strict=True))


def coefficients(model: str, panel: pd.DataFrame, design: sd.Design, options: dict) -> pd.DataFrame:
    outcome, regressors, family = MODELS[model]
    formula = f"{outcome} ~ {' + '.join(regressors)}"
    fit = sd.regress(formula, panel, design, RIGHT, family, **options)  # type: ignore[arg-type]
    return judged(fit.tidy(), census_coefficients(model))


def replicate(
    question: Question, cluster: str | None, rng: np.random.Generator, learner: str
) -> pd.DataFrame:
    panel, design = Population(men(), COVARIATES, 1200, cluster).draw(rng)
    return question(panel, design, fit_options(rng, learner))


def linear_weak_overlap(rng: np.random.Generator, learner: str) -> pd.DataFrame:
    """Joining follows all the years of schooling, so men with the fewest almost never join."""
    units = _with_joining(men(), men()["education"])
    panel, design = Population(units, COVARIATES, 1200).draw(rng)
    return coefficients("linear", panel, design, fit_options(rng, learner))


QUESTIONS: dict[str, Question] = {"shares": shares, "groups": groups, "quartiles": quartiles}
QUESTIONS |= {model: partial(coefficients, model) for model in MODELS}
CASES: dict[str, Case] = {
    name + suffix: partial(replicate, question, cluster)
    for suffix, cluster in (("", None), ("_clustered", "area"))
    for name, question in QUESTIONS.items()
}
CASES["linear_weak_overlap"] = linear_weak_overlap
main = command("questionnaire", __doc__, CASES, [coverage], men, "auto")

if __name__ == "__main__":
    main()
