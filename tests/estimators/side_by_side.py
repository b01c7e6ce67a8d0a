"""Synthetic samples for the tests of banners and of several samples."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import pysurvdml as sd

COVARIATES = "age + sex + region"


def people(size, seed, youth=0.0):
    """`youth` tilts the ages, as a panel's recruitment does."""
    rng = np.random.default_rng(seed)
    age, male = rng.normal(-youth, 1, size), rng.random(size) < 0.5
    left = rng.random(size) < expit(-0.8 * age)
    return pd.DataFrame(
        {
            "age": age,
            "sex": np.where(male, "M", "F"),
            "region": rng.choice(["east", "north", "west"], size),
            "party": np.where(left, "left", rng.choice(["none", "right"], size)),
            "y": (rng.random(size) < expit(age + 0.4 * male - left)).astype(int),
            "income": 10 + 2 * age + male - 2 * left + rng.normal(size=size),
            "view": np.array(["bad", "fair", "good"])[
                np.digitize(age + rng.normal(size=size), [-0.5, 0.5])
            ],
        }
    )


def survey(seed=0, size=400):
    frame = people(size, seed)[["age", "sex", "region"]]
    return frame.assign(weight=250.0, area=np.arange(size) // 10)


def references():
    """One of each kind, with the covariates that it can adjust for."""
    frame = survey()
    cells = frame.groupby(["sex", "region"], as_index=False)["weight"].sum()
    margins = {name: frame.groupby(name)["weight"].sum().to_dict() for name in ("sex", "region")}
    return {
        "survey": (sd.Design(frame, weights="weight", cluster="area"), COVARIATES),
        "cells": (sd.Design.from_cells(cells, count="weight"), "sex + region"),
        "margins": (sd.Design.from_margins(margins), "sex + region"),
    }


def quietly(analyse, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sd.SurvDMLWarning)
        return analyse(*arguments, **{"learner": "glm", "seed": 3} | options)


def assert_same_numbers(whole, domain, alone, own_domain):
    """Every row of one domain in `alone` stands in `whole` too."""
    keys = [key for key in ("outcome", "estimator", "term") if key in alone.tidy()]
    got, expected = (
        rows[rows["domain"] == name].set_index(keys).drop(columns="domain")
        for rows, name in ((whole.tidy(), domain), (alone.tidy(), own_domain))
    )
    assert expected["estimate"].notna().any()
    pd.testing.assert_frame_equal(got.loc[expected.index], expected, rtol=1e-7, atol=1e-10)


ANALYSES = {
    "means": lambda x, *samples, **options: sd.estimate(f"y + view ~ {x}", *samples, **options),
    "quantiles": lambda x, *samples, **options: sd.quantile(
        f"income ~ {x}", *samples, 0.5, **options
    ),
    "coefficients": lambda x, *samples, **options: sd.regress("income ~ y", *samples, x, **options),
}
