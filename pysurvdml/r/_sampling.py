"""Samples with unequal probabilities, through R's `sampling` package."""

from functools import lru_cache
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.checks import require_choice
from pysurvdml._base.errors import DataError, OptionError, RError
from pysurvdml._base.wording import option
from pysurvdml._bridge.session import Handle, call, require
from pysurvdml._columns.frames import describe_rows

Method = Literal["sampford", "systematic", "conditional_poisson", "srs"]
_ROUNDING = 1e-9  # A probability this near to 1 is a certainty.


def draw(
    prob: ArrayLike, method: Method = "sampford", seed: int | np.random.Generator | None = None
) -> Ints:
    """Draw a sample of fixed size, without replacement.

    Parameters
    ----------
    prob : array-like
        Each unit's inclusion probability. Their sum is the sample size. A unit with 1 is always
        drawn, and one with 0 never.
    method : {"sampford", "systematic", "conditional_poisson", "srs"}
        Sampford's design, systematic sampling in a random order, conditional Poisson (maximum
        entropy) sampling, or simple random sampling, which needs equal probabilities.
    seed : int or numpy.random.Generator, optional
        An integer below 2**31 goes to R's `set.seed` as it is. None gives a new draw each time.

    Returns
    -------
    numpy.ndarray
        The positions of the drawn units, sorted and counted from 0.

    References
    ----------
    Tillé (2006), Sampling Algorithms. Springer.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> drawn = sd.r.draw([1, 0.2, 0.3, 0.5], seed=1)
    >>> len(drawn), int(drawn[0])
    (2, 0)
    """
    probabilities, r_seed = _probabilities(prob, method), _r_seed(seed)
    plan = _plan(probabilities.tobytes(), method)
    return call("draw_sample", plan, seed=r_seed).astype(np.intp) - 1


def inclusion_probabilities(sizes: ArrayLike, n: int) -> Floats:
    """Probabilities in proportion to `sizes` for a sample of `n`.

    A unit whose probability would pass 1 gets 1, and the rest of the sample is shared among the
    others, as in `sampling::inclusionprobabilities`.

    Parameters
    ----------
    sizes : array-like
        Each unit's size, which may be zero.
    n : int
        The sample size.

    Returns
    -------
    numpy.ndarray
        Each unit's inclusion probability. They sum to `n`.

    References
    ----------
    Tillé (2006), Sampling Algorithms. Springer.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> sd.r.inclusion_probabilities([1, 1, 2, 20], 2).tolist()
    [0.25, 0.25, 0.5, 1.0]
    """
    values = _vector(sizes, "sizes")
    available = np.count_nonzero(values)
    if not (isinstance(n, int | float | np.number) and 1 <= n <= available and n == int(n)):
        raise OptionError(
            f"n must be a whole number from 1 to {available}, the number of units with a "
            f"positive size, not {n!r}."
        )
    require("sampling")
    return call("probabilities_from_sizes", values, n)


def joint_probabilities(prob: ArrayLike, method: Method = "sampford") -> Floats:
    """The probability that `draw` takes each pair of units together.

    R's recursion loses accuracy for large samples or probabilities. A matrix whose rows do not add
    up as they must is refused with an `RError`.

    Parameters
    ----------
    prob : array-like
        Each unit's inclusion probability. Their sum is the sample size.
    method : {"sampford", "conditional_poisson", "srs"}
        The design, as in `draw`. R has no joint probabilities for "systematic".

    Returns
    -------
    numpy.ndarray
        A symmetric matrix with a row for each unit, and `prob` on its diagonal.

    References
    ----------
    Tillé (2006), Sampling Algorithms. Springer.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> sd.r.joint_probabilities([0.5, 0.5, 0.5, 0.5], "srs")[0].round(3).tolist()
    [0.5, 0.167, 0.167, 0.167]
    """
    probabilities = _probabilities(prob, method)
    if method == "systematic":
        raise OptionError(
            "R has no joint probabilities for systematic sampling in a random order. Use "
            "'sampford', 'conditional_poisson' or 'srs'."
        )
    require("sampling")
    joint = call("joint_probabilities", probabilities, method)
    # R's recursions can lose all accuracy without a warning. In any design of fixed size n, row i
    # must sum to n times the probability of unit i.
    expected = probabilities.sum() * probabilities
    if not (np.allclose(joint.sum(axis=1), expected, rtol=1e-4) and joint.min() > -_ROUNDING):
        raise RError(
            f"R's sampling package cannot compute these {method} joint probabilities accurately: "
            "its rows do not add up. It serves smaller samples, or smaller probabilities."
        )
    return joint


@lru_cache(maxsize=8)
def _plan(probabilities: bytes, method: str) -> Handle:
    require("sampling")
    return call("plan_draws", np.frombuffer(probabilities), method)


def _vector(values: ArrayLike, name: str) -> Floats:
    try:
        vector = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold numbers: {error}.") from error
    if vector.ndim != 1 or not len(vector):
        raise DataError(f"{name} must hold one number for each unit, not shape {vector.shape}.")
    if (faulty := ~np.isfinite(vector) | (vector < 0)).any():
        raise DataError(f"{name} is missing, infinite or negative in {describe_rows(faulty)}.")
    return vector


def _probabilities(prob: ArrayLike, method: str) -> Floats:
    require_choice("method", method, get_args(Method))
    values = _vector(prob, "prob")
    advice = "inclusion_probabilities(sizes, n) makes probabilities from sizes."
    if (faulty := values > 1 + _ROUNDING).any():
        raise DataError(f"prob is above 1 in {describe_rows(faulty)}. {advice}")
    total = values.sum()
    if round(total) < 1 or abs(total - round(total)) > 1e-6 * total:
        raise DataError(f"prob must sum to the sample size, but sums to {total:.8g}. {advice}")
    values[values > 1 - _ROUNDING] = 1
    uncertain = (values > 0) & (values < 1)
    left = values[uncertain]
    if method == "srs" and not np.allclose(left, left[:1], rtol=1e-6, atol=0):
        raise OptionError(
            f"{option('method', 'srs', of='draw')} needs equal probabilities. Use 'sampford' for "
            "these."
        )
    if abs(left.sum() - round(left.sum())) > 1e-11:  # Rounded input; R needs a whole sum.
        values[uncertain] = np.minimum(left * round(left.sum()) / left.sum(), 1)
    return values


def _r_seed(seed: int | np.random.Generator | None) -> int:
    if isinstance(seed, int | np.integer) and 0 <= seed < 2**31:
        return int(seed)
    try:
        return int(np.random.default_rng(seed).integers(2**31))
    except (TypeError, ValueError) as error:
        raise OptionError(
            f"seed must be a non-negative integer, a numpy Generator or None, not {seed!r}."
        ) from error
