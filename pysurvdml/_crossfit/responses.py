"""The variables whose means given the covariates are learnt, and the jobs that learn them."""

import hashlib
from dataclasses import dataclass
from functools import partial

import numpy as np

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._base.coded import Matrix
from pysurvdml._base.linear import Basis, solve
from pysurvdml._base.seeds import Purpose, derive_seed
from pysurvdml._base.stable_ids import stable_id
from pysurvdml._crossfit.fitting import fit_and_predict, fit_shares
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.splits import Split
from pysurvdml._preparation.outcomes import Family, Outcome
from pysurvdml._preparation.samples import Samples
from pysurvdml._running.jobs import Fitted
from pysurvdml.learners import GLM
from pysurvdml.learners._base import Task

_ROWS_PER_COEFFICIENT = 5
_FEWEST_ROWS = 10


@dataclass(frozen=True)
class Response:
    """A variable of the nonprobability rows. Its model learns from those where it is not NaN."""

    key: str
    name: str  # For the user.
    y: Floats
    family: Family
    levels: int = 0  # If y holds the positions of so many levels, each gets a probability.
    given_subgroup: bool = True  # Whether it is predicted for each subgroup in turn.
    term: str | None = None
    constant: bool = False  # Whether its model is to have no covariates.


def outcome_response(index: int, outcome: Outcome) -> Response:
    key = f"{index}-levels" if outcome.levels else str(index)
    return Response(key, outcome.name, outcome.y, outcome.family, len(outcome.levels))


def subgroup_response(samples: Samples, method: Method) -> Response | None:
    """Which subgroup a person is in, if any."""
    if (codes := samples.subgroup_b) is None:
        return None
    count = len(samples.domains.subgroup_labels)
    y = np.where(codes < 0, count, codes).astype(float)
    return Response("group", "(group)", y, "binomial", count + 1, False, constant=method.linear)


def answer_response(samples: Samples, outcome: Outcome, method: Method) -> Response | None:
    """Whether a person answers. Questions that the same people answer share its key."""
    if not samples.is_routed(outcome):
        return None
    pattern = hashlib.sha256(np.packbits(outcome.answered).tobytes()).hexdigest()[:16]
    y = np.where(samples.in_some_subgroup, outcome.answered, np.nan)
    name = f"(answers {outcome.name})"
    return Response(f"answers-{pattern}", name, y, "binomial", constant=method.linear)


def subgroup_count(samples: Samples, response: Response) -> int:
    return len(samples.domains.subgroup_labels) if response.given_subgroup else 1


def is_too_thin(samples: Samples, response: Response, method: Method) -> bool:
    """Whether so few answer that a model would overfit, and so understate the variance."""
    answers = int(np.count_nonzero(~np.isnan(response.y)))
    width = len(samples.outcome_x.names) + subgroup_count(samples, response)
    unpenalised = method.outcome is None or type(method.outcome) is GLM
    least = _ROWS_PER_COEFFICIENT * width if unpenalised else _FEWEST_ROWS
    return answers < min(least, samples.n_b)


def response_job(
    split: Split, fold: int, response: Response, method: Method, seed: int
) -> partial[Fitted]:
    """The job that learns a response without one fold, and predicts that fold's rows.

    With subgroups, their indicators join the covariates, and each held-out row is predicted once
    as a member of each subgroup.
    """
    samples, matrix = split.samples, split.samples.outcome_x
    rows = _training_rows(split, fold, response)
    x, target = matrix.values[samples.n_a :][rows], matrix.values[split.held_out(fold)]
    names, subgroups = matrix.names, subgroup_count(samples, response)
    if response.constant or is_too_thin(samples, response, method):
        x, target, names = np.empty((len(x), 0)), np.empty((len(target), 0)), ()
    if subgroups > 1 and samples.subgroup_b is not None:
        indicators = np.eye(subgroups)[:, 1:]
        x = np.column_stack([x, indicators[samples.subgroup_b[rows]]])
        copies = np.tile(target, (subgroups, 1))
        target = np.column_stack([copies, indicators.repeat(len(target), axis=0)])
        names += tuple(f"group[{label}]" for label in samples.domains.subgroup_labels[1:])
    y = response.y[rows]
    if not len(y):
        return partial(Fitted, np.zeros(max(response.levels, 1) * len(target)))
    weights = samples.weights_b[rows]
    weights = weights / weights.mean()
    if method.linear:
        return partial(_fit_linear, x, y, weights, response.levels, target)
    own_seed = derive_seed(seed, Purpose.OUTCOME, split.repeat, fold)
    x, target = np.asarray(x), np.asarray(target)
    task = Task(response.family, x, y, weights, split.groups_b()[rows], names, own_seed)
    learner = method.outcome or GLM()
    if response.levels:
        return partial(fit_shares, learner, task, response.levels, target)
    return partial(fit_and_predict, learner, task, target)


def _training_rows(split: Split, fold: int, response: Response) -> Mask | slice:
    rows, known = split.training_b(fold), ~np.isnan(response.y)
    if known.all():
        return rows
    outside = known if isinstance(rows, slice) else known & rows
    return outside if outside.any() else known  # All who answer may lie in this fold.


@stable_id("_fit_linear")
def _fit_linear(x: Matrix, y: Floats, weights: Floats, levels: int, target: Matrix) -> Fitted:
    """Least squares, whatever the outcome: only then is the mean of m its value at the mean x."""
    basis = Basis.of(x)
    gram = basis.gram(x, weights)
    columns = [y == level for level in range(levels)] or [y]
    coefficients = [solve(gram, basis.totals(x, weights * one)) for one in columns]
    return Fitted(np.array([basis.combine(target, one) for one in coefficients]))
