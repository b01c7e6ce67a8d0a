"""The lasso path by proximal Newton steps, for all inner folds and the full sample at once.

Row 0 of every array of fits is the full sample's; row k is trained without the k-th block of rows.
The fits share one pass over the basis and one Gram matrix per block. Only the curvature is shared:
each fit's score is exact, and so is the solution that it converges to.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.special import logit

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml.learners._hal_quadratic import solve_quadratic

MAX_STEPS = 200
SHARED_STEPS = 4  # After this many steps at one penalty, a fit gets a curvature of its own.


@dataclass(frozen=True)
class Problem:
    """A weighted regression on basis functions, with its rows sorted by inner fold."""

    values: sparse.csr_array  # A row per function.
    y: Floats
    weights: Floats
    binomial: bool
    held_out: tuple[slice, ...] = ()


class Path:
    """Lasso fits that follow a falling penalty, each starting from the one before.

    The objective is glmnet's: half the weighted mean deviance, plus the penalty times the sum of
    the absolute coefficients. The intercept is free and the functions are not standardised.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        weights = np.tile(problem.weights, (1 + len(problem.held_out), 1))
        for fit, rows in enumerate(problem.held_out, 1):
            weights[fit, rows] = 0.0
        self.totals = weights.sum(axis=1)
        self.weights = weights / self.totals[:, None]
        mean = self.weights @ problem.y
        self.intercept = logit(mean) if problem.binomial else mean
        self.beta = np.zeros((len(mean), problem.values.shape[0]))
        self.link = np.repeat(self.intercept[:, None], len(problem.y), axis=1)
        self.mean, self.loss = self._respond(self.link)
        self.score = self._full_score()
        self.largest_penalty = float(np.abs(self.score[0]).max(initial=0.0))
        self._restart(np.empty(0, dtype=np.intp))

    def held_out_loss(self) -> float:
        """The weighted mean loss of each row under the fit that did not see it."""
        weights, blocks = self.problem.weights, self.problem.held_out
        total = sum(self.loss[fit, rows] @ weights[rows] for fit, rows in enumerate(blocks, 1))
        return float(total / sum(weights[rows].sum() for rows in blocks))

    def move_to(self, intercept: float, beta: Floats) -> None:
        """Start every fit from these coefficients."""
        self.intercept[:], self.beta[:] = intercept, beta
        self.link[:] = intercept + beta @ self.problem.values
        self.mean, self.loss = self._respond(self.link)
        self.score = self._full_score()
        self._restart(np.flatnonzero(beta))

    def solve(self, penalty: float, tolerance: float) -> bool:
        """Meet the optimality conditions to `tolerance` times the penalty; say if that worked."""
        slack = tolerance * penalty
        for _ in range(MAX_STEPS):
            self._admit(penalty + slack)
            converged = self._descend(penalty, slack)
            self.score = self._full_score()
            if not len(self._violators(penalty + slack)):
                return converged
        return False

    def _respond(self, link: Floats) -> tuple[Floats, Floats]:
        """The mean, and half the deviance up to a constant."""
        if not self.problem.binomial:
            return link.copy(), 0.5 * (self.problem.y - link) ** 2
        odds = np.exp(np.minimum(link, 300.0))
        loss = np.log(1 + odds) + np.maximum(link - 300.0, 0.0) - self.problem.y * link
        return odds / (1 + odds), loss

    def _residuals(self, fits: Ints | slice) -> Floats:
        return self.weights[fits] * (self.problem.y - self.mean[fits])

    def _full_score(self) -> Floats:
        return (self.problem.values @ self._residuals(slice(None)).T).T

    def _variance(self, fit: int) -> Floats:
        mean = self.mean[fit]
        return np.maximum(mean * (1 - mean), 1e-10) if self.problem.binomial else np.ones_like(mean)

    def _violators(self, bound: float) -> Ints:
        """The functions outside the working set whose score passes `bound`, the largest first."""
        pull = np.abs(self.score).max(axis=0)
        pull[self.working] = 0.0
        wanted = np.flatnonzero(pull > bound)
        return wanted[np.argsort(-pull[wanted], kind="stable")]

    def _admit(self, bound: float) -> None:
        """Grow the working set, first clearing it if its curvature or its members are stale."""
        active = np.flatnonzero(self.beta.any(axis=0))
        new = self._violators(bound)[: 60 + len(active)]
        drift = self.weights[0] @ np.abs(self._variance(0) / self.variance - 1)
        if drift > 0.15 or len(self.working) > 100 + 2 * len(active):
            wanted = np.abs(self.score[:, self.working]).max(axis=0) > bound
            self._restart(np.union1d(active, self.working[wanted]))
        if len(new):
            self._extend(new)

    def _restart(self, functions: Ints) -> None:
        """Take the full fit's present curvature, and a working set of only these functions."""
        self.variance = self._variance(0)
        self.working = np.empty(0, dtype=np.intp)
        self.store = np.empty((2 * len(functions) + 64, len(self.variance)))
        self.store[0] = 1.0
        self.grams = self._cross(self.store[:1], self.store[:1])
        self._extend(functions)

    def _extend(self, functions: Ints) -> None:
        old, size = 1 + len(self.working), 1 + len(self.working) + len(functions)
        if size > len(self.store):
            store = np.empty((2 * size, self.store.shape[1]))
            store[:old] = self.store[:old]
            self.store = store
        self.problem.values[functions].toarray(out=self.store[old:size])
        grams = np.empty((len(self.beta), size, size))
        grams[:, :old, :old] = self.grams
        grams[:, old:] = self._cross(self.store[old:size], self.store[:size])
        grams[:, :old, old:] = grams[:, old:, :old].transpose(0, 2, 1)
        self.grams, self.working = grams, np.append(self.working, functions)

    def _cross(self, left: Floats, right: Floats) -> Floats:
        """Each fit's weighted cross-products: the whole, less its held-out block's."""
        weighted = left * (self.problem.weights * self.variance)
        blocks = self.problem.held_out
        edges = sorted(
            {0, right.shape[1], *(e for rows in blocks for e in (rows.start, rows.stop))}
        )
        parts = {a: weighted[:, a:b] @ right[:, a:b].T for a, b in pairwise(edges)}
        whole = sum(parts.values())
        fits = np.array([whole, *(whole - parts[rows.start] for rows in blocks)])
        return fits / self.totals[:, None, None]

    def _descend(self, penalty: float, slack: float) -> bool:
        """Solve every fit on the working set."""
        block = self.store[: 1 + len(self.working)]
        fits = np.arange(len(self.beta))
        for count in range(MAX_STEPS):
            score, beta = self._residuals(fits) @ block.T, self.beta[fits][:, self.working]
            violation = np.where(
                beta == 0,
                np.abs(score[:, 1:]) - penalty,
                np.abs(score[:, 1:] - penalty * np.sign(beta)),
            )
            unsolved = np.maximum(violation.max(axis=1, initial=0.0), np.abs(score[:, 0])) > slack
            if not unsolved.any():
                return True
            fits, score, beta = fits[unsolved], score[unsolved], beta[unsolved]
            steps = np.zeros_like(score)
            for row, fit in enumerate(fits.tolist()):
                near = np.flatnonzero((beta[row] != 0) | (np.abs(score[row, 1:]) > 0.9 * penalty))
                used = np.append(0, near + 1)
                if count < SHARED_STEPS:
                    gram = self.grams[fit][used][:, used]
                else:
                    rooted = block[used]
                    rooted *= np.sqrt(self.weights[fit] * self._variance(fit))
                    gram = rooted @ rooted.T
                steps[row, used] = _proximal_step(
                    gram, score[row, used], beta[row, near], penalty, slack / 2
                )
            self._advance(fits, steps, steps @ block, penalty)
        return False

    def _advance(self, fits: Ints, steps: Floats, shift: Floats, penalty: float) -> None:
        """Take each fit's step, halved until its objective does not rise."""
        cells = np.ix_(fits, self.working)
        beta, weights = self.beta[cells], self.weights[fits]

        def objective(loss: Floats, coefficients: Floats) -> Floats:
            return np.einsum("ij,ij->i", weights, loss) + penalty * np.abs(coefficients).sum(axis=1)

        ceiling = objective(self.loss[fits], beta) * (1 + 1e-12) + 1e-15
        for _ in range(60):
            link = self.link[fits] + shift
            mean, loss = self._respond(link)
            worse = ~(objective(loss, beta + steps[:, 1:]) <= ceiling)
            if not worse.any():
                self.link[fits], self.mean[fits], self.loss[fits] = link, mean, loss
                self.intercept[fits] += steps[:, 0]
                self.beta[cells] = beta + steps[:, 1:]
                return
            steps[worse] /= 2
            shift[worse] /= 2


def _proximal_step(
    gram: Floats, score: Floats, beta: Floats, penalty: float, tolerance: float
) -> Floats:
    """The change in the intercept, which is profiled out, and in the coefficients."""
    centre = gram[0, 1:] / gram[0, 0]
    centred, pull = gram[1:, 1:] - np.outer(centre, gram[0, 1:]), score[1:] - centre * score[0]
    change = solve_quadratic(centred, pull, beta, penalty, tolerance) - beta
    return np.append(score[0] / gram[0, 0] - centre @ change, change)
