"""Notes and warnings for a reader who never saw the code: in words, merged, and by topic.

A remark states its finding first. Whatever follows and names an argument or a method is advice for
the analyst, and is left out. Those names come from the result itself, so new ones need no entry.
"""

import re
from collections.abc import Iterable
from functools import partial

from pysurvdml._postestimation.analysis import Analysis

_OTHER_ARGUMENTS = ("checkpoint", "cluster_prob", "learner", "lonely_psu")
_IN_WORDS = {
    "hajek, ht and combined, which use": "the survey's own estimates, which use",
    "dr1, tmle1 and ht": "the estimators that use a known size",
    "dr2 or combined": "the estimates",
    "dr2": "the debiased estimate",
    "tmle2": "the targeted estimate",
    "'.' stands for": "the models use",
    "(True)": "(true)",
}
# The first topic whose pattern a note holds is its own.
_TOPICS = {
    "Missing answers": r"missing|[Ii]mputed|no answer|answered|would answer",
    "Groups": r"[Dd]omain|joins the covariates",
    "Weights and the reference": r"weight|[Mm]argin|rescaled",
    "Questions and their coding": r"binary|[Ll]abels|spelt|matched|read as|values|answer|has no",
    "Models": r"model|fold|selection|collinear|regressors|coefficients",
}
_OTHER_TOPIC = "Other notes"
_QUOTED = re.compile(r"(?<![\w=])'[^']*'(?!\w)|`[^`]*`")
# Stand-ins from the characters that Unicode reserves for a program's own use.
_MARKS, _STAND_INS = " =(_", "\ufdd0\ufdd1\ufdd2\ufdd3"
_HIDDEN, _SHOWN = str.maketrans(_MARKS, _STAND_INS), str.maketrans(_STAND_INS, _MARKS)


class Reader:
    """Rewords the remarks of one result."""

    def __init__(self, result: Analysis) -> None:
        self._result = result
        arguments = [*result._record.settings, *_OTHER_ARGUMENTS]
        methods = "|".join(name for name in dir(result) if not name.startswith("_"))
        compound = "|".join(name for name in arguments if "_" in name)
        self._argument = rf"\b(?:(?:{'|'.join(arguments)})=(?!=)|(?:{compound})\b)"
        self._method = rf"\b(?:{methods})\(\)"
        self._code = re.compile(rf"{self._argument}|{self._method}|\bwrite [\w.]+\(")
        record = result._record
        own = [*record.outcomes, *record.domains, *(term for one in record.terms for term in one)]
        self._phrases = {old: new for old, new in _IN_WORDS.items() if old not in own}

    def warnings(self) -> list[str]:
        return _merged(map(self.reword, self._result.warnings))

    def notes(self) -> dict[str, list[str]]:
        """By topic."""
        topics: dict[str, list[str]] = {topic: [] for topic in (*_TOPICS, _OTHER_TOPIC)}
        for text in _merged(map(self.reword, self._result.notes)):
            plain = _QUOTED.sub("", text)
            found = (topic for topic, pattern in _TOPICS.items() if re.search(pattern, plain))
            topics[next(found, _OTHER_TOPIC)].append(text)
        return {topic: texts for topic, texts in topics.items() if texts}

    def reword(self, text: str) -> str:
        first, *others = re.split(r"(?<=[.;]) (?=\S)", _masked(text))
        kept = [self._finding(first)]
        for clause in others:
            if not self._code.search(clause):
                kept.append(clause)
            else:  # The clause before it now ends its sentence.
                kept[-1] = re.sub(";$", ".", kept[-1])
        reworded = " ".join(kept).translate(_SHOWN)
        for old, new in self._phrases.items():
            found = re.compile(rf"(^|\. )?(?<![\w']){re.escape(old)}(?![\w'])")
            reworded = found.sub(partial(_placed, new), reworded)
        return reworded

    def _finding(self, clause: str) -> str:
        def in_words(match: re.Match[str]) -> str:
            name, value = match[1].rstrip("=").replace("_", " "), match[2]
            return f"the {name} {value}" if value else f"the {name} setting"

        clause = re.sub(rf",? in {self._method}", "", clause)
        worded = re.sub(rf"({self._argument})=?([\w']?)", in_words, clause)
        return worded[0].upper() + worded[1:] if worded[:4] != clause[:4] else worded


def _masked(text: str) -> str:
    """So that a quoted name neither ends a sentence nor looks like code."""
    return _QUOTED.sub(lambda match: match[0].translate(_HIDDEN), text)


def _placed(words: str, match: re.Match[str]) -> str:
    return words if match[1] is None else match[1] + words[0].upper() + words[1:]


def _merged(texts: Iterable[str]) -> list[str]:
    """Remarks that end alike become one, which has that ending once."""
    findings: dict[tuple[str, str], list[str]] = {}
    for text in dict.fromkeys(texts):
        finding, stop, ending = _masked(text).partition(". ")
        findings.setdefault((ending, "" if ending else text), []).append(finding + stop)
    return [("".join(own) + ending).translate(_SHOWN) for (ending, _), own in findings.items()]
