"""Synthetic data with a known truth."""

from pysurvdml.datasets._natsal import SyntheticNatsal, synthetic_natsal
from pysurvdml.datasets._questionnaire import SyntheticQuestionnaire as SyntheticQuestionnaire
from pysurvdml.datasets._questionnaire import synthetic_questionnaire as synthetic_questionnaire

__all__ = ["SyntheticNatsal", "synthetic_natsal"]
