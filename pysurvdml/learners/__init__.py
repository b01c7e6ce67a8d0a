"""Learners for the outcome model m and the selection model p.

Pass one as `learner=`, `outcome_learner=` or `selection_learner=`. Any scikit-learn estimator can
take their place.
"""

from pysurvdml.learners._glm import GLM
from pysurvdml.learners._hal import HAL
from pysurvdml.learners._smooth import Smooth
from pysurvdml.learners._stack import Stack
from pysurvdml.learners._xgboost import XGBoost

__all__ = ["GLM", "HAL", "Smooth", "Stack", "XGBoost"]
