"""Time lasso solvers on one selection fit's HAL basis: `python -m benchmarks.solvers`.

glum and skglm are not dependencies, and are skipped unless they are installed.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import sklearn
from scipy.special import expit
from sklearn.linear_model import enet_path
from threadpoolctl import threadpool_limits

from benchmarks._data import MAKERS
from benchmarks._work import _training_sets
from pysurvdml._base.arrays import Floats
from pysurvdml.learners._hal import HAL, _units
from pysurvdml.learners._hal_path import Path, Problem
from pysurvdml.learners._hal_penalty import GRID, Solution

TOLERANCE = 1e-3  # On the optimality conditions, relative to the penalty.
PATH_LENGTHS = {"scenario13": 32, "natsal": 17}  # About as far as cross-validation goes.


def nonnegative(problem: Problem, penalties: Floats) -> Solution:
    path = Path(problem)
    for penalty in penalties:
        path.solve(penalty, TOLERANCE)
    return Solution(path.intercept[0], path.beta[0])


def gram_descent(problem: Problem, penalties: Floats) -> Solution:
    """The same proximal Newton steps, each solved by scikit-learn's coordinate descent."""

    def descend(gram: Floats, score: Floats, start: Floats, penalty: float, slack: float) -> Floats:
        if not len(start):
            return start
        squares = start @ gram @ start + 2 * start @ score + 4  # Bounds the working response's.
        return enet_path(
            np.zeros((1, len(start))), np.sqrt([squares]), l1_ratio=1.0, alphas=np.array([penalty]),
            precompute=np.ascontiguousarray(gram), Xy=score + gram @ start, coef_init=start.copy(),
            check_input=False, tol=slack / squares, max_iter=5000,
        )[1][:, 0]  # fmt: skip

    with (
        patch("pysurvdml.learners._hal_path.solve_quadratic", descend),
        sklearn.config_context(skip_parameter_validation=True),
    ):
        return nonnegative(problem, penalties)


def glum_path(problem: Problem, penalties: Floats) -> Solution:
    from glum import GeneralizedLinearRegressor

    x = problem.values.T
    model = GeneralizedLinearRegressor(
        family="binomial", l1_ratio=1, alpha_search=True, alpha=list(penalties), gradient_tol=1e-5
    ).fit(x.toarray() if x.nnz > 0.2 * np.prod(x.shape) else x, problem.y, problem.weights)
    return Solution(model.intercept_path_[-1], model.coef_path_[-1])


def skglm_path(problem: Problem, penalties: Floats) -> Solution:
    from skglm import SparseLogisticRegression

    x = problem.values.T.toarray(order="F")
    model = SparseLogisticRegression(warm_start=True, tol=TOLERANCE * penalties[-1])
    for penalty in penalties:
        model.set_params(alpha=penalty).fit(x, problem.y)
    return Solution(np.ravel(model.intercept_)[0], model.coef_.ravel())


SOLVERS: dict[str, Callable[[Problem, Floats], Solution]] = {
    "SciPy": nonnegative,
    "scikit-learn": gram_descent,
    "glum": glum_path,
    "skglm": skglm_path,
}


def violation(problem: Problem, fit: Solution, penalty: float) -> float:
    """The largest departure from the optimality conditions, relative to the penalty."""
    residual = problem.y - expit(fit.intercept + fit.beta @ problem.values)
    score = problem.values @ (problem.weights * residual) / problem.weights.sum() / penalty
    return float(np.where(fit.beta == 0, abs(score) - 1, abs(score - np.sign(fit.beta))).max())


def compare(data: str) -> None:
    task = _training_sets(MAKERS[data]())[0][0]
    scaled, one_fold = replace(task, x=task.x / _units(task)), np.zeros(len(task.y), dtype=int)
    weighted = HAL(2, 1, (25, 10), penalty=1)._pose(scaled, one_fold)[1]
    print(f"{data}: {weighted.values.shape[0]} functions on {len(weighted.y)} rows")
    for name, solver in SOLVERS.items():
        problem = weighted
        if name == "skglm":  # Its logistic loss takes neither weights nor shares.
            problem = replace(weighted, y=weighted.y.round(), weights=np.ones(len(weighted.y)))
        penalties = Path(problem).largest_penalty * GRID[: PATH_LENGTHS[data]]
        try:
            solver(problem, penalties[:2])  # Imports and compiles.
        except ImportError:
            print(f"  {name}: skipped, as it is not installed")
            continue
        start = time.process_time()
        fit = solver(problem, penalties)
        seconds = time.process_time() - start
        print(f"  {name}: {seconds:.2f} s, off by {violation(problem, fit, penalties[-1]):.0e}")


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for sample in PATH_LENGTHS:
            compare(sample)
