"""The estimators under study: the paper's labels, and the calls of `estimate` that give them."""

import inspect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pysurvdml as sd
from pysurvdml._base.checks import require_choice
from pysurvdml._base.errors import OptionError
from pysurvdml._base.estimator_names import ESTIMATORS
from pysurvdml._base.notes import nearest
from pysurvdml._base.wording import method, option
from pysurvdml.learners._base import Learner

# An estimator's label is its name in capitals, but for these.
_SPELLINGS = {
    "naive": "Naive",
    "hajek": "Hajek",
    "dr2_clw": "DR2clw",
    "mass_imputation": "MI",
    "combined": "Combined",
}
_DEBIASED = ("dr1", "dr2", "tmle1", "tmle2")
_NEED_SIZE = ("dr1", "tmle1", "ht")
_FACTS = ("frame", "cluster_prob", "panel_cluster", "survey_cluster", "weight_scale")
_SET_BY_STUDY = ("data", "design", "cluster", "population_size", "seed")
_RUNNING = ("n_jobs", "executor", "progress", "checkpoint")
_OTHER_TARGETS = ("subset", "by", "domain_size", "benchmarks", "data_weights", "data_groups")


@dataclass(frozen=True)
class PlannedFit:
    """One call of `estimate` in each replicate, and the rows that are read from it."""

    labels: dict[str, str]  # From each label to its estimator in `tidy()`.
    options: dict[str, Any]
    withhold: tuple[str, ...] = ()

    @property
    def learners(self) -> list[Learner]:
        return [value for value in self.options.values() if isinstance(value, Learner)]


class Method:
    """Your own way of calling `estimate`, to study beside the paper's estimators.

    Parameters
    ----------
    name : str
        The suffix of its labels: `Method("forest", ...)` gives `DR2.forest` and so on.
    estimators : sequence of str, optional
        The rows of `tidy()` to keep. By default dr1, dr2, tmle1 and tmle2, as far as they exist.
    withhold : sequence of str
        What the analyst is not told: "frame" (the unsampled clusters), "cluster_prob" (and so the
        frame), "panel_cluster", "survey_cluster" (weights and strata alone), or "weight_scale"
        (the weights average 1, and the population's size is unknown).
    **options
        Passed to `estimate`, such as `learner`, `folds` or `formula`; `lonely_psu` goes to
        the design.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> sd.simulation.Method("glm5", learner="glm", folds=5, withhold=["panel_cluster"])
    <Method 'glm5': DR1.glm5, DR2.glm5, TMLE1.glm5, TMLE2.glm5>
    """

    def __init__(
        self,
        name: str,
        *,
        estimators: Sequence[str] | None = None,
        withhold: Sequence[str] = (),
        **options: Any,
    ) -> None:
        if not isinstance(name, str) or not name:
            raise OptionError(f"A method's name must be text, not {name!r}.")
        facts = [withhold] if isinstance(withhold, str) else list(withhold)
        for fact in facts:
            require_choice("withhold", fact, _FACTS)
        absent = _NEED_SIZE if "weight_scale" in facts else ()
        if estimators is None:
            estimators = [item for item in _DEBIASED if item not in absent]
        rows = [estimators] if isinstance(estimators, str) else list(estimators)
        for row in rows or [""]:
            require_choice(
                "estimators", row, tuple(item for item in ESTIMATORS if item not in absent)
            )
        if fixed := [key for key in options if key in _SET_BY_STUDY + _RUNNING + _OTHER_TARGETS]:
            raise OptionError(
                f"Method {name!r} cannot set {option(fixed[0])}: the study supplies the samples, "
                "seeds and workers, and estimates the mean of the whole population."
            )
        known = [*inspect.signature(sd.estimate).parameters, "lonely_psu"]
        if unknown := [key for key in options if key not in known]:
            raise OptionError(
                f"Method {name!r} sets {unknown[0]}, which {method('estimate')} does not take."
            )
        self._name = name
        self._fit = PlannedFit(_labels(rows, f".{name}"), options, tuple(sorted(set(facts))))

    def __repr__(self) -> str:
        return f"<Method {self._name!r}: {', '.join(self._fit.labels)}>"


def _labels(estimators: Iterable[str], suffix: str = "") -> dict[str, str]:
    return {_SPELLINGS.get(name, name.upper()) + suffix: name for name in estimators}


_BUILT_IN = {
    "glm": _labels(("naive", "ht", "hajek", "dr1", "dr2_clw", "dr2", "tmle1", "tmle2")),
    "KH": {"KH": "dr1"},
    **{name: _labels(_DEBIASED, f".{name}") for name in ("hal5", "xgb5", "hal1", "xgb1", "auto")},
}
_GROUPS = {
    **{name: list(labels) for name, labels in _BUILT_IN.items()},
    "parametric": [*_BUILT_IN["glm"], "KH"],
    "paper": [label for name in _BUILT_IN if name != "auto" for label in _BUILT_IN[name]],
}


def _options(name: str) -> dict[str, Any]:
    if name.startswith("hal"):
        return {"learner": sd.r.HAL9001(max_degree=2, num_knots=(25, 10)), "folds": int(name[-1])}
    if name.startswith("xgb"):
        return {"learner": "xgboost", "folds": int(name[-1])}
    return {"learner": "kim_haziza" if name == "KH" else name}


def plan_fits(estimators: Iterable[str | Method]) -> list[PlannedFit]:
    """The fewest calls of `estimate` that give all of the labels, groups and methods."""
    wanted: set[str] = set()
    own = []
    for item in estimators:
        if isinstance(item, Method):
            own.append(item._fit)
        else:
            wanted.update(_expand(item))
    fits = [
        PlannedFit({label: row for label, row in labels.items() if label in wanted}, _options(name))
        for name, labels in _BUILT_IN.items()
        if wanted.intersection(labels)
    ] + own
    labels = [label for fit in fits for label in fit.labels]
    if not labels:
        raise OptionError("estimators is empty: name at least one, such as 'parametric'.")
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise OptionError(f"Two methods would be labelled {twice[0]!r}: rename one.")
    return fits


def _expand(name: object) -> list[str]:
    if not isinstance(name, str):
        raise OptionError(
            f"An estimator must be a label or a Method, not {type(name).__name__}. "
            "To study a learner, pass Method('name', learner=...)."
        )
    label = name.replace("TMLE.", "TMLE2.")  # The paper writes both.
    known = [*_GROUPS["paper"], *_GROUPS["auto"]]
    if label in known:
        return [label]
    if name in _GROUPS:
        return _GROUPS[name]
    raise OptionError(
        f"There is no estimator {name!r}. {nearest(name, [*known, *_GROUPS])} "
        f"Use a label such as 'DR2.xgb5', or a group: {', '.join(_GROUPS)}."
    )


def cross_fitting_pairs(labels: Sequence[str]) -> list[tuple[str, str]]:
    """The labels that are present both without and with cross-fitting, as DR2.xgb1 and DR2.xgb5."""
    pairs = [(label, f"{label[:-1]}5") for label in labels if label.endswith("1")]
    return [pair for pair in pairs if pair[1] in labels]
