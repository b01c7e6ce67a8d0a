"""Whether `sensitivity`, given the true amount, recovers the truth.

The tests run a few settings briefly. For the table in docs/diagnostics.md:
python -m tests.postestimation.sensitivity_study
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import pysurvdml as sd


@dataclass(frozen=True)
class Setting:
    binary: bool
    amount: float
    fraction: float  # The selection probability at x = 0.
    population: int
    reference: int  # The rows of a simple random sample.
    learner: str = "glm"
    folds: int = 1


def draw(setting, rng):
    """A fresh population, whose outcome departs by `amount` outside the panel."""
    size = setting.population
    x = rng.normal(size=size)
    joins = rng.random(size) < expit(logit(setting.fraction) + 0.6 * x)
    if setting.binary:
        y = 1.0 * (rng.random(size) < expit(x - 0.7 + np.log(setting.amount) * ~joins))
    else:
        y = 0.5 * x + setting.amount * ~joins + rng.normal(size=size)
    sampled = rng.choice(size, setting.reference, replace=False)
    survey = pd.DataFrame({"x": x[sampled], "size": size})
    return pd.DataFrame({"x": x[joins], "y": y[joins]}), sd.Design(survey, fpc="size"), y.mean()


def simulate(setting, replicates, seed):
    rng, rows = np.random.default_rng(seed), []
    for replicate in range(replicates):
        panel, design, truth = draw(setting, rng)
        options = {"learner": setting.learner, "folds": setting.folds, "seed": replicate}
        fit = sd.estimate("y ~ x", panel, design, weight_scale="population", **options)
        found = fit.sensitivity(setting.amount).iloc[0]
        covered = found.conf_low <= truth <= found.conf_high
        rows.append([fit.estimate - truth, found.estimate - truth, found.std_error, covered])
    dr2_error, error, std_error, covered = np.transpose(rows)
    return {
        "dr2_bias": dr2_error.mean(),
        "bias": error.mean(),
        "spread": error.std(ddof=1),
        "mean_se": std_error.mean(),
        "coverage": covered.mean(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", sd.SurvDMLWarning)
    sizes = [(0.02, 50_000, 1000), (0.5, 2000, 1000)]
    settings = [
        Setting(binary, amount, *size)
        for binary, amount in [(False, 2.0), (True, 0.3), (True, 3.0)]
        for size in sizes
    ]
    settings += [
        Setting(True, 3.0, *sizes[1], "kim_haziza"),
        Setting(True, 3.0, *sizes[1], folds=5),
    ]
    for seed, setting in enumerate(settings):
        found = simulate(setting, replicates=1000, seed=seed)
        print(setting, *(f"{name}={value:.4f}" for name, value in found.items()), flush=True)
