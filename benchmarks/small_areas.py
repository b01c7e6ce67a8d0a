"""Time `small_areas` on a synthetic election: `python -m benchmarks.small_areas`.

At scale 1 there are 3,000 areas, 100,000 respondents and 504,000 census cells. The peak memory is
the whole process's, so run one scale at a time.
"""

import click
import numpy as np
import pandas as pd
from scipy.special import softmax

import pysurvdml as sd
from benchmarks._clock import measuring

LEVELS = {"age": 7, "sex": 2, "education": 4, "tenure": 3}


def election(scale: float, answers: int) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """A panel, a census table, and the predictors of each area."""
    rng, count = np.random.default_rng(1), round(3000 * scale)
    levels = [range(count), *map(range, LEVELS.values())]
    cells = pd.MultiIndex.from_product(levels, names=["seat", *LEVELS]).to_frame(index=False)
    cells["people"] = rng.poisson(rng.gamma(2, 150, len(cells))) + 1
    last = rng.normal(size=count)
    seats = pd.DataFrame({"seat": range(count), "last": last})
    seats["region"] = rng.choice(list("ABCDEFGHIJ"), count)
    joins = cells["people"] * np.exp(0.4 * cells["education"] - 0.15 * cells["age"])
    rows = rng.choice(len(cells), round(100_000 * scale), p=joins / joins.sum())
    panel = cells.iloc[rows].drop(columns="people")
    leaning = (0.4 * last + rng.normal(0, 0.2, count))[panel["seat"]]
    leaning += (0.2 * panel["age"] - 0.3 * panel["education"]).to_numpy()
    chances = softmax(np.outer(leaning, np.linspace(-0.5, 0.5, answers)), axis=1)
    panel["vote"] = (rng.random((len(panel), 1)) > chances.cumsum(axis=1)).sum(axis=1)
    as_text = dict.fromkeys(LEVELS, str)
    panel = panel.astype(as_text | ({"vote": str} if answers > 2 else {}))
    return panel, cells.astype(as_text), seats


@click.command(help=__doc__)
@click.option("--scale", default=1.0, show_default=True)
@click.option("--answers", default=2, type=click.IntRange(2), show_default=True)
@click.option("--learner", default="auto", show_default=True)
def main(scale: float, answers: int, learner: str) -> None:
    panel, cells, seats = election(scale, answers)
    formula = f"{'factor(vote)' if answers > 2 else 'vote'} ~ {' + '.join(LEVELS)}"
    with measuring() as figures:
        census = sd.Design.from_cells(cells, "people")
        sd.small_areas(
            formula, panel, census, area="seat", area_data=seats, learner=learner, seed=1
        ).tidy()
    click.echo(
        f"{len(seats):,} areas, {len(panel):,} respondents, {len(cells):,} cells: "
        f"{figures['cpu']:.1f} CPU seconds, {figures['wall']:.1f} s, {figures['megabytes']:,.0f} MB"
    )


if __name__ == "__main__":
    main()
