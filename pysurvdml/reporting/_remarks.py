"""Notes and warnings for a reader who never saw the code: their findings, by topic.

A message's advice is for the analyst, and is left out. A result stored before version 0.3.0 has
each message as one text without a topic, which is shown as it stands.
"""

import re
from collections.abc import Iterable
from typing import Any

from pysurvdml._base.estimator_names import ESTIMATORS
from pysurvdml._base.messages import Message, Topic
from pysurvdml._base.wording import Wording

# The options that stand for something that a reader knows. Any other is called a setting.
_OPTIONS = {
    "banner": "the list of banners",
    "benchmarks": "the list of benchmarks",
    "by": "the breakdown into domains",
    "cluster": "the cluster variable",
    "cluster_prob": "the clusters' inclusion probabilities",
    "data_groups": "the nonprobability sample's clusters",
    "data_weights": "the base weights",
    "domain_size": "the stated size of the domain",
    "folds": "the number of folds",
    "fpc": "the finite population correction",
    "lonely_psu": "the rule for a stratum with one cluster",
    "missing": "the rule for missing values",
    "missing_outcomes": "the rule for missing outcomes",
    "population_size": "the stated population size",
    "repeats": "the number of repeats",
    "selection": "the selection model",
    "separately": "the division into samples",
    "strata": "the strata",
    "subset": "the chosen subset",
    "weights": "the design weights",
}
_METHODS = {
    "agreement": "the test of agreement",
    "augment": "the final weights",
    "balance": "the balance table",
    "compare": "the comparison of the samples",
    "contrast": "the contrasts",
    "regress": "the regression",
    "sensitivity": "the sensitivity analysis",
    "table": "the main table",
    "tidy": "the table of all estimators",
    "widened": "the widened intervals",
}
_ESTIMATORS = {
    "dr2": "the debiased estimate",
    "tmle2": "the targeted estimate",
    "dr2_clw": "the normalised estimate",
    "dr1": "the debiased estimate for a known population size",
    "tmle1": "the targeted estimate for a known population size",
    "hajek": "the reference's own estimate",
    "ht": "the reference's own estimate for a known population size",
    "combined": "the estimate that combines both samples' answers",
}


class ReportWording(Wording):
    """Options, methods and estimators as phrases, with nothing that looks like code."""

    def option(self, name: str, of: str, value: Any, literal: str | None) -> str:
        phrase = _OPTIONS.get(name, f"the {_spaced(name)} setting")
        return phrase if literal is None else f"{phrase} ({_value(value)})"

    def method(self, name: str) -> str:
        own = name.rpartition(".")[2]
        if own.startswith("from_"):
            return f"the {_spaced(own.removeprefix('from_'))}"
        return _METHODS.get(own, f"the {_spaced(own).lower()}")

    def estimator(self, name: str) -> str:
        return _ESTIMATORS.get(name, f"the {ESTIMATORS.get(name, _spaced(name))} estimate")

    def _word(self, placeholder: re.Match[str]) -> str:
        """A phrase that starts a sentence gets a capital letter."""
        phrase, before = super()._word(placeholder), placeholder.string[: placeholder.start()]
        return phrase[:1].upper() + phrase[1:] if not before or before.endswith(". ") else phrase


REPORT = ReportWording()


def _spaced(name: str) -> str:
    return name.replace("_", " ")


def _value(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, int | float):
        return f"{value:,.12g}"
    return ", ".join(map(_value, value)) if isinstance(value, list) else str(value)


def _by_topic(messages: Iterable[Message]) -> dict[str, list[str]]:
    """Each topic's heading with its findings, in the order of `Topic`. A finding stands once."""
    findings: dict[Topic, list[str]] = {topic: [] for topic in Topic}
    for message in messages:
        if (text := REPORT.fill(message.finding)) not in findings[message.topic]:
            findings[message.topic].append(text)
    return {topic.value: texts for topic, texts in findings.items() if texts}


def warning_texts(messages: Iterable[Message]) -> list[str]:
    """The findings as one list, each after its topic."""
    return [
        text if topic == Topic.OTHER.value else f"{topic}: {text}"
        for topic, texts in _by_topic(messages).items()
        for text in texts
    ]


def note_texts(messages: Iterable[Message]) -> dict[str, list[str]]:
    """The findings by topic. Where none has a topic, the heading is blank."""
    topics = _by_topic(messages)
    return {"": topics[Topic.OTHER.value]} if list(topics) == [Topic.OTHER.value] else topics
