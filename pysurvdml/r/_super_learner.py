"""R's SuperLearner and its wrappers, as learners for both nuisance functions."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from pysurvdml._base.arrays import Floats
from pysurvdml._base.checks import require_count
from pysurvdml._base.errors import LearnerError, OptionError
from pysurvdml._base.wording import option
from pysurvdml._bridge.session import call, require
from pysurvdml.learners._base import Kind, Task
from pysurvdml.r._learner import RLearner, RModel, has_classes
from pysurvdml.r._options import require_arguments

Source = str | os.PathLike[str] | None
_PAPER_LIBRARY = ("SL.glm", "SL.glmnet", "SL.gam", "SL.hal9001", "SL.xgboost")
_CLASS_METHODS = ("method.NNloglik", "method.CC_nloglik", "method.AUC")
_PROTOCOL = ("Y", "X", "newX", "family", "obsWeights", "id")


class WrapperLearner(RLearner):
    """A learner made of functions that follow SuperLearner's wrapper protocol."""

    source: Source

    def _functions(self) -> tuple[list[str], list[str]]:
        """The names of the wrappers, and of any other R functions, once the settings are valid."""
        raise NotImplementedError

    def _spec(self, task: Task) -> dict[str, Any]:
        """What R's `fit_wrappers` is to fit."""
        raise NotImplementedError

    def _source_file(self) -> str | None:
        if self.source is None:
            return None
        is_path = isinstance(self.source, str | os.PathLike)
        if not (is_path and os.path.isfile(Path(self.source).expanduser())):
            name = option("source", of=type(self).__name__)
            raise OptionError(f"{name} must be the path of an R file; {self.source!r} is not.")
        return str(Path(self.source).expanduser().absolute())

    def _packages(self, kind: Kind) -> list[str]:
        """Check the functions, and load the packages that they call."""
        wrappers, others = self._functions()
        source = self._source_file()
        require(*(["SuperLearner"] if others else []))
        packages = call("check_wrappers", wrappers + others, source)
        if kind == "selection":
            call("check_weights", wrappers, True, source)
        if kind == "poisson":
            call("check_counts", wrappers, source)
        require(*packages)
        return packages

    def _check(self, kind: Kind) -> None:
        self._packages(kind)

    def _check_weights(self) -> None:
        call("check_weights", self._functions()[0], False, self._source_file())

    def _fingerprint(self) -> str:
        wrappers, others = self._functions()
        source = self._source_file()
        live = "\n".join(call("session_functions", wrappers + others, source)).encode()
        return hashlib.sha256(live + (Path(source).read_bytes() if source else b"")).hexdigest()

    def _train_for(self, task: Task, target: Floats | None) -> RModel:
        spec = self._spec(task)
        spec |= {"packages": self._packages(task.kind), "source": self._source_file()}
        return self._fit_in_r("wrappers", task, spec, spec.get("folds", 1), target)

    def _train(self, task: Task) -> RModel:
        model = self._train_for(task, None)
        return replace(model, fit=call("try_predict_methods", model.fit, seed=task.seed))


class SuperLearner(WrapperLearner):
    """An ensemble from R's SuperLearner, with its inner folds by cluster.

    Parameters
    ----------
    library : sequence
        As `SL.library`: wrappers' names, or lists of a wrapper followed by its screeners.
    method : str
        The name of the R function that finds the ensemble's weights.
    folds : int
        The number of inner folds, `cvControl$V`; at most the number of clusters is used.
    source : path, optional
        An R file that defines your own wrappers, screeners or method.
    drop_failed : bool
        Whether a member that fails is left out with a warning, instead of stopping the fit.

    References
    ----------
    van der Laan, Polley and Hubbard (2007), Super learner. Statistical Applications in Genetics
    and Molecular Biology 6(1).

    Examples
    --------
    >>> import pysurvdml as sd
    >>> pair = sd.simulation.example()
    >>> learner = sd.r.SuperLearner(["SL.mean", "SL.glm"], folds=2)
    >>> fit = sd.estimate(
    ...     pair.formula, pair.panel, pair.design, learner="glm", outcome_learner=learner,
    ...     folds=2, seed=1,
    ... )
    >>> abs(fit.estimate - pair.truth) < 3 * fit.std_error
    True
    """

    def __init__(
        self,
        library: Sequence[str | Sequence[str]] = ("SL.mean", "SL.glm"),
        method: str = "method.NNLS",
        folds: int = 10,
        source: Source = None,
        drop_failed: bool = False,
    ) -> None:
        self.library = library
        self.method = method
        self.folds = folds
        self.source = source
        self.drop_failed = drop_failed

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The paper's library: logistic regression, lasso, GAM, HAL and XGBoost.

        Each member has its wrapper's defaults.

        Parameters
        ----------
        **settings
            Any argument of `SuperLearner` but `library`. `folds` is 5 unless it is given.

        Returns
        -------
        SuperLearner

        Examples
        --------
        >>> import pysurvdml as sd
        >>> sd.r.SuperLearner.paper(folds=3).library
        ['SL.glm', 'SL.glmnet', 'SL.gam', 'SL.hal9001', 'SL.xgboost']
        """
        return cls(list(_PAPER_LIBRARY), **{"folds": 5, **settings})

    @property
    def _label(self) -> str:
        return f"SuperLearner({', '.join('+'.join(entry) for entry in self._entries())})"

    def _entries(self) -> list[list[str]]:
        library = [self.library] if isinstance(self.library, str) else self.library
        try:
            entries = [[entry] if isinstance(entry, str) else list(entry) for entry in library]
        except TypeError:
            entries = []
        if not (entries and all(entry and all(map(_is_name, entry)) for entry in entries)):
            raise OptionError(
                "library must list R functions by name, such as ['SL.mean', ['SL.glm', "
                f"'screen.corP']], not {self.library!r}."
            )
        return entries

    def _functions(self) -> tuple[list[str], list[str]]:
        require_count("folds", self.folds, 2)
        if not _is_name(self.method):
            raise OptionError(f"method must name an R function, not {self.method!r}.")
        entries = self._entries()
        screeners = [name for entry in entries for name in entry[1:]]
        return [entry[0] for entry in entries], [*screeners, self.method]

    def _check(self, kind: Kind) -> None:
        self._require_method_for(classes=kind in ("binomial", "selection"))
        super()._check(kind)

    def _require_method_for(self, classes: bool) -> None:
        # On other outcomes these run without complaint, and predict within [0, 1].
        if not classes and self.method in _CLASS_METHODS:
            raise OptionError(
                f"{self.method} needs an outcome of 0 and 1. Keep it for "
                f"{option('selection_learner')} alone, and give {option('outcome_learner')} one "
                "with method.NNLS."
            )

    def _spec(self, task: Task) -> dict[str, Any]:
        self._require_method_for(has_classes(task))
        require_count("folds", self.folds, 2)
        clusters = len(np.unique(task.groups))
        if clusters < 2:
            raise LearnerError(f"{self._label} needs at least two clusters for its inner folds.")
        return {
            "library": self._entries(),
            "method": self.method,
            "folds": min(self.folds, clusters),
            "drop_failed": bool(self.drop_failed),
        }


class Wrapper(WrapperLearner):
    """One R function that follows SuperLearner's wrapper protocol, with no ensemble around it.

    Parameters
    ----------
    name : str
        The function's name.
    arguments : dict, optional
        Further arguments for it, by their R names.
    source : path, optional
        An R file that defines it.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> forest = sd.r.Wrapper("SL.ranger", {"num.trees": 200, "min.node.size": 50})
    >>> line = sd.r.Wrapper("SL.glm").fit([[1], [2], [3], [4]], [3, 5, 7, 9])
    >>> line.predict([[10]]).round(6).tolist()
    [21.0]
    """

    def __init__(
        self, name: str, arguments: Mapping[str, Any] | None = None, source: Source = None
    ) -> None:
        self.name = name
        self.arguments = arguments
        self.source = source

    @property
    def _label(self) -> str:
        return str(self.name)

    def _functions(self) -> tuple[list[str], list[str]]:
        if not _is_name(self.name):
            raise OptionError(f"name must be that of an R function, not {self.name!r}.")
        require_arguments("arguments", self.arguments, _PROTOCOL)
        return [self.name], []

    def _check(self, kind: Kind) -> None:
        super()._check(kind)
        if self.arguments:
            call("check_arguments", self.name, list(self.arguments), self._source_file())

    def _spec(self, task: Task) -> dict[str, Any]:
        return {"name": self.name, "arguments": self.arguments}


def _is_name(value: object) -> bool:
    return isinstance(value, str) and bool(value)
