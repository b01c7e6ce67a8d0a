"""Each copy of the data, in each set of folds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import Remarks
from pysurvdml._base.seeds import Purpose, derive_seed
from pysurvdml._base.wording import option
from pysurvdml._crossfit.folds import Folds, make_folds
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.settings import CrossFit
from pysurvdml._preparation.samples import Samples


@dataclass(frozen=True)
class Split:
    """One copy of the data, in one set of folds."""

    samples: Samples
    folds: Folds
    imputation: int
    repeat: int

    def key(self, fold: int, model: object) -> str:
        """The name of one model's fit in one fold."""
        return f"{self.imputation}-{self.repeat}-{fold}-{model}"

    def held_out(self, fold: int) -> Mask | slice:
        """The rows that a fold's models predict."""
        if self.folds.count == 1:
            return slice(None)
        return np.isin(np.append(self.folds.fold_a, self.folds.fold_b), (fold, -1))

    def training_b(self, fold: int) -> Mask | slice:
        return slice(None) if self.folds.count == 1 else self.folds.fold_b != fold

    def groups_b(self) -> Ints:
        """An id that panel rows share if a learner's inner folds must keep them together.

        It is the design's cluster where that is known, and else a negative number for each panel
        cluster or person.
        """
        cluster, panel_clusters = self.samples.cluster_b, self.samples.panel_clusters
        groups = (
            np.arange(-1, -1 - len(cluster), -1) if panel_clusters is None else -1 - panel_clusters
        )
        np.copyto(groups, cluster, where=cluster >= 0)
        return groups

    def assembled(self, predictions: Sequence[Floats]) -> Floats:
        """The folds' predictions on all the rows, along the last axis.

        A row taken with certainty gets the mean of all the folds'.
        """
        if self.folds.count == 1:
            return predictions[0]
        values = np.zeros((*predictions[0].shape[:-1], self.samples.n_a + self.samples.n_b))
        for fold, part in enumerate(predictions):
            values[..., self.held_out(fold)] += part
        values[..., np.flatnonzero(self.folds.fold_a < 0)] /= self.folds.count
        return values


def make_splits(
    copies: Sequence[Samples], method: Method, seed: int, remarks: Remarks
) -> list[Split]:
    """Imputed copies share their seeds, so that they differ by the imputed values alone."""
    crossfit = method.crossfit
    tuning = ("groups", "delta", "compensation")
    changed = [name for name in tuning if getattr(crossfit, name) != getattr(CrossFit(), name)]
    if changed and copies[0].layout.clusters.prob is None:
        remarks.warn(
            f"{', '.join(option(name, of='CrossFit') for name in changed)} has no effect without "
            "the clusters' inclusion probabilities.",
            f"Give them as {option('cluster_prob', of='Design')}.",
            topic=Topic.MODELS,
        )
    if method.parametric_outcome and method.parametric_selection and copies[0].cluster_b.max() >= 0:
        remarks.note(
            "The design's clusters of the panel's rows shape the folds alone, so without "
            "cross-fitting they play no part.",
            topic=Topic.MODELS,
        )

    def folds(copy: Samples, repeat: int) -> Folds:
        own_seed = derive_seed(seed, Purpose.FOLDS, repeat)
        return make_folds(
            copy.layout, copy.rows_a, copy.cluster_b, crossfit, own_seed, copy.panel_clusters
        )

    return [
        Split(copy, folds(copy, repeat), index, repeat)
        for index, copy in enumerate(copies)
        for repeat in range(crossfit.repeats)
    ]
