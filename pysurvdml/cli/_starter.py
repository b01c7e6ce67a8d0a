"""A first configuration file, from the flags of `compare` and what it found."""

import os
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from pysurvdml._base.atomic import write_text
from pysurvdml._base.errors import OptionError
from pysurvdml._designs.design import Design
from pysurvdml._harmonising.comparison import Comparison
from pysurvdml._harmonising.recoding import toml_key, toml_value
from pysurvdml.cli._config import FORMAT_VERSION
from pysurvdml.cli._plan import Plan, Values, without_list_of_one
from pysurvdml.files._codes import likely_missing_codes

_QUESTION = """\
# Write the outcomes before the ~, and the covariates after it. Remove a # to use its line.
# formula = "outcome + another ~ age + sex"
# by = "sex"
# missing_outcomes = "exclude"  # Estimate each outcome among those who answer it.
# missing = "drop"              # Or "category" or "mice", for missing covariates.
# benchmarks = ["tenure", "drives", "passport"]
seed = 1
"""
_CODES = "# These values may stand for no answer. Check the codebook, and remove the # if they do."
_PROPOSALS = "# Proposed names and labels. Correct or delete any that is wrong."


def require_new(path: Path, plan: Plan) -> None:
    """A file that is there may hold the user's edits."""
    if plan.config:
        raise OptionError(
            "--write-config starts a file, and so does not go with --config. Copy the printed "
            "proposals into the file that you have."
        )
    if os.path.lexists(path.expanduser()):
        raise OptionError(f"--write-config would overwrite {path}. Delete it, or name another.")


def write_starter(
    path: Path, plan: Plan, found: Comparison, panel: pd.DataFrame, design: Design
) -> None:
    """`estimate` refuses the file until it has a formula, so no proposal is applied unread."""
    tables = {"data": plan.data, "reference": plan.reference, "design": plan.design}
    tables = {name: _without_lists_of_one(table) for name, table in tables.items()}
    tables |= plan.cleaning
    folder = path.expanduser().resolve().parent
    settings = _plain({key: table for key, table in tables.items() if table}, folder)
    parts = [f"version = {FORMAT_VERSION}\n", _QUESTION, tomli_w.dumps(settings)]
    frames = {"data": panel.rename(columns=found.renames)}
    if plan.reference:
        frames["reference"] = design.data.filter(found.columns["column"])
    for key, frame in frames.items():
        if lines := _suspected_codes(frame, plan):
            parts.append(f"[{key}.missing_codes]\n{_CODES}\n{lines}")
    if proposals := found.to_toml():
        parts.append(f"{_PROPOSALS}\n{proposals}")
    write_text(path, "\n".join(parts))


def _without_lists_of_one(table: Values) -> Values:
    return {key: without_list_of_one(value) for key, value in table.items()}


def _suspected_codes(frame: pd.DataFrame, plan: Plan) -> str:
    lines = []
    for name, values in frame.items():
        # A file's own codes replace those for both files, so those are repeated.
        settled = plan.cleaning.get("missing_codes", {}).get(str(name), [])
        if codes := sorted(likely_missing_codes(values, {}), key=str):
            listed = ", ".join(map(toml_value, _plain([*settled, *codes], Path())))
            lines.append(f"# {toml_key(str(name))} = [{listed}]\n")
    return "".join(lines)


def _plain(value: Any, folder: Path) -> Any:
    """As TOML holds it. A path is taken from the file's own folder."""
    if isinstance(value, dict):
        return {key: _plain(each, folder) for key, each in value.items()}
    if isinstance(value, list):
        return [_plain(each, folder) for each in value]
    if isinstance(value, Path):
        whole = value.expanduser().resolve()
        is_near = not value.is_absolute() and whole.anchor == folder.anchor
        return Path(os.path.relpath(whole, folder) if is_near else whole).as_posix()
    return int(value) if isinstance(value, float) and value.is_integer() else value
