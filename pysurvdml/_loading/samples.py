"""`read_samples`: the steps from a user's files to a panel and a design, in order."""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pysurvdml._base.errors import DataError, OptionError
from pysurvdml._base.notes import nearest
from pysurvdml._designs.design import Design
from pysurvdml._loading.file import (
    File,
    apply_codes,
    apply_own_recodes,
    apply_shared_recodes,
    open_files,
    wanted_columns,
)
from pysurvdml._loading.levels import map_levels
from pysurvdml._loading.matching import Usage, match_by_code
from pysurvdml._loading.missing_codes import require_declared_codes
from pysurvdml._loading.reference import (
    design_of,
    margins_design,
    read_table,
    require_one_reference,
)
from pysurvdml._loading.request import (
    Analysis,
    Cleaning,
    Request,
    cleaning_from,
    data_sources,
    own_option,
    reference_source,
    texts,
)
from pysurvdml._loading.stacking import share_labels, stack
from pysurvdml._loading.uses import Uses, columns_of, recode_inputs, uses_of
from pysurvdml.files._table import Code, RawTable

FilePath = str | os.PathLike[str]
Files = FilePath | Sequence[FilePath] | Mapping[str, Any]
Texts = str | Sequence[str] | None


def read_samples(
    data: Files,
    reference: Files | None = None,
    design: Mapping[str, Any] | None = None,
    *,
    formula: str | None = None,
    covariates: Texts = None,
    by: Texts = None,
    subset: str | None = None,
    benchmarks: Texts = None,
    columns: Texts = None,
    every_column: bool = False,
    missing_codes: Mapping[str, Sequence[Code]] | None = None,
    valid_codes: Mapping[str, Sequence[Code]] | None = None,
    recodes: Mapping[str, str | float] | None = None,
    on_note: Callable[[str], object] | None = None,
) -> tuple[pd.DataFrame | list[pd.DataFrame], Design]:
    """Read a panel and its reference together, ready for `estimate` or `compare`.

    Unlike two calls of `read`, this sees both files' codes. So a column that has value labels in
    one file and bare codes in the other is matched by code. The command line calls this function,
    and the dicts here are the tables of its configuration file.

    Each file is renamed, restricted to some rows, and has its missing codes, value labels, maps of
    labels and own recodes applied, in that order. The files are then stacked and matched by code,
    and last come the recodes for both samples.

    Parameters
    ----------
    data : path, list of paths or dict
        The panel's file, or a list of its imputed copies. A dict may have these keys:

        - ``path``: the file, or the list of copies.
        - ``stack``, in place of ``path``: files of different people, such as waves, that make one
          sample. It is a list of paths, or a dict from each file's name to its path or to a dict
          of its own settings. ``stack_column`` names the column that says which file a row came
          from, by default "file".
        - ``rename``: a dict from the file's names to yours. All else goes by the new names.
        - ``where``: a condition, such as ``"year == 2024"``. Other rows are left out before the
          design is checked. For a part of the population, use `estimate`'s ``subset`` instead.
        - ``levels``: for each column, a dict from old labels, or codes, to new labels.
        - ``missing_codes``, ``valid_codes``, ``recodes``: as below, for this file alone.
        - Any option of `read` but ``columns``, such as ``decimal`` or ``sheet``.
    reference : path, list of paths or dict, optional
        The survey or census table, likewise but for ``stack``. Leave it out if `design` has
        ``margins`` or ``design_rds``.
    design : dict, optional
        The arguments of `Design` for a survey, or of `Design.from_cells` for a census table. Or
        ``margins``, a file for `Design.from_margins`; or ``design_rds``, one for `Design.from_rds`.
        ``calibrate`` names a file of margins for `Design.calibrate`, with any
        ``calibration_method``, ``calibration_bounds`` and ``population_size``. Each of ``margins``,
        ``calibrate`` and ``frame`` is a path, or a dict with ``path``, ``where`` and options of
        `read`.
    formula : str, optional
        The formula that you will fit. It says which columns to read, which are outcomes, and which
        are computed with and so must keep their codes. Without it, every column is read.
    covariates : str or list of str, optional
        Any further right-hand sides that you will use, as `regress`'s ``covariates`` or
        `estimate`'s ``selection``.
    by, subset, benchmarks : optional
        As you will give them to `estimate`.
    columns : str or list of str, optional
        Other columns to read from the panel, such as its base weights.
    every_column : bool
        Read every column, although there is a formula.
    missing_codes : dict, optional
        For each column, the codes or labels that mean "no answer" in either file.
    valid_codes : dict, optional
        For each column, real answers that look like such codes. An outcome, a benchmark, the subset
        or a recode that reads a likely code for no answer, such as 999, is refused until the code
        is listed here or in `missing_codes`.
    recodes : dict, optional
        New columns for both samples, as expressions: ``{"old": "age >= 65"}``.
    on_note : callable, optional
        Is given each note on what was done. By default they are printed to standard error.

    Returns
    -------
    panel : pandas.DataFrame or list of pandas.DataFrame
        The panel, or a list of its imputed copies.
    design : Design
        The reference.

    Examples
    --------
    Two waves of a panel hold bare codes, and the survey's Stata file says what they mean.

    >>> import pathlib, tempfile
    >>> import pandas as pd
    >>> import pysurvdml as sd
    >>> survey = pd.DataFrame({"sex": [1, 2, 2, 1], "wt": [90, 110, 95, 105]})
    >>> with tempfile.TemporaryDirectory() as name:
    ...     folder = pathlib.Path(name)
    ...     _ = (folder / "may.csv").write_text("gender,vote\\n1,0\\n2,1\\n")
    ...     _ = (folder / "june.csv").write_text("gender,vote\\n2,1\\n1,-9\\n")
    ...     survey.to_stata(folder / "survey.dta", value_labels={"sex": {1: "M", 2: "F"}})
    ...     waves = [folder / "may.csv", folder / "june.csv"]
    ...     panel, design = sd.read_samples(
    ...         {"stack": waves, "stack_column": "wave", "rename": {"gender": "sex"}},
    ...         folder / "survey.dta",
    ...         {"weights": "wt"},
    ...         formula="vote ~ sex",
    ...         missing_codes={"vote": [-9]},
    ...     )
    >>> panel
       wave sex  vote
    0   may   M   0.0
    1   may   F   1.0
    2  june   F   1.0
    3  june   M   NaN
    """
    if not isinstance(design, Mapping | None):
        raise OptionError("design must be a dict of settings, such as {'weights': 'wt'}.")
    if not isinstance(formula, str | None):
        raise OptionError(f"{own_option('formula')} must be text, such as 'y ~ age + sex'.")
    sources, stack_column = data_sources(data)
    if not sources[0].paths:
        raise OptionError(f"Give the panel's file as {sources[0].option('path')}.")
    cleaning = {"missing_codes": missing_codes, "valid_codes": valid_codes, "recodes": recodes}
    analysis = Analysis(
        formula,
        texts(covariates, "covariates"),
        texts(by, "by"),
        texts(subset, "subset"),
        texts(benchmarks, "benchmarks"),
        texts(columns, "columns"),
    )
    request = Request(
        data=sources,
        stack_column=stack_column,
        reference=reference_source(reference),
        cleaning=cleaning_from(cleaning),
        design={key: value for key, value in (design or {}).items() if value is not None},
        analysis=analysis,
        every_column=every_column or formula is None,
        note=on_note or _print_note,
    )
    require_one_reference(request)
    frames, reference_design = _prepare(request)
    return (frames if len(frames) > 1 else frames[0]), reference_design


def _print_note(note: str) -> None:
    print(f"Note: {note}", file=sys.stderr)


def _prepare(request: Request) -> tuple[list[pd.DataFrame], Design]:
    margins, design = _read_margins(request)
    data = open_files(request, request.data)
    reference = open_files(request, [request.reference])
    if "design_rds" in request.design:
        design, held_by_r = _design_from_r(request)
        reference = [held_by_r]

    known, shared = _column_names(request, data, reference)
    uses = uses_of(request.analysis, known, shared)
    _require_somewhere(request.cleaning, known)
    wanted = {
        name
        for file in data
        for name in wanted_columns(request, file.source, file.table.names, shared)
    }
    if request.stack_column:
        share_labels(data, sorted(known if request.every_column else wanted))
    require_declared_codes(data, reference, uses.answers)

    changeable = [file for file in reference if not file.is_fixed]
    for files in (data, changeable):
        _clean(request, files, shared)
    if request.stack_column:
        data = [_stack(request, data, wanted, uses)]
    if reference:
        _match(request, data, reference, uses, known, shared)
    for file in data + changeable:
        apply_shared_recodes(file)
    if design is None:
        design = design_of(request, [file.frame for file in reference], margins)
    return [file.frame for file in data], design


def _read_margins(request: Request) -> tuple[pd.DataFrame | None, Design | None]:
    """Any margins, and their design if they are the reference. They say what columns are in use."""
    role = next((key for key in ("margins", "calibrate") if key in request.design), None)
    if role is None:
        return None, None
    table = read_table(request, role)
    design = margins_design(request, table)
    margins = design._margins
    assert margins is not None
    request.margin_columns = {*margins.means, *(n for one in margins.tables for n in one.columns)}
    return table, design if role == "margins" else None


def _design_from_r(request: Request) -> tuple[Design, File]:
    path = request.design["design_rds"]
    design = Design.from_rds(path, lonely_psu=request.design.get("lonely_psu"))
    table = RawTable(design.data, list(design.data))
    file = File(request.reference, Path(path), request.cleaning, table, table.frame, request.note)
    file.is_fixed = True
    return design, file


def _column_names(
    request: Request, data: list[File], reference: list[File]
) -> tuple[set[str], set[str]]:
    """The columns that any file has or will be given, and those that all of them have."""
    names = [{*map(str, file.table.names), *file.cleaning.recodes} for file in data + reference]
    if isinstance(count := request.design.get("count"), Mapping):
        names[-1].update(count)  # The variable that a wide census table spreads across its columns.
    if "margins" in request.design:
        names.append(request.margin_columns)
    known, shared = set.union(*names), set.intersection(*names)
    if request.stack_column:
        known.add(request.stack_column)
    return known, shared


def _require_somewhere(cleaning: Cleaning, columns: set[str]) -> None:
    """What is given for both samples must apply to at least one."""
    named = {
        "recodes": sorted(columns_of(recode_inputs(cleaning.recodes, columns))),
        "missing_codes": list(cleaning.missing_codes),
        "valid_codes": list(cleaning.valid_codes),
    }
    for key, names in named.items():
        if absent := [name for name in names if name not in columns]:
            raise DataError(
                f"{own_option(key)} names {absent[0]!r}, which neither sample has. "
                + nearest(absent[0], columns)
            )


def _clean(request: Request, files: list[File], shared: set[str]) -> None:
    """The steps that one sample's files go through by themselves."""
    for file in files:
        wanted = wanted_columns(request, file.source, file.table.names, shared)
        apply_codes(file, wanted, every_column=request.reads_whole(file.source))
    map_levels(files)
    apply_own_recodes(files)


def _stack(request: Request, parts: list[File], wanted: set[str], uses: Uses) -> File:
    names = list(dict.fromkeys(name for file in parts for name in file.frame))
    wanted = wanted | {name for file in parts for name in file.source.cleaning.recodes}
    to_come = {request.stack_column, *request.cleaning.recodes}
    # If a column is absent, all are kept, so that the fit's error can offer the nearest name.
    is_complete = columns_of(uses.expressions) <= {*names, *to_come}
    if is_complete and not request.every_column:
        names = [name for name in names if name in wanted]
    return stack(request, parts, names, wanted if request.analysis.formula else names)


def _match(
    request: Request,
    data: list[File],
    reference: list[File],
    uses: Uses,
    known: set[str],
    shared: set[str],
) -> None:
    """Put the two samples' columns into one coding."""
    others = [*uses.benchmarks, *uses.subset, *uses.groups, *uses.covariates]
    usage = Usage(uses.outcomes, others + recode_inputs(request.cleaning.recodes, known))
    in_use = columns_of(usage.outcomes + usage.others)
    for name in sorted(in_use | shared if request.every_column else in_use):
        match_by_code(name, data, reference, usage)
        match_by_code(name, reference, data, usage)
