"""Stopping a condition such as `partners > 0` from counting 999, a refusal, as yes."""

from collections.abc import Iterator

from pysurvdml._base.errors import DataError
from pysurvdml._base.labels import as_text, loose_key
from pysurvdml._loading.file import File
from pysurvdml._loading.levels import new_label
from pysurvdml._loading.matching import borrowed_labels
from pysurvdml._loading.request import own_option
from pysurvdml._loading.uses import columns_of, recode_inputs
from pysurvdml.files._codes import likely_missing_codes, mask_codes
from pysurvdml.files._table import Code


def require_declared_codes(data: list[File], reference: list[File], answers: set[str]) -> None:
    """Refuse a likely code for no answer in the columns `answers`, or in a recode's inputs."""
    faults: list[str] = []
    for files, others in ((data, reference), (reference, data)):
        for file in files:
            _add_borrowed_codes(file, others)
            inputs = columns_of(recode_inputs(file.cleaning.recodes, file.frame))
            faults += _undeclared_codes(file, others, answers | inputs)
    if faults:
        raise DataError(
            "\n".join(dict.fromkeys(faults))
            + f"\nCheck the codebook first. Real answers go in {own_option('valid_codes')}; an "
            "empty list of missing codes says that all are real."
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
        likely = likely_missing_codes(mask_codes(file.frame[name], settled, labels), labels)
        suspects = [code for code in likely if not _is_mapped(file, name, code, labels.get(code))]
        if not suspects:
            continue
        suspects.sort(key=str)
        shown = [as_text(c)[:80] + (f" ({labels[c]})" if c in labels else "") for c in suspects]
        codes = [_as_typed(code) for code in (*(declared or ()), *suspects)]
        yield (
            f"{name!r} in {file.path} holds {', '.join(shown)}, which may stand for no answer but "
            f"would be counted as real. If so, give {own_option('missing_codes', {name: codes})}."
        )


def _is_mapped(file: File, name: str, code: Code, label: str | None) -> bool:
    """Whether the user gave the code or its label a new label, and so said what it means."""
    erasing = dict.fromkeys(file.source.levels.get(name, ()), "")
    return any(not new_label(text, erasing) for text in (as_text(code), label) if text)


def _as_typed(code: Code) -> Code:
    return int(code) if isinstance(code, float) and code.is_integer() else code
