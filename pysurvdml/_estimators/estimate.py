"""What an estimator hands to the variance step."""

from dataclasses import dataclass
from enum import Enum, auto

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._estimators.linearisation import Linearised


class Models(Enum):
    """The nuisance models whose residuals make up an estimator's u."""

    NONE = auto()  # The panel's plain mean.
    OUTCOME = auto()  # Mass imputation.
    BOTH = auto()


@dataclass(frozen=True, eq=False)
class OwnFit:
    """What an estimator itself fits within its domain, besides a mean, on the domain's rows.

    TMLE fits a step in each fold, and a regression its coefficients. That too makes the residuals
    smaller than the errors.
    """

    columns_b: Floats  # A row for each variable, on the panel's rows.
    # For a regression: which of the estimate's values are these variables' coefficients, and the
    # variables on the domain's rows of the design, if the reference has them.
    coefficients: Mask | None = None
    columns_a: Floats | None = None


@dataclass(frozen=True)
class Estimate:
    """A linearised estimate, with all else that its variance and its interval need."""

    linearised: Linearised
    has_std_error: bool = True  # False where no valid one exists.
    models: Models = Models.BOTH
    own_fit: OwnFit | None = None
    # For a ratio of the reference alone, the domain's rows that its denominator counts. Replicate
    # designs need them to recompute the ratio in each replicate.
    denominator_rows: Mask | None = None
    # Added to V_A and to V_B where that sample has too few events, or too little variation, to show
    # its own variance. NaN leaves the estimate without a standard error.
    extra_v_a: Floats | float = 0.0
    extra_v_b: Floats | float = 0.0
    # A row of lower limits and one of upper limits, for an interval that does not follow from the
    # standard error. NaN marks the usual limit, and infinity one that the data cannot give.
    limits: Floats | None = None
    allows_for_skewness: bool = False  # Whether its interval does.
