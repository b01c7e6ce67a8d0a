"""From what a user passes as `learner=` to a Learner."""

from collections.abc import Callable

from pysurvdml._base.errors import OptionError
from pysurvdml._base.wording import option
from pysurvdml.learners._base import Learner
from pysurvdml.learners._glm import GLM
from pysurvdml.learners._hal import HAL
from pysurvdml.learners._sklearn import Adapter
from pysurvdml.learners._xgboost import XGBoost

_NAMED: dict[str, Callable[[], Learner]] = {
    "glm": GLM,
    "xgboost": XGBoost,
    "hal": HAL,
}


def resolve_single(spec: object) -> Learner:
    """The learner that a learner, a scikit-learn estimator or any name but "auto" stands for."""
    if isinstance(spec, Learner):
        return spec
    if isinstance(spec, str) and spec in _NAMED:
        return _NAMED[spec]()
    if isinstance(spec, type):
        raise OptionError(f"A learner must be an instance: write {spec.__name__}(), not the class.")
    if hasattr(spec, "fit") and hasattr(spec, "get_params"):
        return Adapter(spec)
    advice = (
        f"Use 'auto', {', '.join(map(repr, _NAMED))}, a learner from sd.learners or sd.r, or a "
        "scikit-learn estimator; 'kim_haziza' fits both models at once, so only as "
        f"{option('learner')}."
    )
    if isinstance(spec, list | tuple):
        advice = "To combine several learners, use sd.learners.Stack([...])."
    elif isinstance(spec, str) and spec.startswith("SL."):
        advice = f"For a SuperLearner wrapper, use sd.r.Wrapper({spec!r})."
    raise OptionError(f"{spec!r} is not a learner. {advice}")
