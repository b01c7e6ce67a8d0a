"""Which coefficients of a regression some answers identify. Weights play no part in that.

A coefficient is estimable if no change in it can be offset by changes in the others, leaving every
respondent's linear predictor v'beta as it was.

In a logistic or Poisson model, respondents are separated if some direction d takes their fitted
means to their answers of 0 or 1, while v'd = 0 for everyone else (Albert and Anderson, Biometrika
1984). The likelihood is greatest in the limit along d, where they no longer count. So the finite
coefficients are those that are estimable from the other respondents.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._estimators.linearisation import Linearised
from pysurvdml._estimators.score_equations import fit
from pysurvdml._preparation.aliasing import Aliasing
from pysurvdml._preparation.outcomes import Family

_SEPARATED = 1e-6  # Above the tolerance of the linear programme.


@dataclass(frozen=True)
class Identification:
    """Each mask has an entry for each coefficient. The last three say why one is left empty."""

    aliasing: Aliasing  # Among the respondents who are not separated.
    dropped: Mask  # Redundant here, and taken out of the model.
    inestimable: Mask
    infinite: Mask

    @property
    def identified(self) -> Mask:
        return ~(self.dropped | self.inestimable | self.infinite)

    def reduced(self, v: Floats) -> Floats:
        """Regressors of full rank, with which the equations are solved.

        They are zero for anyone whose mean the answers do not fix, such as a person in a cell
        without respondents. Otherwise a model's guess for that cell would move the coefficients.
        """
        if self.aliasing.kept.all():
            return v
        return np.where(self.aliasing.holds_for(v), v[self.aliasing.kept], 0)

    def reported(self, solved: Linearised | None) -> Linearised:
        """All the coefficients, from those of the reduced regressors. An empty one is NaN."""
        value = np.full(len(self.dropped), np.nan)
        if solved is None:
            return Linearised(value)
        value[self.aliasing.kept] = solved.value
        value[~self.identified] = np.nan
        slopes = np.diag(np.where(np.isnan(value), 0.0, 1.0))[:, self.aliasing.kept]
        return solved.by_delta_method(value, slopes)


def identify(family: Family, v: Floats, y: Floats, redundant: Mask) -> Identification:
    """From the respondents' regressors v, with a row for each, and their answers y."""
    aliasing = Aliasing.of(v)
    dropped = redundant & ~aliasing.kept
    inestimable = _inestimable(aliasing, dropped)
    if (separated := _separated(family, v, y, aliasing)).any():
        aliasing = Aliasing.of(v[:, ~separated])
    infinite = _inestimable(aliasing, dropped) & ~inestimable
    return Identification(aliasing, dropped, inestimable, infinite)


def effective_answers(v: Floats) -> Floats:
    """On how many respondents each coefficient's variance rests, for regressors of full rank.

    A least-squares coefficient is sum(a y), and this is Kish's effective number for the a^2. For
    the contrast of a rare level with a common one, it is the number who have the rare one.
    """
    rotation = Aliasing.of(v).rotation
    squares = np.square(rotation @ (rotation.T @ v))
    return np.asarray(squares.sum(axis=1) ** 2 / np.square(squares).sum(axis=1))


def _inestimable(aliasing: Aliasing, dropped: Mask) -> Mask:
    aliased = ~aliasing.kept & ~dropped
    return aliased | aliasing.confounded_with(aliased)


def _separated(family: Family, v: Floats, y: Floats, aliasing: Aliasing) -> Mask:
    separated = np.zeros(len(y), dtype=bool)
    if family == "gaussian" or not aliasing.kept.any():
        return separated
    basis = np.sqrt(len(y)) * aliasing.rotation.T @ v[aliasing.kept]
    if fit(family, basis, y, np.full(len(y), 1 / len(y))):  # Much quicker than what follows.
        return separated
    # The way in which each linear predictor may run off to infinity; 0 if it may not.
    side = np.select([y == 0, (y == 1) & (family == "binomial")], [-1.0, 1.0], 0.0)
    _, first, pattern = np.unique(
        np.vstack([v, side]), axis=1, return_index=True, return_inverse=True
    )
    return _running_off(basis[:, first].T, side[first])[pattern.ravel()]


def _running_off(rows: Floats, side: Floats) -> Mask:
    """The rows with side * row'd > 0, for some d that moves no row against its side."""
    signed, fixed = rows * side[:, None], rows[side == 0]
    found = np.zeros(len(rows), dtype=bool)
    while True:  # One direction may miss some, so look again among the rest.
        rest = signed[~found]
        direction = linprog(
            -rest.sum(axis=0),
            A_ub=-rest,
            b_ub=np.zeros(len(rest)),
            A_eq=fixed,
            b_eq=np.zeros(len(fixed)),
            bounds=(-1, 1),
        ).x
        if direction is None or not (more := ~found & (signed @ direction > _SEPARATED)).any():
            return found
        found |= more
