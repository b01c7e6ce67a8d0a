"""R's hal9001, as a learner for both nuisance functions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pysurvdml._base.checks import require_count
from pysurvdml._bridge.session import require
from pysurvdml.learners._base import Kind, Task
from pysurvdml.r._learner import RLearner, RModel
from pysurvdml.r._options import require_arguments


class HAL9001(RLearner):
    """The highly adaptive lasso of R's hal9001, with its inner folds by cluster.

    Parameters
    ----------
    max_degree : int, optional
        The highest order of interaction. This and the next three are `hal9001::fit_hal`'s
        arguments. None leaves R's default, which is slow beyond a few columns.
    smoothness_orders : int or sequence of int, optional
        0 for step functions, or 1 for piecewise linear ones.
    num_knots : int or sequence of int, optional
        The number of knots for each column: one number, or one for each order of interaction.
    reduce_basis : float, optional
        The least share of rows on which a step function must be 1 to be kept.
    lambda_ : float or sequence of float, optional
        The penalties to try: `fit_hal`'s `lambda`.
    fit_control : dict, optional
        `fit_hal`'s list of that name, such as `{"nfolds": 5}`.

    References
    ----------
    Benkeser and van der Laan (2016), The highly adaptive lasso estimator. IEEE International
    Conference on Data Science and Advanced Analytics.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> learner = sd.r.HAL9001(max_degree=1, num_knots=3, fit_control={"nfolds": 3})
    >>> x = [[i % 10, i % 7] for i in range(70)]
    >>> learner.fit(x, [a + b for a, b in x]).predict([[4, 3]]).round().tolist()
    [7.0]
    """

    def __init__(
        self,
        max_degree: int | None = None,
        smoothness_orders: int | Sequence[int] | None = None,
        num_knots: int | Sequence[int] | None = None,
        reduce_basis: float | None = None,
        lambda_: float | Sequence[float] | None = None,
        fit_control: Mapping[str, Any] | None = None,
    ) -> None:
        self.max_degree = max_degree
        self.smoothness_orders = smoothness_orders
        self.num_knots = num_knots
        self.reduce_basis = reduce_basis
        self.lambda_ = lambda_
        self.fit_control = fit_control

    def _check(self, kind: Kind) -> None:
        if self.max_degree is not None:
            require_count("max_degree", self.max_degree, 1)
        owned = ("x", "y", "family", "weights", "foldid", "offset", "lambda")
        require_arguments("fit_control", self.fit_control, owned)
        require_count("fit_control's nfolds", (self.fit_control or {}).get("nfolds", 10), 3)
        require("hal9001")

    def _train(self, task: Task) -> RModel:
        self._check(task.kind)
        given = self.get_params().items()
        settings = {name.rstrip("_"): value for name, value in given if value is not None}
        control = dict(self.fit_control or {})
        folds = min(int(control.get("nfolds", 10)), len(np.unique(task.groups)))
        settings["fit_control"] = control | {"nfolds": folds}
        return self._fit_in_r("hal9001", task, settings, folds)
