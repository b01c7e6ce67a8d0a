"""The fold rules, as properties over random designs and as worked cases."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import pysurvdml as sd
from pysurvdml._crossfit.folds import make_folds
from tests.support import make_pair

quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)


def build(sizes, probabilities="none", seed=0):
    """Strata with these numbers of sampled clusters, three rows each, and 1 in 4 sampled."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        [(h, j, j < size) for h, size in enumerate(sizes) for j in range(4 * size)],
        columns=["stratum", "psu", "sampled"],
    )
    frame["prob"] = 0.25 if probabilities == "equal" else rng.uniform(0.1, 0.4, len(frame))
    survey = frame[frame.sampled].loc[lambda d: d.index.repeat(3)].assign(wt=10.0)
    design = sd.Design(
        survey, "wt", "stratum", "psu",
        cluster_prob=None if probabilities == "none" else "prob",
        frame=frame if probabilities == "frame" else None,
    )  # fmt: skip
    return survey.reset_index(drop=True), frame, design._layout


def deal(layout, cluster_b=None, seed=0, **crossfit):
    cluster_b = np.full(100, -1) if cluster_b is None else cluster_b
    rows = np.arange(len(layout.weights))
    return make_folds(layout, rows, cluster_b, sd.CrossFit(**crossfit), seed)


def spread(folds, count):
    return np.ptp(np.bincount(folds, minlength=count))


@quick
@given(
    sizes=st.lists(st.integers(2, 60), min_size=1, max_size=6),
    probabilities=st.sampled_from(["none", "equal", "sample", "frame"]),
    count=st.integers(2, 6),
    seed=st.integers(0, 1000),
)
def test_clusters_stay_whole_and_folds_are_even(sizes, probabilities, count, seed):
    assume(sum(sizes) >= count)
    survey, frame, layout = build(sizes, probabilities, seed)
    cluster_b = np.random.default_rng(seed).integers(len(frame), size=300)
    folds = deal(layout, cluster_b, seed, folds=count)
    cluster = np.append(layout.cluster, cluster_b)
    assert pd.Series(np.append(folds.fold_a, folds.fold_b)).groupby(cluster).nunique().max() == 1
    clusters = survey.assign(fold=folds.fold_a).drop_duplicates(["stratum", "psu"])
    assert spread(clusters.fold, count) <= 1
    assert all(spread(rows.fold, count) <= 1 for _, rows in clusters.groupby("stratum"))
    for k, multiplier in enumerate(folds.training):
        assert not multiplier[folds.fold_a == k].any()
        assert pd.Series(multiplier).groupby(layout.cluster).nunique().max() == 1
        represented = np.bincount(survey.stratum, multiplier) / 3
        assert (represented > 0).all()
        if probabilities != "frame":
            np.testing.assert_allclose(represented, np.array(sizes) * (1 - 1 / count))


@settings(quick, max_examples=8)
@given(k=st.integers(0, 4), seed=st.integers(0, 1000), learner=st.sampled_from(["glm", "xgboost"]))
def test_changing_y_in_a_fold_never_changes_its_m(k, seed, learner):
    check_no_leak(k, seed, learner)


def test_nor_does_it_under_the_default_learner():
    check_no_leak(2, 1, "auto")


def check_no_leak(k, seed, learner):
    pair = make_pair()
    options = {"outcome_learner": learner, "folds": 5, "seed": seed, "cluster": "psu"}
    before = pair.fit(**options).predictions()
    inside = (before.fold[before["sample"] == "nonprob"] == k).to_numpy()
    changed = pair.change(panel=lambda d: d.assign(y=d.y + 50 * inside * d.income))
    after = changed.fit(**options).predictions()
    assert before.m[before.fold == k].equals(after.m[after.fold == k])
    assert not np.allclose(before.m[before.fold != k], after.m[after.fold != k])
    assert before.pi.equals(after.pi)


def test_equal_probabilities_keep_a_fixed_number_of_clusters():
    folds = deal(build([23], "equal")[2])
    for multiplier in folds.training:
        assert np.count_nonzero(multiplier) == 3 * (23 - 5)
        np.testing.assert_allclose(multiplier[multiplier > 0], (23 - 23 / 5) / (23 - 5))


@pytest.mark.parametrize("compensation", ["realised", "paper"])
def test_active_subsets_follow_the_frame_s_quartiles(compensation):
    survey, frame, layout = build([150], "frame")
    # One nonprobability row in each cluster shows where the unsampled ones went.
    folds = deal(layout, np.arange(600), compensation=compensation)
    frame = frame.assign(fold=folds.fold_b, group=pd.qcut(frame.prob, 4, labels=False))
    short = 0
    for _, group in frame.groupby("group"):
        assert spread(group.fold[group.sampled], 5) <= 1
        assert spread(group.fold[~group.sampled], 5) <= 1
        for k in range(5):
            outside = group[group.fold != k]
            expected = group.prob.mean() * len(outside)
            aim = math.floor(0.99 * expected)
            count = min(aim, outside.sampled.sum())
            short += count < aim
            multiplier = folds.training[k, survey.psu.isin(group.psu)]
            assert np.count_nonzero(multiplier) == 3 * count
            divisor = aim if compensation == "paper" else count
            np.testing.assert_allclose(multiplier[multiplier > 0], expected / divisor)
    assert short


def test_without_a_frame_groups_are_weighted_quartiles():
    survey, _, layout = build([150], "sample")
    folds = deal(layout)
    clusters = survey.assign(fold=folds.fold_a, m=folds.training[0]).drop_duplicates("psu")
    clusters = clusters.sort_values("prob")
    before = ((1 / clusters.prob).cumsum() - 1 / clusters.prob) / (1 / clusters.prob).sum()
    for _, group in clusters.groupby((4 * before).astype(int)):
        assert spread(group.fold, 5) <= 1
        expected = len(group) * 4 / 5
        assert (group.m > 0).sum() == min(math.floor(0.99 * expected), (group.fold != 0).sum())
        assert group.m.sum() == pytest.approx(expected)


def test_two_clusters_a_stratum_are_balanced_and_never_subsampled():
    survey, _, layout = build([2] * 25)
    folds = deal(layout)
    assert list(np.bincount(folds.fold_a)) == [30] * 5
    for k, multiplier in enumerate(folds.training):
        outside = pd.Series(folds.fold_a != k)
        expected = 0.8 * 2 / (outside.groupby(survey.stratum).transform("sum") / 3)
        np.testing.assert_allclose(multiplier, expected * outside)


def test_a_stratum_s_only_cluster_is_split():
    survey, _, layout = build([10, 1])
    folds = deal(layout, folds=3)
    assert sorted(folds.fold_a[survey.stratum == 1]) == [0, 1, 2]
    assert "only cluster" in str(folds.rules)


@pytest.mark.parametrize(
    ("sizes", "probabilities", "rule"),
    [
        ([150], "frame", "from the frame"),
        ([150], "sample", "without a frame"),
        ([25], "sample", "fewer than 4 groups"),
        ([25], "none", "unknown, and treated as equal"),
        ([2] * 9, "sample", "no subsampling"),
    ],
)
def test_the_rule_in_force_is_named(sizes, probabilities, rule):
    assert rule in str(deal(build(sizes, probabilities)[2]).rules)


def test_rows_without_clusters_are_dealt_evenly():
    pair = make_pair()
    fit = pair.fit(design=pair.design(strata=None, cluster=None), folds=7)
    assert all(spread(rows.fold, 7) <= 1 for _, rows in fit.predictions().groupby("sample"))
    assert "dealt at random" in " ".join(str(fit).split())


def test_panel_rows_follow_ids_that_repeat_across_strata():
    pair = make_pair().change(
        survey=lambda d: d.assign(psu=d.psu % 60),
        panel=lambda d: d.assign(psu=(d.psu % 60).astype(str)),
    )
    table = pair.fit(folds=5, cluster="psu").predictions()
    both = pd.concat([pair.survey, pair.panel], ignore_index=True).astype({"psu": int})
    assert table.fold.groupby([both.stratum, both.psu]).nunique().max() == 1
    with pytest.raises(sd.DesignError, match="also needs 'stratum'"):
        pair.change(panel=lambda d: d.drop(columns="stratum")).fit(folds=5, cluster="psu")


def test_inner_folds_get_the_clusters_and_only_training_rows():
    seen = []

    class Spy(sd.learners.GLM):
        def _train(self, task):
            seen.append(task)
            return super()._train(task)

    pair = make_pair()
    table = pair.fit(outcome_learner=Spy(), folds=5, cluster="psu").predictions()
    fold = table.fold[table["sample"] == "nonprob"].to_numpy()
    assert len(seen) == 5
    for k, task in enumerate(seen):
        training = pair.panel[fold != k]
        np.testing.assert_array_equal(task.y, training.y)
        np.testing.assert_array_equal(pd.factorize(task.groups)[0], training.psu.factorize()[0])


def test_a_million_repeats_are_refused_by_their_limit():
    with pytest.raises(sd.OptionError, match=r"repeats=1000000\) is past the limit of 1,000"):
        sd.CrossFit(repeats=10**6)
