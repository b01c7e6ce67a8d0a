"""How a learner fares on unlike populations, beside raking and the same estimator with the true p.

Try ideas on the populations in DEVELOPMENT. Keep those in HELD_OUT for the final code.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

import pysurvdml as sd
from pysurvdml._base.arrays import Floats
from studies import populations, wide_populations
from studies.populations import Population
from studies.runner import Case, command, fit_options

DEVELOPMENT = populations.DEVELOPMENT | wide_populations.DEVELOPMENT
HELD_OUT = populations.HELD_OUT | wide_populations.HELD_OUT
MAKERS = DEVELOPMENT | HELD_OUT
_RIDGE = 1e-5  # Keeps raking's weights finite where no weighting reaches every total.
_NORMAL_QUANTILE = 1.959964


@cache
def population_of(name: str) -> Population:
    return MAKERS[name]()


def raked(panel: pd.DataFrame, survey: pd.DataFrame) -> Floats:
    """Weights that sum to 1, and give the panel a self-weighting survey's shares and means."""
    x = pd.get_dummies(pd.concat([panel, survey]), drop_first=True).to_numpy(float)
    x = (x[: len(panel)] - x[len(panel) :].mean(axis=0)) / x.std(axis=0)

    def loss(theta: Floats) -> tuple[float, Floats]:
        value = logsumexp(x @ theta) + _RIDGE * theta @ theta / 2
        return value, softmax(x @ theta) @ x + _RIDGE * theta

    def hessian(theta: Floats) -> Floats:
        weights = softmax(x @ theta)
        centred = x - weights @ x
        return centred.T @ (centred * weights[:, None]) + _RIDGE * np.eye(len(theta))

    start = np.zeros(x.shape[1])
    return softmax(x @ minimize(loss, start, jac=True, hess=hessian, method="trust-exact").x)


def replicate(name: str, rng: np.random.Generator, learner: str) -> pd.DataFrame:
    """Each outcome's errors: of dr2, of dr2 with the true p, of raking, and of the plain mean."""
    population = population_of(name)
    panel, survey, design = population.draw_with_survey(rng)
    fit = sd.estimate(population.formula, panel, design, **fit_options(rng, learner))
    weights = raked(panel[population.covariates], survey[population.covariates])
    predictions, found = fit.predictions(), []
    for row in fit.tidy().query("estimator == 'dr2'").itertuples():
        y, truth = panel[row.outcome].to_numpy(), population.units[row.outcome].mean()
        rows = predictions[predictions["outcome"] == row.outcome]
        m, in_survey = rows["m"].to_numpy(), (rows["sample"] == "reference").to_numpy()
        correction = np.sum((y - m[~in_survey]) / panel["p"]) / len(population.units)
        found.append({
            "outcome": row.outcome,
            "error": row.estimate - truth,
            "std_error": row.std_error,
            "covered": row.conf_low <= truth <= row.conf_high,
            "too_low": row.conf_high < truth,
            "plain_covered": abs(row.estimate - truth) <= _NORMAL_QUANTILE * row.std_error,
            "true_p_error": m[in_survey].mean() + correction - truth,
            "raking_error": weights @ y - truth,
            "naive_error": y.mean() - truth,
        })  # fmt: skip
    return pd.DataFrame(found)


def figures(runs: pd.DataFrame) -> dict[str, float]:
    """With the true p there is no bias, so the paired difference measures it with less noise."""
    deviation, paired = runs["error"].std(), runs["error"] - runs["true_p_error"]
    rmse = np.sqrt((runs[["error", "true_p_error"]] ** 2).mean())
    return {
        "coverage, %": 100 * runs["covered"].mean(),
        "too low, %": 100 * runs["too_low"].mean(),
        "normal interval, %": 100 * runs["plain_covered"].mean(),
        "bias/SD": runs["error"].mean() / deviation,
        "paired bias/SD": paired.mean() / deviation,
        "its error": paired.sem() / deviation,
        "SE/SD": runs["std_error"].mean() / deviation,
        "RMSE ratio": rmse["error"] / rmse["true_p_error"],
        "naive bias/SD": runs["naive_error"].mean() / deviation,
    }


def beside_raking(runs: pd.DataFrame) -> dict[str, float]:
    """The ratio of the two RMSEs, with its standard error by the delta method.

    Over several outcomes it is the root of the mean of their squared ratios.
    """
    runs = runs.reset_index(drop=True)
    squares = runs[["error", "raking_error"]] ** 2
    scale = squares["raking_error"].groupby(runs["outcome"]).transform("mean")
    ours, raking = squares.div(scale, axis=0).groupby(runs["replicate"]).mean().to_numpy().T
    ratio = np.sqrt(ours.mean())
    linearised = pd.Series(ours - ratio**2 * raking) / (2 * ratio)
    return {"RMSE over raking's": ratio, "its standard error": linearised.sem()}


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    """A row for each population and outcome."""
    return pd.DataFrame(
        {"case": name, "outcome": outcome, **figures(rows), **beside_raking(rows)}
        for (name, outcome), rows in runs.groupby(["case", "outcome"], sort=False)
    ).round(2)


def overall(runs: pd.DataFrame) -> pd.DataFrame:
    """A row for each population, over all its outcomes."""
    return pd.DataFrame(
        {"case": name, "coverage, %": 100 * rows["covered"].mean(), **beside_raking(rows)}
        for name, rows in runs.groupby("case", sort=False)
    ).round(3)


CASES: dict[str, Case] = {name: partial(replicate, name) for name in MAKERS}
main = command(
    "standing", __doc__, CASES, [summary, overall], partial(population_of, "wages"), "auto"
)

if __name__ == "__main__":
    main()
