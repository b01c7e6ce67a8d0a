"""How a learner's intervals hold on unlike populations, beside the same estimator with the true p.

Try ideas on kang_schafer, wages, health, schools and earnings. Keep the others for the final code.
"""

from functools import cache, partial

import numpy as np
import pandas as pd

import pysurvdml as sd
from studies.populations import DEVELOPMENT, HELD_OUT, Population
from studies.runner import Case, command, fit_options

MAKERS = DEVELOPMENT | HELD_OUT


@cache
def population_of(name: str) -> Population:
    return MAKERS[name]()


def replicate(name: str, rng: np.random.Generator, learner: str) -> pd.DataFrame:
    """The errors of dr2, of dr2 with the same m and the true p, and of the panel's plain mean."""
    population = population_of(name)
    panel, design = population.draw(rng)
    fit = sd.estimate(population.formula, panel, design, **fit_options(rng, learner))
    rows = fit.predictions()
    in_survey = rows["sample"] == "reference"
    residuals = panel["y"].to_numpy() - rows["m"][~in_survey].to_numpy()
    ideal = rows["m"][in_survey].mean() + np.sum(residuals / panel["p"]) / len(population.units)
    truth, (low, high) = population.units["y"].mean(), fit.conf_int
    found = {
        "error": fit.estimate - truth,
        "std_error": fit.std_error,
        "covered": low <= truth <= high,
        "true_p_error": ideal - truth,
        "naive_error": panel["y"].mean() - truth,
    }
    return pd.DataFrame([found])


def figures(runs: pd.DataFrame) -> dict[str, float]:
    """With the true p there is no bias, so the paired difference measures it with less noise."""
    spread, paired = runs["error"].std(), runs["error"] - runs["true_p_error"]
    rmse = np.sqrt((runs[["error", "true_p_error"]] ** 2).mean())
    return {
        "coverage, %": 100 * runs["covered"].mean(),
        "bias/SD": runs["error"].mean() / spread,
        "paired bias/SD": paired.mean() / spread,
        "its error": paired.sem() / spread,
        "SE/SD": runs["std_error"].mean() / spread,
        "RMSE ratio": rmse["error"] / rmse["true_p_error"],
        "naive bias/SD": runs["naive_error"].mean() / spread,
    }


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    groups = runs.groupby("case", sort=False)
    return pd.DataFrame({"case": name, **figures(rows)} for name, rows in groups).round(2)


CASES: dict[str, Case] = {name: partial(replicate, name) for name in MAKERS}
main = command("standing", __doc__, CASES, [summary], partial(population_of, "wages"), "auto")

if __name__ == "__main__":
    main()
