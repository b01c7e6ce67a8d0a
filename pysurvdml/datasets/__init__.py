"""Synthetic data with a known truth."""

from pysurvdml.datasets._natsal import SyntheticNatsal, synthetic_natsal
from pysurvdml.datasets._questionnaire import SyntheticQuestionnaire, synthetic_questionnaire

__all__ = [
    "SyntheticNatsal",
    "SyntheticQuestionnaire",
    "synthetic_natsal",
    "synthetic_questionnaire",
]
