"""Which learners fit the two nuisance functions, and in which folds."""

from dataclasses import dataclass
from typing import Any

from pysurvdml._base.checks import require_between, require_choice
from pysurvdml._base.errors import OptionError
from pysurvdml._base.wording import method, option
from pysurvdml._crossfit.settings import CrossFit
from pysurvdml.learners import GLM
from pysurvdml.learners._base import Learner
from pysurvdml.learners._stack import resolve

KIM_HAZIZA, CALIBRATION = "kim_haziza", "calibration"
_DEFAULT_FLOOR = 1e-3
_UNDERFLOW = 1e-12


@dataclass(frozen=True)
class Method:
    """The learners are None where p is calibrated: under Kim-Haziza, and with margins."""

    outcome: Learner | None
    selection: Learner | None
    crossfit: CrossFit
    selection_form: str
    floor: float  # The least selection probability, as a share of n_B / Na.
    linear: bool = False  # Whether m must be linear, since only the terms' totals are known.

    @property
    def balances(self) -> bool:
        """Whether p is the default learner's, and so is balanced."""
        return self.selection is not None and self.selection._balances

    @property
    def parametric_outcome(self) -> bool:
        """Whether m solves estimating equations on the whole sample."""
        return self.crossfit.folds == 1 and _is_parametric(self.outcome)

    @property
    def parametric_selection(self) -> bool:
        """Whether p solves estimating equations on the whole sample."""
        return self.crossfit.folds == 1 and _is_parametric(self.selection)

    @property
    def labels(self) -> dict[str, str]:
        learners = {"outcome": self.outcome, "selection": self.selection}
        unnamed = CALIBRATION if self.linear else KIM_HAZIZA
        return {role: unnamed if one is None else one._label for role, one in learners.items()}


def _is_parametric(learner: Learner | None) -> bool:
    return learner is None or type(learner) is GLM


def _is_named(learner: Any, name: str) -> bool:
    return isinstance(learner, str) and learner == name


def choose_method(
    *,
    learner: Any,
    outcome_learner: Any,
    selection_learner: Any,
    folds: int | CrossFit | None,
    selection: str | None,
    selection_form: str,
    selection_floor: float | None,
    totals_only: bool,
) -> Method:
    """Resolve the learners, and refuse any option that they cannot honour."""
    require_choice("selection_form", selection_form, ("odds", "approximate"))
    crossfit = folds if folds is None or isinstance(folds, CrossFit) else CrossFit(folds)
    chosen = {"outcome_learner": outcome_learner, "selection_learner": selection_learner}
    for name, value in chosen.items():
        if _is_named(value, KIM_HAZIZA):
            raise OptionError(
                f"{option(name, KIM_HAZIZA)} is not possible, since that method fits both models: "
                f"use {option('learner', KIM_HAZIZA)}."
            )
    split = crossfit if crossfit and crossfit.folds > 1 else None
    if totals_only:
        _require_parametric({"learner": learner, **chosen}, split)
        for_outcome = for_selection = None
    elif _is_named(learner, KIM_HAZIZA):
        for name, value in {**chosen, "selection": selection, "folds": split}.items():
            if value is not None:
                raise OptionError(
                    f"{option('learner', KIM_HAZIZA)} fits both models at once, on one set of "
                    f"covariates and the whole sample, so it cannot honour {option(name)}."
                )
        for_outcome = for_selection = None
    else:
        if all(value is not None for value in chosen.values()) and not _is_named(learner, "auto"):
            raise OptionError(
                f"{option('learner')} has no use beside both {option('outcome_learner')} and "
                f"{option('selection_learner')}."
            )
        for_outcome, for_selection = (
            resolve(learner if value is None else value) for value in chosen.values()
        )
    if crossfit is None:
        crossfit = CrossFit(
            1 if _is_parametric(for_outcome) and _is_parametric(for_selection) else 5
        )
    if selection_form == "approximate" and not (for_selection and for_selection._classifies):
        raise OptionError(
            f"{option('selection_form', 'approximate')} applies to a selection learner that is a "
            "classifier; this one uses the exact pseudo-likelihood."
        )
    if crossfit.folds == 1 and _is_parametric(for_selection):
        if selection_floor is not None:
            raise OptionError(
                f"{option('selection_floor')} cannot be honoured by a parametric selection model "
                "without cross-fitting: its variance assumes the fitted probabilities."
            )
        floor = _UNDERFLOW
    elif selection_floor is None:
        floor = _DEFAULT_FLOOR
    else:
        floor = require_between("selection_floor", selection_floor, 0, 1)
    return Method(for_outcome, for_selection, crossfit, selection_form, floor, totals_only)


def _require_parametric(learners: dict[str, Any], split: CrossFit | None) -> None:
    refused = [
        name
        for name, one in learners.items()
        if not (_is_parametric(one) or any(_is_named(one, n) for n in ("auto", "glm", KIM_HAZIZA)))
    ]
    if split:
        refused.append("folds")
    if refused:
        raise OptionError(
            "Margins identify main effects alone, so there is nothing for machine learning to "
            f"learn, and {option(refused[0])} cannot be honoured. Leave it out, and the panel is "
            f"calibrated to the margins. A table of cells, from {method('Design.from_cells')}, "
            "serves every learner."
        )
