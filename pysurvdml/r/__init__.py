"""R's own learners, imputation and sampling designs. R starts on first use, not on import."""

from pysurvdml.r._hal9001 import HAL9001
from pysurvdml.r._mice import Mice
from pysurvdml.r._sampling import draw, inclusion_probabilities, joint_probabilities
from pysurvdml.r._super_learner import SuperLearner, Wrapper

__all__ = [
    "HAL9001",
    "Mice",
    "SuperLearner",
    "Wrapper",
    "draw",
    "inclusion_probabilities",
    "joint_probabilities",
]
