"""Time forty questions with and without five banners: `python -m benchmarks.banners`.

The learner is the default. The questions are binary, which makes them cheap, and so makes the
banners as large a share of the cost as they will be. The data are synthetic.
"""

import warnings

import click
import numpy as np
import pandas as pd
from scipy.special import expit

import pysurvdml as sd
from benchmarks._clock import measuring

COVARIATES = "age + sex + education + region"
BANNERS = {
    "none": [],
    "shared": ["sex", "education", "region", "cut(age, c(17, 34, 54, 99))", "age >= 65"],
    "panel_only": [f"attitude{number}" for number in range(5)],
}


def questionnaire(questions: int) -> tuple[pd.DataFrame, sd.Design]:
    """The example's 3,000 panel members, with more answers and five attitudes of four levels."""
    pair, rng = sd.simulation.example(seed=1), np.random.default_rng(1)
    panel = pair.panel
    traits = np.column_stack(
        [(panel["age"] - 45) / 15, panel["sex"] == "male", panel["education"] == "degree"]
    ).astype(float)

    def leaning() -> np.ndarray:
        return traits @ rng.normal(0, 0.6, 3)

    answers = {f"q{n}": 1 * (rng.random(len(panel)) < expit(leaning())) for n in range(questions)}
    attitudes = {
        name: pd.qcut(leaning() + rng.normal(size=len(panel)), 4, labels=list("abcd"))
        for name in BANNERS["panel_only"]
    }
    return panel.assign(**answers, **attitudes), pair.design


@click.command(help=__doc__)
@click.option("--questions", default=40, type=click.IntRange(1), show_default=True)
def main(questions: int) -> None:
    panel, design = questionnaire(questions)
    formula = f"{' + '.join(f'q{n}' for n in range(questions))} ~ {COVARIATES}"
    warnings.simplefilter("ignore", sd.SurvDMLWarning)
    sd.estimate("q0 ~ age", panel[:200], design, folds=2, seed=1)  # Loads the learners.
    seconds = {}
    for name, banner in BANNERS.items():
        with measuring() as figures:
            fit = sd.estimate(formula, panel, design, banner=banner, seed=1, progress=False)
        seconds[name] = figures["cpu"]
        click.echo(
            f"{name}: {fit.tidy()['domain'].nunique()} columns, {seconds[name]:.1f} CPU seconds, "
            f"{seconds[name] / seconds['none']:.2f} times the cost with no banner"
        )


if __name__ == "__main__":
    main()
