"""A result whose outcomes are as a book shows them: re-based, with nets and mean scores.

It is an `Analysis` like any other, so its intervals, contrasts, widening and pooling are the usual
ones. A question's mean score is an outcome of its own, since it has its own base and scale.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._base.errors import OptionError, StorageError
from pysurvdml._base.stored import plain
from pysurvdml._estimators.covariances import Covariances
from pysurvdml._estimators.inference import Table
from pysurvdml._postestimation.analysis import Analysis
from pysurvdml._postestimation.book import setting
from pysurvdml._postestimation.book_levels import LevelRequest
from pysurvdml._postestimation.nets import Ratios
from pysurvdml._postestimation.withholding import bases

MEAN_SCORE = "Mean score"
# Those whose shares sum to 1, and rest on the panel's answers.
_OF_THE_PANEL = ("dr2", "tmle2", "dr2_clw", "ipw", "naive")


@dataclass(frozen=True)
class _Outcome:
    """One outcome of the book, with its numbers in every domain."""

    name: str
    source: int  # The position of the fit's outcome that it comes from.
    terms: list[str]
    proportion: bool
    bases: Floats  # Three rows: the number who answered, their effective and their weighted base.
    spreads: Floats
    tables: dict[str, list[Table]]  # By estimator.
    gradients: dict[str, Any]  # Likewise: sparse, with a column for each entry of the source.


class _Source:
    """The fit, whose covariances are computed once for each outcome."""

    def __init__(self, result: Analysis) -> None:
        self.result, self.record = result, result._record
        self._blocks: dict[tuple[str, tuple[int, ...]], Covariances] = {}

    def entries(self, outcome: int) -> slice:
        entries = self.record.entries
        return slice(entries.of(outcome, 0).start, entries.of(outcome, entries.domains - 1).stop)

    def covariances(self, estimator: str, outcomes: Iterable[int]) -> Covariances:
        if (key := (estimator, tuple(outcomes))) not in self._blocks:
            chosen = np.flatnonzero(np.isin(self.record.entries.positions[0], key[1]))
            self._blocks[key] = self.result._covariances([estimator], chosen)[estimator]
        return self._blocks[key]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Tabulated(Analysis):
    """It has dr2 and at most one other estimator, and no rows."""

    fit: _Source
    sources: list[int]  # For each outcome, the position of the fit's.
    weighted_bases: Floats  # By outcome and domain.
    gradients: dict[str, Any]  # By estimator: sparse, with a column for each of the fit's entries.
    # Whether to leave the covariances between questions unknown, as a large stored result must.
    within_questions: bool = False

    def without(self, hidden: Mask) -> "Tabulated":
        """With no numbers for some outcomes in some domains, so that nothing can reveal them."""
        outcome, domain, _ = self._record.entries.positions
        tables = {
            name: [
                Table(*np.where(hidden[outcome, domain], np.nan, list(vars(table).values())))
                for table in copies
            ]
            for name, copies in self._record.tables.items()
        }
        return replace(self, _record=replace(self._record, tables=tables))

    def _covariances(self, estimators: Iterable[str], entries: Ints) -> dict[str, Covariances]:
        return {name: self._transformed(name, entries) for name in estimators}

    def _transformed(self, estimator: str, entries: Ints) -> Covariances:
        """G C G', for the gradients G and the fit's covariances C."""
        sources = np.take(self.sources, self._record.entries.positions[0][entries])
        questions = np.unique(sources).tolist()
        parts = np.full((3, len(entries), len(entries)), np.nan)
        own = Table.mean_of([table.part(entries) for table in self._record.tables[estimator]])
        for group in [[one] for one in questions] if self.within_questions else [questions]:
            block = self.fit.covariances(estimator, group)
            known = np.isin(sources, group) & ~np.isnan(own.variance)
            gradients = self.gradients[estimator][entries[known]][:, block.entries]
            for part, source in zip(parts, block.parts, strict=True):
                part[np.ix_(known, known)] = gradients @ (gradients @ np.nan_to_num(source)).T
        for part, variances in zip(parts, (own.reference, own.nonprob, own.splitting), strict=True):
            np.fill_diagonal(part, variances)
        return Covariances(entries, *parts)


def tabulated(result: Analysis, requests: Mapping[int, LevelRequest], estimator: str) -> Tabulated:
    """`requests` is by the position of each outcome that changes."""
    if requests and estimator not in _OF_THE_PANEL:
        raise OptionError(
            f"Nets, scales and left-out levels serve {', '.join(_OF_THE_PANEL)}, and not "
            f"{estimator}. Recode the question in the formula instead."
        )
    fit, record = _Source(result), result._record
    estimators = list(dict.fromkeys(["dr2", estimator]))
    outcomes: list[_Outcome] = []
    for index in range(len(record.outcomes)):
        plain_outcome = _as_fitted(fit, index, estimators)
        request = requests.get(index)
        outcomes += _changed(fit, plain_outcome, request) if request else [plain_outcome]
    sources = [one.source for one in outcomes]
    counts, effective, weighted = np.stack([one.bases for one in outcomes], axis=1)

    def of_sources(values: list[Any] | None) -> Any:
        return values and [values[source] for source in sources]

    facts = replace(
        record.facts,
        bases=counts.round().astype(int).tolist(),
        effective_bases=plain(effective),
        spreads=plain([one.spreads for one in outcomes]),
        binomial=of_sources(record.facts.binomial),
        jointly_fitted=of_sources(record.facts.jointly_fitted),
        reference_bases=of_sources(record.facts.reference_bases),
        reference_effective_bases=of_sources(record.facts.reference_effective_bases),
    )
    shown = replace(
        record,
        outcomes=[one.name for one in outcomes],
        terms=[one.terms for one in outcomes],
        proportion=[one.proportion for one in outcomes],
        tables={name: _joined([one.tables[name] for one in outcomes]) for name in estimators},
        facts=facts,
        covariances={},
    )
    gradients = {
        name: sparse.vstack([one.gradients[name] for one in outcomes], format="csr")
        for name in estimators
    }
    return Tabulated(shown, fit=fit, sources=sources, weighted_bases=weighted, gradients=gradients)


def _joined(outcomes: list[list[Table]]) -> list[Table]:
    """For each imputed copy, one table with every outcome's entries."""
    return [
        Table(*np.hstack([list(vars(table).values()) for table in tables]))
        for tables in zip(*outcomes, strict=True)
    ]


def _as_fitted(fit: _Source, index: int, estimators: list[str]) -> _Outcome:
    record, own = fit.record, fit.entries(index)
    shape = len(record.outcomes), len(record.domains)
    weighted, spreads = (
        np.broadcast_to(np.array(table, dtype=float), shape)[index]
        for table in (fit.result._questionnaire.weighted_bases, record.facts.spreads)
    )
    identity = sparse.eye(own.stop - own.start, len(record.entries), k=own.start, format="csr")
    return _Outcome(
        record.outcomes[index],
        index,
        record.terms[index],
        record.proportion[index],
        np.array([*(table[index] for table in bases(record)), weighted]),
        spreads,
        {name: [table.part(own) for table in record.tables[name]] for name in estimators},
        dict.fromkeys(estimators, identity),
    )


def _changed(fit: _Source, question: _Outcome, request: LevelRequest) -> Iterator[_Outcome]:
    """The question with its kept levels and its nets, and then any mean score."""
    levels = [level for level, is_kept in zip(question.terms, request.kept, strict=True) if is_kept]
    numerators = np.array([*np.eye(len(request.kept))[request.kept], *request.nets.values()])
    shares = _of_ratios(fit, question, numerators, request.kept, is_score=False)
    yield replace(shares, terms=[*levels, *request.nets])
    if (scores := request.scores) is not None:
        mean = _of_ratios(fit, question, np.nan_to_num([scores]), ~np.isnan(scores), is_score=True)
        name = f"{question.name}: {MEAN_SCORE.lower()}"
        if name in fit.record.outcomes:
            raise OptionError(
                f"{setting('scales')} would add {name!r}, which is an outcome already."
            )
        yield replace(mean, name=name, terms=[], proportion=False)


def _of_ratios(
    fit: _Source, question: _Outcome, numerators: Floats, base: Mask, *, is_score: bool
) -> _Outcome:
    ratios = {
        name: Ratios(numerators, base, copies, is_score) for name, copies in question.tables.items()
    }
    sizes = question.bases if base.all() else _bases_among(fit, question, ratios["dr2"])
    effective = np.where(sizes[1] > 0, sizes[1], np.nan)
    return replace(
        question,
        bases=sizes,
        spreads=ratios["dr2"].score_variances if is_score else question.spreads,
        tables={
            name: own.tables(
                fit.covariances(name, [question.source]), effective, fit.record.rule.level
            )
            for name, own in ratios.items()
        },
        gradients={
            name: sparse.block_diag(list(own.gradients), format="csr") @ question.gradients[name]
            for name, own in ratios.items()
        },
    )


def _bases_among(fit: _Source, question: _Outcome, ratios: Ratios) -> Floats:
    """The three bases of those who gave one of some levels."""
    by_level = fit.result._questionnaire.level_sums.get(question.name)
    if by_level is None:
        raise StorageError(
            f"This stored result does not say how many gave each level of {question.name!r}, so "
            f"{setting('leave_out')} has no base, nor has a scale that skips a level. Run the "
            "analysis again."
        )
    count, weights, squares = np.array(by_level)[:, ratios.base].sum(axis=1).T
    effective = weights**2 / np.where(squares > 0, squares, np.nan)
    return np.array([count, effective, question.bases[2] * ratios.base_share()])
