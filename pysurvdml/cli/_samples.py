"""From a plan's files to the two samples."""

from collections.abc import Iterator

import pandas as pd

from pysurvdml._base.errors import DataError
from pysurvdml._base.labels import as_text, loose_key
from pysurvdml._base.notes import nearest
from pysurvdml._designs.design import Design
from pysurvdml.cli._file import File, apply_codes, apply_recodes, open_file, wanted_columns
from pysurvdml.cli._levels import map_levels, new_label
from pysurvdml.cli._matching import Usage, borrowed_labels, match_by_code
from pysurvdml.cli._plan import CALIBRATION, Cleaning, Plan
from pysurvdml.cli._uses import Uses, columns_of, recode_inputs, uses_of
from pysurvdml.files import read
from pysurvdml.files._codes import likely_missing_codes, mask_codes
from pysurvdml.files._table import RawTable


def prepare(plan: Plan, *, every_column: bool = False) -> tuple[list[pd.DataFrame], Design]:
    """The nonprobability sample, one frame for each imputed copy, and the design.

    The frames have the columns in use (see `_uses`). With `every_column` they have all, and the
    plan needs no formula.
    """
    margins = _margins(plan)
    data, reference = (
        [open_file(plan, source, path, every_column=every_column) for path in source.paths]
        for source in (plan.data, plan.reference)
    )
    files, design = data + reference, None
    if path := plan.design.get("design_rds"):
        design = Design.from_rds(path, lonely_psu=plan.design.get("lonely_psu"))
        table = RawTable(design.data, list(design.data))
        reference = [File(plan.reference, path, plan.cleaning, table, table.frame, is_fixed=True)]
    names = [{*map(str, file.table.names), *file.cleaning.recodes} for file in data + reference]
    if "margins" in plan.design:
        design, names = margins, [*names, plan.margin_columns]
    known, shared = set.union(*names), set.intersection(*names)
    uses = uses_of(plan, known, shared)
    _require_somewhere(plan.cleaning, known)
    _settle_codes(data, reference, uses)

    for file in files:
        wanted = wanted_columns(plan, file.source, file.table.names, shared)
        apply_codes(file, wanted, every_column=every_column)
    for copies in filter(None, (data, reference)):
        map_levels(copies)
    for file in files:
        apply_recodes(file, own=True)
    others = [*uses.benchmarks, *uses.subset, *uses.groups, *uses.covariates]
    usage = Usage(uses.outcomes, others + recode_inputs(plan.cleaning.recodes, known))
    matched = shared if every_column else columns_of(usage.outcomes + usage.others)
    for name in sorted(matched) if reference else ():
        match_by_code(name, data, reference, usage)
        match_by_code(name, reference, data, usage)
    for file in files:
        apply_recodes(file, own=False)
    return [file.frame for file in data], design or _design(plan, reference)


def _settle_codes(data: list[File], reference: list[File], uses: Uses) -> None:
    """Stop a condition such as `partners > 0` from counting 999, a refusal, as yes."""
    faults: list[str] = []
    for copies, others in ((data, reference), (reference, data)):
        for file in copies:
            _add_borrowed_codes(file, others)
            inputs = columns_of(recode_inputs(file.cleaning.recodes, file.frame))
            faults += _undeclared_codes(file, others, uses.answers | inputs)
    if faults:
        raise DataError(
            "\n".join(dict.fromkeys(faults))
            + "\nCheck the codebook first. The codes can also go under [missing_codes]. Real "
            "answers go in --valid-codes or [valid_codes]; an empty list of missing codes says "
            "that all are."
        )


def _add_borrowed_codes(file: File, others: list[File]) -> None:
    """A missing code given by its label is missing in a file of bare codes too."""
    for name, codes in file.cleaning.missing_codes.items():
        words = {loose_key(code) for code in codes if isinstance(code, str)}
        if words and name in file.frame:
            labels = borrowed_labels(file, others, name)
            more = [code for code, label in labels.items() if loose_key(label) in words]
            file.cleaning.missing_codes[name] = [*codes, *more]


def _undeclared_codes(file: File, others: list[File], names: set[str]) -> Iterator[str]:
    for name in sorted(names.intersection(file.frame)):
        declared = file.cleaning.missing_codes.get(name)
        if declared == []:
            continue
        labels = file.table.labels.get(name) or borrowed_labels(file, others, name)
        settled = [*(declared or ()), *file.cleaning.valid_codes.get(name, ())]
        suspects = likely_missing_codes(mask_codes(file.frame[name], settled, labels), labels)
        # To give a label a new one is to say what it means.
        mapped = dict.fromkeys(file.source.levels.get(name, ()), "")
        suspects = [
            c
            for c in suspects
            if all(new_label(t, mapped) for t in (as_text(c), labels.get(c, "?")))
        ]
        if suspects := sorted(suspects, key=str):
            shown = [as_text(c)[:80] + (f" ({labels[c]})" if c in labels else "") for c in suspects]
            codes = ",".join(map(as_text, [*(declared or ()), *suspects]))
            yield (
                f"{name!r} in {file.path} holds {', '.join(shown)}, which may stand for no answer "
                f"but would be counted as real. If so, give --missing-codes '{name}={codes}'."
            )


def _require_somewhere(cleaning: Cleaning, columns: set[str]) -> None:
    """What is given for both files must apply to at least one."""
    inputs = sorted(columns_of(recode_inputs(cleaning.recodes, columns)))
    named = {"A recode": inputs, "missing_codes": cleaning.missing_codes}
    for option, names in (named | {"valid_codes": cleaning.valid_codes}).items():
        for name in names:
            if name not in columns:
                raise DataError(
                    f"{option} names {name!r}, which neither file has. {nearest(name, columns)}"
                )


def _margins(plan: Plan) -> Design | None:
    """Any margins. They are read first, since they say which columns are in use."""
    path = plan.design.get("margins") or plan.design.get("calibrate")
    if path is None:
        return None
    design = Design.from_margins(path, plan.settings.get("population_size"))
    known = design._margins
    assert known is not None
    plan.margin_columns = {*known.means, *(name for one in known.tables for name in one.columns)}
    return design


def _design(plan: Plan, copies: list[File]) -> Design:
    settings, frames = plan.design, [file.frame for file in copies]
    arguments = {
        key: value[0] if isinstance(value, list) and len(value) == 1 else value
        for key, value in settings.items()
        if key not in CALIBRATION
    }
    if "frame" in arguments:
        arguments["frame"] = read(arguments["frame"])
    if "count" in arguments:
        design = Design.from_cells(frames[0], arguments["count"])
    else:
        design = Design(frames, **arguments)
    if "calibrate" not in settings:
        return design
    return design.calibrate(
        settings["calibrate"],
        settings.get("calibration_method", "raking"),
        settings.get("calibration_bounds"),
        population_size=plan.settings.get("population_size"),
    )
