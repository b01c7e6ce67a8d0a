"""The one pipeline: checked samples, folds, nuisance predictions, estimates, covariances."""

from collections.abc import Sequence

from pysurvdml._base.notes import Remarks, listing
from pysurvdml._base.seeds import Purpose, derive_seed
from pysurvdml._crossfit.folds import make_folds
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.nuisance import Nuisances, Split, gather, outcome_kind, plan_jobs
from pysurvdml._crossfit.settings import CrossFit
from pysurvdml._running.jobs import Runner
from pysurvdml._samples.samples import Samples


def make_splits(
    copies: Sequence[Samples], method: Method, seed: int, remarks: Remarks
) -> list[Split]:
    """Imputed copies share their seeds, so that they differ by the imputed values alone."""
    crossfit = method.crossfit
    if method.selection and method.outcome:
        method.selection._check("selection")
        for kind in dict.fromkeys(outcome_kind(outcome) for outcome in copies[0].outcomes):
            method.outcome._check(kind)
    tuning = ("groups", "delta", "compensation")
    changed = [name for name in tuning if getattr(crossfit, name) != getattr(CrossFit(), name)]
    if changed and copies[0].layout.clusters.prob is None:
        remarks.warn(f"CrossFit's {listing(changed)} has no effect without Design(cluster_prob=).")
    if method.parametric_outcome and method.parametric_selection and copies[0].cluster_b.max() >= 0:
        remarks.note("cluster= shapes the folds alone, so without cross-fitting it plays no part.")
    seeds = [derive_seed(seed, Purpose.FOLDS, repeat) for repeat in range(crossfit.repeats)]
    return [
        Split(
            copy, make_folds(copy.layout, copy.rows_a, copy.cluster_b, crossfit, one), index, repeat
        )
        for index, copy in enumerate(copies)
        for repeat, one in enumerate(seeds)
    ]


def fit_nuisances(
    splits: Sequence[Split], method: Method, seed: int, run: Runner, remarks: Remarks
) -> tuple[Nuisances, ...]:
    """All the fits of all the splits share one queue, so that no core waits."""
    jobs = {key: job for split in splits for key, job in plan_jobs(split, method, seed).items()}
    fits = run(jobs, "Fitting")
    return tuple(gather(split, method, fits, remarks) for split in splits)
