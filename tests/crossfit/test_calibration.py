"""Calibrated selection probabilities, and base weights in the joint fit."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import logit

from pysurvdml import OverlapError
from pysurvdml._base.calibration import ModelColumns, SparseColumns, calibrate
from pysurvdml._base.linear import Basis
from pysurvdml._crossfit.calibration import calibrated_probabilities
from pysurvdml._crossfit.kim_haziza import JointEquations, fit_jointly
from pysurvdml._preparation.model_matrix import ModelMatrix
from tests import plain

RNG = np.random.default_rng(2)
PANEL = np.column_stack([RNG.random((400, 2)) < [0.7, 0.4], 1e9 + RNG.normal(size=400)])
BASE = RNG.uniform(0.5, 1.5, 400)


def stacked(reference, panel=PANEL):
    return ModelMatrix(np.vstack([reference, panel]), ("a", "b", "time")[: panel.shape[1]])


@pytest.mark.parametrize("size", [900, 4e11])
def test_one_row_of_means_is_matched_with_a_linear_logit(size):
    means = np.array([0.6, 0.5, 1e9 + 0.25])
    matrix = stacked(means)
    p = calibrated_probabilities(matrix, np.array([size]), BASE)
    x = np.column_stack([np.ones(401), matrix.values - means])
    np.testing.assert_allclose((BASE / p[1:]) @ x[1:] / size, [1, 0, 0, 0], atol=1e-10)
    np.testing.assert_allclose(x @ np.linalg.lstsq(x, logit(p))[0], logit(p), atol=1e-8)


def test_a_vast_population_gives_raking():
    panel, raked = PANEL[:, :2], BASE.copy()
    for _ in range(100):
        for column, share in zip(panel.T, (0.3, 0.8), strict=True):
            raked *= np.where(
                column, share / (raked @ column), (1 - share) / (raked @ (1 - column))
            )
    p = calibrated_probabilities(stacked([0.3, 0.8], panel), np.array([4e11]), BASE)
    np.testing.assert_allclose(BASE / p[1:] / 4e11, raked, rtol=1e-7)


def test_a_census_has_probabilities_of_one():
    np.testing.assert_allclose(calibrated_probabilities(stacked(PANEL), np.ones(400), None), 1)


@pytest.mark.parametrize(
    ("means", "panel", "columns"),
    [
        ([0.6, 0.5, 1e9 + 9], PANEL, ["time"]),
        ([0.6, 0.001, 1e9], PANEL * [1, 0, 1], ["b"]),
        ([0.6, 0.5, 1e9], np.c_[PANEL[:, 0] * (1 - PANEL[:, 1]), PANEL[:, 1:]], ["a", "b"]),
    ],
)
def test_an_unreachable_margin_is_named(means, panel, columns):
    with pytest.raises(OverlapError) as caught:
        calibrated_probabilities(stacked(means, panel), np.array([1e6]), BASE)
    assert caught.value.column in columns


@pytest.mark.parametrize("logistic", [False, True])
def test_whole_base_weights_equal_repeated_rows(logistic):
    rng = np.random.default_rng(1)
    reference, panel = rng.normal(size=(200, 2)), rng.normal(0.3, size=(300, 2))
    y, times = 1.0 * (rng.normal(size=300) < panel[:, 0]), rng.integers(1, 4, 300)
    weights, rows = np.full(200, 50.0), np.repeat(np.arange(300), times)
    matrix = stacked(reference, panel)
    m, p = fit_jointly(matrix, weights, y, logistic, base=1.0 * times)
    repeated = fit_jointly(stacked(reference, panel[rows]), weights, y[rows], logistic)
    everyone = np.r_[np.arange(200), 200 + rows]
    np.testing.assert_allclose([m[everyone], p[everyone]], repeated, atol=1e-8)
    x = np.c_[np.ones(500), matrix.values]
    long = JointEquations(x[everyone], weights, y[rows], *repeated, logistic)
    short = JointEquations(x, weights, y, m, p, logistic, 1.0 * times)
    np.testing.assert_allclose(short.jacobian(), long.jacobian(), atol=1e-4)


@pytest.mark.parametrize("rare_rows", [[1], [0, 5]], ids=["unseen at the start", "seen"])
def test_the_short_cuts_for_many_rows_match_the_totals_too(rare_rows):
    rng = np.random.default_rng(3)
    panel = np.column_stack(
        [rng.random(200_000) < 0.7, rng.normal(size=200_000), np.zeros(200_000)]
    )
    panel[rare_rows, 2] = 1
    means, base = np.array([0.5, 0.4, 2e-5]), rng.uniform(0.5, 1.5, len(panel))
    p = calibrated_probabilities(stacked(means, panel), np.array([5e7]), base)
    np.testing.assert_allclose((base / p[1:]) @ panel / 5e7, means, atol=1e-10)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_replicates_start_from_the_full_sample_and_reach_totals_of_their_own(kind):
    x = np.column_stack([np.ones(400), PANEL[:, :2]])
    columns = SparseColumns(sparse.csr_array(x))
    if kind == "dense":
        columns = ModelColumns(x[:, 1:], Basis(np.zeros(2), np.ones(2)))
    full = calibrate(columns, BASE / 400, np.array([1, 0.5, 0.5]))
    weights, totals = BASE / 400 * np.resize([0, 1, 2], 400), np.array([1.02, 0.48, 0.53])
    found = calibrate(columns, weights, totals, start=full)
    theta = plain.root(lambda theta: (weights * np.exp(x @ theta)) @ x - totals, np.zeros(3))
    assert found.converged
    np.testing.assert_allclose(found.weights, weights * np.exp(x @ theta), rtol=1e-7)
