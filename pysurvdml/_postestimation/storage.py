"""A result as JSON, and back again from every version of that format."""

import json
import math
from collections.abc import Callable, Iterable
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Ints
from pysurvdml._base.errors import StorageError
from pysurvdml._base.estimator_names import ESTIMATORS
from pysurvdml._base.messages import Message, Topic
from pysurvdml._base.stored import check_format, plain
from pysurvdml._estimators.covariances import Covariances
from pysurvdml._estimators.inference import Table
from pysurvdml._postestimation.record import Facts, Questionnaire, Record

FORMAT = "pysurvdml.result"
FORMAT_VERSION = 3
RDS_FORMAT_VERSION = 2
_KINDS_OF_MESSAGE = ("notes", "warnings")
_PARTS = ("reference", "nonprob", "splitting")
_MOST_MEANS, _MOST_TERMS = 1000, 250  # Covariances grow with the square of the estimates.


def stored_blocks(record: Record) -> list[tuple[list[str], Ints]]:
    """The estimators and entries whose covariances are stored: all, or dr2's in each outcome."""
    if len(record.entries) <= (_MOST_TERMS if record.has_terms else _MOST_MEANS):
        names = [name for name in ESTIMATORS if name in record.tables]
        return [(names, np.arange(len(record.entries)))]
    outcome, _, term = record.entries.positions
    blocks: list[tuple[list[str], Ints]] = []
    for index in range(len(record.outcomes)):
        own = outcome == index
        pieces = [own] if own.sum() <= _MOST_MEANS else [own & (term == t) for t in set(term[own])]
        blocks += [(["dr2"], np.flatnonzero(piece)) for piece in pieces]
    return blocks


def to_json(
    record: Record,
    estimates: pd.DataFrame,
    covariances: Callable[[Iterable[str], Ints], dict[str, Covariances]],
) -> str:
    """`estimates` is there for other programs; a result is rebuilt from the rest."""
    blocks: dict[str, list[dict[str, Any]]] = {}
    for names, entries in stored_blocks(record):
        for name, block in covariances(names, entries).items():
            lower = np.tril_indices(len(entries))
            parts = {
                key: part[lower]
                for key, part in zip(_PARTS, block.parts, strict=True)
                if np.nan_to_num(part).any()
            }
            blocks.setdefault(name, []).append({"entries": entries} | parts)
    content = {"format": FORMAT, "format_version": FORMAT_VERSION}
    content |= {"estimates": estimates.to_dict("records")}
    content |= {one.name: getattr(record, one.name) for one in fields(record)}
    content["messages"] = {
        kind: [
            {"topic": one.topic.name, "finding": one.finding, "advice": one.advice}
            for one in getattr(record, kind)
        ]
        for kind in _KINDS_OF_MESSAGE
    }
    tables = {name: list(map(_stored_table, copies)) for name, copies in record.tables.items()}
    lines = (
        f" {json.dumps(key)}: {json.dumps(plain(value), allow_nan=False)}"
        for key, value in (content | {"covariances": blocks, "tables": tables}).items()
    )
    return "{\n" + ",\n".join(lines) + "\n}"


def from_json(text: str | bytes) -> Record:
    try:
        content = json.loads(text)
        check_format(content, FORMAT, FORMAT_VERSION, "The stored result")
        if content["format_version"] == 1:
            content = _from_version_1(content)
        if content["format_version"] <= 2:
            content = _from_version_2(content)
        content["questionnaire"] = Questionnaire(**content.get("questionnaire", {}))
        values = {one.name: content[one.name] for one in fields(Record)}
        for kind in _KINDS_OF_MESSAGE:
            values[kind] = [
                Message(one["finding"], one["advice"], Topic[one["topic"]])
                for one in content["messages"][kind]
            ]
        values["tables"] = {
            name: list(map(_table, copies)) for name, copies in content["tables"].items()
        }
        values["covariances"] = {
            name: [_block(one, values["tables"][name]) for one in blocks]
            for name, blocks in content["covariances"].items()
        }
        values["facts"] = Facts(**content["facts"])
        values["design_df"] = math.inf if content["design_df"] is None else content["design_df"]
        record = Record(**values)
        record.frame({name: name for name in ("dr2", *record.tables)}, means=True)
    except (ValueError, KeyError, TypeError, AttributeError, IndexError) as error:
        raise StorageError(f"The stored result is damaged or incomplete: {error!r}.") from error
    return record


def _stored_table(table: Table) -> dict[str, Any]:
    """JSON has no infinity. An unknown limit is the text "inf" or "-inf", and infinite df null.

    A skewness that is zero throughout is left out.
    """
    limits = {
        end: [str(limit) if math.isinf(limit) else limit for limit in getattr(table, end).tolist()]
        for end in ("low", "high")
    }
    stored = vars(table) | limits
    if not table.is_skewed:
        del stored["skewness"]
    return stored


def _table(stored: dict[str, Any]) -> Table:
    stored = {"skewness": [0] * len(stored["estimate"])} | stored
    arrays = {one.name: np.array(stored[one.name], float) for one in fields(Table)}
    for key in ("df_reference", "df_nonprob"):
        arrays[key][np.isnan(arrays[key])] = np.inf
    return Table(**arrays)


def _block(stored: dict[str, Any], copies: list[Table]) -> Covariances:
    entries = np.array(stored["entries"], dtype=np.intp)
    unknown = np.isnan(Table.mean_of(copies).variance[entries])
    parts = np.zeros((3, len(entries), len(entries)))
    parts[:, np.logical_or.outer(unknown, unknown)] = np.nan
    rows, columns = np.tril_indices(len(entries))
    for part, key in zip(parts, _PARTS, strict=True):
        if key in stored:
            part[rows, columns] = part[columns, rows] = np.array(stored[key], float)
    return Covariances(entries, *parts)


def _from_version_2(content: dict[str, Any]) -> dict[str, Any]:
    """Version 2 kept each note and warning as one text, with no topic."""
    messages = {
        kind: [{"topic": Topic.OTHER.name, "finding": text, "advice": ""} for text in content[kind]]
        for kind in _KINDS_OF_MESSAGE
    }
    return content | {"messages": messages}


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had no terms, one number of degrees of freedom, and whole matrices in each copy."""
    size = len(content["outcomes"]) * len(content["domains"])
    tables, covariances = {}, {}
    for name, copies in content["tables"].items():
        parts = {key: np.array([one[key] for one in copies], float) for key in _PARTS}
        varies = parts["reference"].mean(axis=0).diagonal() > 0
        unchanging = {
            "df_reference": [content["design_df"] if one else None for one in varies],
            **{key: [None] * size for key in ("df_nonprob", "low", "high")},
        }
        tables[name] = [
            unchanging | {"estimate": one["estimate"]} | {k: parts[k][i].diagonal() for k in _PARTS}
            for i, one in enumerate(copies)
        ]
        means = {key: part.mean(axis=0)[np.tril_indices(size)] for key, part in parts.items()}
        covariances[name] = [{"entries": list(range(size))} | means]
    added: dict[str, Any] = {"terms": [[] for _ in content["outcomes"]], "benchmarks": []}
    return content | added | {"tables": tables, "covariances": covariances}
