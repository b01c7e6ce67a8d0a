"""A synthetic election, in which each seat's true shares are known."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.special import softmax

import pysurvdml as sd

PARTIES = ["Blue", "Green", "Red"]


def election(seats=40, respondents=1200, seed=0, unsampled=2):
    rng = np.random.default_rng(seed)
    names = [f"S{number:03}" for number in range(seats)]
    levels = [names, ["young", "middle", "old"], ["no", "yes"]]
    cells = pd.MultiIndex.from_product(levels, names=["seat", "age", "degree"]).to_frame(
        index=False
    )
    cells["people"] = rng.integers(2000, 20000, len(cells))
    last, seat = rng.normal(size=seats), np.arange(seats).repeat(6)
    leaning = (0.5 * last + rng.normal(0, 0.25, seats))[seat]
    leaning += 0.6 * (cells.age == "old").to_numpy() - 0.7 * (cells.degree == "yes").to_numpy()
    shares = softmax(np.column_stack([leaning, np.full(len(cells), -1.2), -leaning / 2]), axis=1)
    joins = cells.people * np.where(cells.degree == "yes", 3, 1) * (seat >= unsampled)
    rows = rng.choice(len(cells), respondents, p=joins / joins.sum())
    panel = cells.iloc[rows].drop(columns="people").reset_index(drop=True)
    chosen = (rng.random((respondents, 1)) > shares[rows].cumsum(axis=1)).sum(axis=1)
    panel["vote"] = np.array(PARTIES)[chosen]
    panel["score"] = 50 + 10 * leaning[rows] + rng.normal(0, 10, respondents)
    means = pd.DataFrame(shares, columns=PARTIES).assign(score=50 + 10 * leaning)
    totals = means.mul(cells.people, axis=0).groupby(cells.seat).sum()
    return SimpleNamespace(
        panel=panel,
        cells=cells,
        census=sd.Design.from_cells(cells, "people"),
        seats=pd.DataFrame({"seat": names, "last": last, "region": rng.choice(list("NSW"), seats)}),
        truth=totals.div(cells.groupby("seat").people.sum(), axis=0),
    )


def fit(data, formula="score ~ age + degree", panel=None, design=None, **options):
    options = {"area": "seat", "area_data": data.seats, "learner": "glm", "seed": 1} | options
    panel = data.panel if panel is None else panel
    return sd.small_areas(formula, panel, design or data.census, **options)


def rows_of(result, estimator="small_area"):
    rows = result.tidy()
    return rows[rows.estimator == estimator].reset_index(drop=True)
