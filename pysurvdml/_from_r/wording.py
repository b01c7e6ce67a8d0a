"""Options and methods as the R package spells them, for every error, warning and note."""

import ast
import json
import re
from typing import Any

from pysurvdml._base.wording import Wording

# The R function for each Python name that has another in R.
_FUNCTIONS = {
    "estimate": "survdml",
    "quantile": "survdml_quantile",
    "regress": "survdml_regress",
    "compare": "compare_samples",
    "table": "crosstab",
    "Design": "survdml_design",
    "from_cells": "design_from_cells",
    "from_margins": "design_from_margins",
    "from_r": "svydesign",
    "from_rds": "readRDS",
    "Book": "banner_book",
    "CrossFit": "cross_fit",
    "Mice": "impute_mice",
    "SuperLearner": "super_learner",
}
_IN_SVYDESIGN = {"cluster": "ids", "strata": "strata", "fpc": "fpc", "weights": "weights"}
# Phrases that name Python's own things, and have no placeholder.
_PHRASES = {
    "sd.learners.Stack([...])": 'survdml_learner("Stack", learners = list(...))',
    "a learner from sd.learners or sd.r, or a scikit-learn estimator": (
        "SuperLearner's wrappers, or survdml_learner()"
    ),
    "must be True or False": "must be TRUE or FALSE",
    "must be True, False or None": "must be TRUE, FALSE or NULL",
    "1 (True)": "1 (TRUE)",
}
_ROWS = re.compile(r"\(first at position (\d+(?:, \d+)*), counting from 0\)")


class RWording(Wording):
    def fill(self, template: str) -> str:
        for phrase, in_r in _PHRASES.items():
            template = template.replace(phrase, in_r)
        return super().fill(_ROWS.sub(_counted_from_one, template))

    def option(self, name: str, of: str, value: Any, literal: str | None) -> str:
        spelt = "" if literal is None else _spell(literal)
        if name == "lonely_psu":
            return f"options(survey.lonely.psu = {spelt})"
        if of == "Design" and name in _IN_SVYDESIGN:
            is_column = isinstance(value, str) and value.isidentifier()
            return f"svydesign({_IN_SVYDESIGN[name]} = {f'~{value}' if is_column else spelt})"
        if of[0].isupper() and of not in _FUNCTIONS:
            return f'survdml_learner("{of}", {name} = {spelt})'
        if of[0].isupper() or of.startswith("from_"):
            return f"{_FUNCTIONS.get(of, of)}({name} = {spelt})"
        return f"{name} = {spelt}" if spelt else f"`{name}`"

    def method(self, name: str) -> str:
        name = name.rpartition(".")[2]
        return f"{_FUNCTIONS.get(name, name)}()"


R = RWording()


def _counted_from_one(found: re.Match[str]) -> str:
    return f"(first at row {', '.join(str(int(row) + 1) for row in found[1].split(','))})"


def _spell(literal: str) -> str:
    """A value, given as Python code, as R code."""
    try:
        return _as_r_code(ast.literal_eval(literal))
    except (ValueError, SyntaxError):  # A call, such as pysurvdml.r.Mice().
        function, bracket, rest = literal.partition("(")
        return _FUNCTIONS.get(function.rpartition(".")[2], function) + bracket + rest


def _as_r_code(value: Any) -> str:
    if value is None:
        return "NULL"
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, list | tuple):
        # In R, c() is NULL, which would ask for the default.
        return f"c({', '.join(map(_as_r_code, value))})" if value else "character()"
    if isinstance(value, dict):
        pairs = (f"{_as_r_name(key)} = {_as_r_code(item)}" for key, item in value.items())
        return f"list({', '.join(pairs)})"
    return repr(value)


def _as_r_name(key: object) -> str:
    return str(key) if str(key).isidentifier() else _as_r_code(str(key))
