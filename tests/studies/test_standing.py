"""The standing study's bookkeeping, on its one synthetic population."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from studies.populations import kang_schafer
from studies.standing import figures, replicate


@pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
def test_a_replicate_measures_errors_from_the_populations_mean():
    (row,) = replicate("kang_schafer", np.random.default_rng(1), "glm").itertuples()
    population = kang_schafer()
    panel, _ = population.draw(np.random.default_rng(1))
    assert row.naive_error == pytest.approx(panel.y.mean() - population.units.y.mean())
    assert abs(row.true_p_error) < abs(row.naive_error) / 4


def test_the_figures_of_three_replicates():
    runs = {"error": [0, 2, 4], "true_p_error": [-1, 0, 1], "covered": [1, 1, 0]}
    found = figures(
        pd.DataFrame(runs).assign(std_error=3, naive_error=10, too_low=0, plain_covered=1)
    )
    expected = {"coverage, %": 200 / 3, "bias/SD": 1, "SE/SD": 1.5, "RMSE ratio": np.sqrt(10)}
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_both_samples_weight_up_to_the_population():
    population = kang_schafer()
    units = population.units.assign(site=(5 * population.units.x1).astype(int))
    clustered, rng = replace(population, units=units, cluster="site"), np.random.default_rng(1)
    means = []
    for _ in range(20):
        panel, design = clustered.draw(rng)
        means.append([(1 / panel.p).sum() / len(units), design._frames[0].x1.mean()])
    assert np.mean(means, axis=0) == pytest.approx([1, units.x1.mean()], rel=0.04)
