"""A penalised regression with smooth terms and pairwise interactions.

    link(m(x)) = a + sum_j b_j x_j + sum_j f_j(x_j) + steps + sum_jk c_jk x_j x_k

Each f_j is a natural cubic spline. Every coefficient has a normal prior, whose variance is chosen
by marginal likelihood (`_evidence.py`), and the fit is the posterior mode (`_scoring.py`).
"""

from dataclasses import dataclass, field, replace
from itertools import combinations
from math import comb
from typing import Any

import numpy as np

from pysurvdml._base.arrays import Floats
from pysurvdml._base.errors import OptionError
from pysurvdml.learners._base import Kind, Learner, Task
from pysurvdml.learners._evidence import Evidence
from pysurvdml.learners._loss import Link, unit_weights
from pysurvdml.learners._scoring import Scoring
from pysurvdml.learners._terms import Covariates, Terms, promising_pairs

_MOST_PAIRS, _MOST_CURVES, _MOST_PASSES = 28, 12, 5
_FLAT, _WIDE = 1e4, 1.0  # Prior variances: the intercept's, and a main effect's at the start.
_PREDICTION_ROWS = 20_000


class Smooth(Learner):
    """Penalised regression on main effects, spline curves, steps and pairwise interactions.

    The penalties are chosen by marginal likelihood: a term with strong evidence is left almost
    free, and the others are shrunk together. There is always a finite solution. A selection
    probability is never extrapolated below the least one fitted in the nonprobability sample.

    Parameters
    ----------
    curves : bool
        Add a natural cubic spline for each column that has more than two values, and a step
        wherever the data show a jump.
    interactions : bool
        Add products of pairs of columns. Where there are many, the most promising are kept.

    Examples
    --------
    >>> import numpy as np
    >>> x = np.linspace(-2, 2, 201)[:, None]
    >>> Smooth().fit(x, x[:, 0] ** 2).predict([[1]]).round(1)
    array([1.])
    """

    def __init__(self, curves: bool = True, interactions: bool = True) -> None:
        self.curves = curves
        self.interactions = interactions

    @property
    def _label(self) -> str:
        if self.curves:
            return "smooth" if self.interactions else "additive"
        return "interactions" if self.interactions else "main effects"

    def _check(self, kind: Kind) -> None:
        for name, value in self.get_params().items():
            if not isinstance(value, bool | np.bool_):
                raise OptionError(f"Smooth's {name} must be True or False, not {value!r}.")

    def _train(self, task: Task) -> "SmoothModel":
        link = Link.of(task)
        fit = Scoring(link, link.target(task.y), unit_weights(task), task.is_binary)
        covariates = Covariates(task.x)
        return self._finish(start_fit(covariates, fit), covariates, fit)

    def _finish(self, terms: Terms, covariates: Covariates, fit: Scoring) -> "SmoothModel":
        """Carry on from `start_fit`: choose the further terms and all the penalties."""
        if self.curves or self.interactions:
            terms = self._search(self._with_curves(terms, covariates, fit), covariates, fit)
        fit.improve(_prior_variances(fit, terms), tolerance=0.01)
        lowest, highest = -np.inf, np.inf
        if fit.link.kind == "selection" and fit.target.any():
            lowest = float(fit.score[fit.target > 0].min())
        if fit.link.kind == "poisson":  # A log link would extrapolate exponentially.
            highest = max(float(fit.score.max()), float(np.log(fit.target.max() or 1)))
        return SmoothModel(fit.link, *terms.pruned(fit.coefficients), (lowest, highest))

    def _with_curves(self, terms: Terms, covariates: Covariates, fit: Scoring) -> Terms:
        warps = covariates.warps
        if not self.curves:
            return replace(terms, warps=warps)
        curves = covariates.curves
        if len(curves) > _MOST_CURVES:
            negative_gradient = fit.derivatives()[0]
            promise = {j: np.sum((negative_gradient @ covariates.bends(j)) ** 2) for j in curves}
            kept = sorted(curves, key=lambda j: -promise[j])[:_MOST_CURVES]
            curves = {j: curves[j] for j in kept}
        logs = tuple(j for j, warp in warps.items() if warp.pole is not None)
        return replace(terms, warps=warps, logs=logs, curves=curves)

    def _search(self, terms: Terms, covariates: Covariates, fit: Scoring) -> Terms:
        """Try the steps and products that the residuals point to, while new steps enter."""
        main, searches = covariates.main, [covariates.step_search(j) for j in terms.curves]
        used: tuple[tuple[int, int], ...] = ()
        took_step = False
        for done in range(_MOST_PASSES):
            if done and fit.hasty and not took_step:
                break
            negative_gradient, curvature = fit.derivatives()
            found = filter(None, (search.best(negative_gradient, curvature) for search in searches))
            # A fitted curve absorbs much of a jump, so a step is tried on a modest statistic.
            steps = [step for z2, step in found if z2 > 5 and step not in terms.steps]
            if done and not steps and not took_step:
                break
            known = len(terms.steps)
            terms = replace(terms, steps=(*terms.steps, *steps))
            if self.interactions:
                factors = terms.factors(main, fit.precision)
                pairs = _pairs(terms, factors, used, negative_gradient, curvature)
                terms = replace(terms, pairs=pairs)
            fit.use(covariates.columns(terms, fit.precision))
            fit.improve(_prior_variances(fit, terms), tolerance=1.0)
            used = terms.pruned(fit.coefficients)[0].pairs
            took_step = bool(fit.coefficients[terms.positions().steps[known:]].any())
            if done and not took_step:
                break
        return terms


def start_fit(covariates: Covariates, fit: Scoring) -> Terms:
    """Fit the main effects roughly, with a light penalty, and return their terms."""
    terms, width = Terms(covariates.scaling), covariates.main.shape[1]
    fit.use(covariates.columns(terms, fit.precision))
    variances = np.r_[_FLAT, np.full(width, _WIDE)]
    if len(covariates.main) < 3 * width:  # Free main effects would leave no residual to speak of.
        variances = _prior_variances(fit, terms)
    fit.improve(variances, tolerance=1.0)
    return terms


def _pairs(
    terms: Terms,
    factors: Floats,
    used: tuple[tuple[int, int], ...],
    negative_gradient: Floats,
    curvature: Floats,
) -> tuple[tuple[int, int], ...]:
    """The products in use and the most promising others; all, if the covariates are few."""
    width = len(terms.scaling.columns)
    plain = list(combinations(range(width), 2)) if comb(width, 2) <= _MOST_PAIRS else []
    most = _MOST_PAIRS if not plain else 2 * len(terms.steps)
    found = promising_pairs(factors, negative_gradient, curvature, most) if most else []
    return tuple(dict.fromkeys([*plain, *used, *found]))


def _prior_variances(fit: Scoring, terms: Terms) -> Floats:
    """Choose the further terms' variances beside free main effects, and then the latter's.

    A term that both nuisances shrink biases the estimate, and noise costs less in m than in 1/p,
    so an outcome's terms come in sooner and are shrunk less.
    """
    information, score = fit.quadratic()
    linear, curves, steps, products = terms.positions()
    # With a handful of events a z statistic is far from normal, so its variance is capped.
    most = _FLAT if fit.link.kind == "gaussian" else 0.5
    leniency = 0.0
    if fit.link.kind != "selection":
        leniency = min(1.0, information[0, 0] / (2 * len(linear) + 10))
    loosen = 1 + 3 * leniency
    variances = np.zeros(len(score))
    variances[0] = _FLAT
    if curves or len(products):
        variances[linear] = _WIDE
        evidence = Evidence(information, score, variances)
        width = len(terms.scaling.columns)
        pairs = comb(width, 2) if len(products) else 0
        with_step = np.array([max(pair) >= width for pair in terms.pairs], dtype=bool)
        thresholds = np.full(len(score), _threshold(pairs + len(curves)) - 1.5 * leniency)
        thresholds[steps] = _threshold(40 * len(curves))
        thresholds[products[with_step]] = _threshold(pairs + 10 * len(curves))
        candidates = np.concatenate([*curves, steps, products])
        evidence.admit_strong(candidates, thresholds[candidates], most)
        for curve in curves:
            evidence.admit_together(curve, hurdle=1.0, loosen=loosen)
        if 0 < pairs <= _MOST_PAIRS:  # Screened products would overstate a common variance.
            evidence.admit_together(products[~with_step], hurdle=0.5, loosen=1 + leniency)
        variances = evidence.variances
        variances[linear] = 0
    if not len(linear):
        return variances
    evidence = Evidence(information, score, variances)
    evidence.admit_together(linear, hurdle=-np.inf, loosen=loosen)
    evidence.admit_strong(linear, _threshold(len(linear)) - 2, most)
    return evidence.variances


def _threshold(candidates: int) -> float:
    """A squared z statistic that the best of so many terms without an effect seldom reaches."""
    return 2 * float(np.log(candidates + 1)) + 3


@dataclass(frozen=True)
class SmoothModel:
    """A trained `Smooth`."""

    link: Link
    terms: Terms
    coefficients: Floats
    bounds: tuple[float, float]  # Of the score.
    members: list[dict[str, Any]] = field(default_factory=list)

    def columns(self, x: Floats) -> Floats:
        """The model matrix."""
        return self.terms.columns(self.terms.scaling(x))

    def score(self, x: Floats) -> Floats:
        """The prediction on the link's scale."""
        score = np.empty(len(x))
        for start in range(0, len(x), _PREDICTION_ROWS):
            rows = slice(start, start + _PREDICTION_ROWS)
            score[rows] = self.columns(x[rows]) @ self.coefficients
        return np.clip(score, *self.bounds)

    def predict(self, x: Floats) -> Floats:
        return self.link.predict(self.score(x))
