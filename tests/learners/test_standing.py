"""The standing study's bookkeeping, on its one synthetic population."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from studies.populations import kang_schafer
from studies.standing import study, summarise


def test_a_study_carries_on_where_it_stopped(tmp_path):
    makers = {"synthetic": kang_schafer}
    study(makers, "glm", 2, tmp_path / "resumed")
    resumed, whole = (study(makers, "glm", 3, tmp_path / name) for name in ("resumed", "whole"))
    pd.testing.assert_frame_equal(resumed, whole)
    pd.testing.assert_frame_equal(study({"synthetic": None}, "glm", 3, tmp_path / "whole"), whole)


def test_the_figures_of_three_replicates():
    runs = {"error": [0, 2, 4], "true_p_error": [-1, 0, 1], "covered": [1, 1, 0]}
    figures = summarise(pd.DataFrame(runs).assign(std_error=3, naive_error=10))
    expected = {"coverage": 200 / 3, "bias/SD": 1, "SE/SD": 1.5, "RMSE ratio": np.sqrt(10)}
    assert {name: figures[name] for name in expected} == pytest.approx(expected)


def test_both_samples_weight_up_to_the_population():
    population = kang_schafer()
    units = population.units.assign(site=(5 * population.units.x1).astype(int))
    clustered, rng = replace(population, units=units, cluster="site"), np.random.default_rng(1)
    means = []
    for _ in range(20):
        panel, design = clustered.draw(rng)
        means.append([(1 / panel.p).sum() / len(units), design._frames[0].x1.mean()])
    assert np.mean(means, axis=0) == pytest.approx([1, units.x1.mean()], rel=0.04)
