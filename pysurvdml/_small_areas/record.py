"""What a result for small areas keeps, and its JSON. It holds no respondent's row."""

import json
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from pysurvdml._base.arrays import Floats
from pysurvdml._base.errors import StorageError
from pysurvdml._base.labels import as_text
from pysurvdml._base.messages import Message, Topic
from pysurvdml._base.stored import check_format, plain
from pysurvdml._estimators.inference import Table, limits
from pysurvdml._postestimation.record import Record
from pysurvdml._result import Result
from pysurvdml._small_areas.joint import JointErrors

FORMAT, FORMAT_VERSION = "pysurvdml.small_areas", 1
SMALL_AREA, DIRECT = "small_area", "dr2"
_KINDS_OF_MESSAGE = ("notes", "warnings")


@dataclass(frozen=True)
class OutcomeAreas:
    """One outcome. The first three arrays are by area, and the rest by area and level."""

    population: Floats
    respondents: Floats
    effective_respondents: Floats
    estimate: Floats
    synthetic: Floats
    predicted: Floats
    borrowed: Floats
    residual: Floats
    direct: Floats
    direct_reference: Floats  # V_A of the direct estimate.
    direct_nonprob: Floats  # V_B.
    between_sd: Floats  # tau, by level alone.
    errors: JointErrors


@dataclass(frozen=True)
class AreaRecord:
    national: Result
    area: str  # The column's name.
    codes: list[Any]
    predictors: list[str]
    groupings: dict[str, list[str | None]]  # The columns of `area_data` that several areas share.
    outcomes: list[OutcomeAreas]
    notes: list[Message]  # Those of the national fit come first.
    warnings: list[Message]

    @cached_property
    def labels(self) -> list[str]:
        return [as_text(code) for code in self.codes]

    @property
    def level(self) -> float:
        return self.national._record.rule.level

    def stacked(self, name: str) -> Floats:
        """One of the outcomes' arrays, with a value for each outcome, area and level."""
        parts = [
            np.broadcast_to(getattr(one, name).reshape(len(self.codes), -1), one.estimate.shape)
            for one in self.outcomes
        ]
        return np.concatenate([part.ravel() for part in parts])

    @cached_property
    def by_area(self) -> Record:
        """The national record with the areas for its domains, which lays out the tidy tables."""
        record = replace(self.national._record, domains=self.labels, covariances={}, benchmarks=[])
        direct = _table(*map(self.stacked, ("direct", "direct_reference", "direct_nonprob")))
        estimate = self.stacked("estimate")
        variance = np.concatenate([one.errors.variances() for one in self.outcomes])
        parts = [
            self.interval(index, one.estimate, std_error.reshape(one.estimate.shape))
            for index, (one, std_error) in enumerate(
                zip(self.outcomes, self._by_outcome(np.sqrt(variance)), strict=True)
            )
        ]
        low, high = (np.concatenate([part[end].ravel() for part in parts]) for end in (0, 1))
        modelled = replace(_table(estimate, np.zeros_like(variance), variance), low=low, high=high)
        return replace(record, tables={SMALL_AREA: [modelled], DIRECT: [direct]})

    def interval(self, outcome: int, estimate: Floats, std_error: Floats) -> tuple[Floats, Floats]:
        """Normal limits, for arrays by area (or sum of areas) and level.

        A small area's share can be exactly 0 or 1, which an interval on the logit scale would never
        hold. So a share keeps its normal limit towards the nearer bound, and has the logit's, which
        is the further, on the other side.
        """
        national = self.national._record
        margin = ndtri((1 + self.level) / 2) * std_error
        low, high = estimate - margin, estimate + margin
        if not national.proportion[outcome]:
            return low, high
        if not national.rule.normal:
            df = np.full(estimate.shape, np.inf)
            skewed = limits(estimate, std_error, df, self.level, logistic=True)
            low, high = np.minimum(low, skewed[0]), np.maximum(high, skewed[1])
        # An answer that nobody gave, or everybody, has the nation's exact limits.
        whole = Table.mean_of(national.tables[DIRECT]).part(national.entries.of(outcome, 0))
        return np.fmin(low, whole.low).clip(0, 1), np.fmax(high, whole.high).clip(0, 1)

    def _by_outcome(self, values: Floats) -> list[Floats]:
        return np.split(values, np.cumsum([one.estimate.size for one in self.outcomes])[:-1])


def _table(estimate: Floats, reference: Floats, nonprob: Floats) -> Table:
    unknown = np.where(np.isnan(estimate), np.nan, 0)
    df = np.full(len(estimate), np.inf)
    return Table.with_usual_limits(
        estimate, reference + unknown, nonprob + unknown, unknown, df, df
    )


def to_json(record: AreaRecord, estimates: list[dict[Any, Any]]) -> str:
    """`estimates` is there for other programs; a result is rebuilt from the rest."""
    content = {"format": FORMAT, "format_version": FORMAT_VERSION, "estimates": estimates}
    content |= {one.name: getattr(record, one.name) for one in fields(record)}
    content["national"] = json.loads(record.national.to_json())
    content["outcomes"] = [
        vars(one) | {"errors": {f.name: getattr(one.errors, f.name) for f in fields(JointErrors)}}
        for one in record.outcomes
    ]
    for kind in _KINDS_OF_MESSAGE:
        content[kind] = [
            {"topic": one.topic.name, "finding": one.finding, "advice": one.advice}
            for one in getattr(record, kind)
        ]
    lines = (
        f" {json.dumps(key)}: {json.dumps(plain(value), allow_nan=False)}"
        for key, value in content.items()
    )
    return "{\n" + ",\n".join(lines) + "\n}"


def from_json(text: str | bytes) -> AreaRecord:
    try:
        content = json.loads(text)
        check_format(content, FORMAT, FORMAT_VERSION, "The stored result")
        values = {one.name: content[one.name] for one in fields(AreaRecord)}
        values["national"] = Result.from_json(json.dumps(content["national"]))
        values["outcomes"] = [
            OutcomeAreas(**_arrays(one), errors=JointErrors(**_arrays(one["errors"])))
            for one in content["outcomes"]
        ]
        for kind in _KINDS_OF_MESSAGE:
            values[kind] = [
                Message(one["finding"], one["advice"], Topic[one["topic"]]) for one in content[kind]
            ]
        record = AreaRecord(**values)
        record.by_area.frame({name: name for name in (SMALL_AREA, DIRECT)}, means=True)
    except (ValueError, KeyError, TypeError, AttributeError, IndexError) as error:
        raise StorageError(f"The stored result is damaged or incomplete: {error!r}.") from error
    return record


def _arrays(stored: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(one, dtype=float) for name, one in stored.items() if name != "errors"}
