"""Differences and ratios between a result's outcomes, domains and terms.

For estimates a and b, Var(a - b) = Var(a) + Var(b) - 2 Cov(a, b). A ratio R = a / b has the
variance of (a - R b) / b, by the delta method. Two domains' degrees of freedom combine by Welch's
rule, up to those of the whole sample. `thin_contrasts.py` has the allowance for few events.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.errors import OptionError
from pysurvdml._base.labels import as_text
from pysurvdml._base.notes import listing
from pysurvdml._base.wording import option
from pysurvdml._estimators.covariances import Covariances
from pysurvdml._estimators.inference import Table, infer, p_values, satterthwaite
from pysurvdml._postestimation.record import TIDY_COLUMNS, Record
from pysurvdml._postestimation.thin_contrasts import Numbers, ThinProportions

_OUTCOME, _DOMAIN, _TERM = range(3)
# The parts of an entry's label that a name can stand for, in the order in which they are tried.
_READINGS = [
    (_DOMAIN,), (_OUTCOME,), (_TERM,), (_OUTCOME, _DOMAIN), (_OUTCOME, _TERM), (_DOMAIN, _TERM),
    (_OUTCOME, _DOMAIN, _TERM),
]  # fmt: skip


def contrasts(
    record: Record,
    estimator: str,
    covariances: Callable[[Ints], Covariances],
    first: Any,
    second: Any,
    *,
    ratio: bool,
) -> pd.DataFrame:
    """What `Result.contrast` returns."""
    pairs = np.array(entry_pairs(record, first, second), dtype=np.intp).reshape(-1, 2)
    if not len(pairs):
        raise OptionError(f"{first!r} and {second!r} have no outcome, domain and term in common.")
    shared = np.empty((3, len(pairs)))  # Each pair's covariance, in its three parts.
    outcomes = record.entries.positions[_OUTCOME][pairs]
    for both in np.unique(outcomes, axis=0):  # A few entries at a time, however large the fit.
        chosen = (outcomes == both).all(axis=1)
        block = covariances(np.unique(pairs[chosen]))
        one, other = np.searchsorted(block.entries, pairs[chosen]).T
        shared[:, chosen] = [part[one, other] for part in block.parts]

    def usual(as_ratio: bool) -> Numbers:
        numbers = infer(contrast_tables(record, estimator, pairs, shared, as_ratio), record.rule)
        from_null = numbers["estimate"] - (1 if as_ratio else 0)
        return numbers | {"p_value": p_values(from_null, numbers["std_error"], numbers["df"])}

    thin = ThinProportions(record, estimator, pairs)
    numbers = thin.ratios(usual(True), usual(False)) if ratio else thin.differences(usual(False))
    names = [
        [a if a == b else f"{a} {'/' if ratio else '-'} {b}" for a, b in zip(*labels, strict=True)]
        for labels in ([record.labels[entry] for entry in pair] for pair in pairs)
    ]
    outcome, domain, term = map(list, zip(*names, strict=True))
    columns: dict[str, Any] = {"outcome": outcome, "domain": domain, "estimator": estimator}
    columns |= {key: numbers[key] for key in TIDY_COLUMNS[3:]}
    rows = pd.DataFrame(columns | ({"term": term} if record.has_terms else {}))
    return rows.assign(p_value=numbers["p_value"])


def contrast_tables(
    record: Record, estimator: str, pairs: Ints, shared: Floats, ratio: bool
) -> list[Table]:
    """The differences, or the ratios linearised at the pooled estimates."""
    copies = record.tables[estimator]
    pooled = Table.mean_of(copies)
    ends = pooled.estimate[pairs.T]
    value, slopes = ends[0] - ends[1], np.array([[1.0], [-1.0]])
    if ratio:
        divisor = np.where(ends[1] == 0, np.nan, ends[1])
        value = ends[0] / divisor
        slopes = np.array([np.ones(len(value)), -value]) / divisor
    own = [
        slopes**2 * part[pairs.T] for part in (pooled.reference, pooled.nonprob, pooled.splitting)
    ]
    parts = [
        np.maximum(each.sum(axis=0) + 2 * slopes[0] * slopes[1] * covariance, 0)
        for each, covariance in zip(own, shared, strict=True)
    ]
    apart = np.not_equal(*record.entries.positions[_DOMAIN][pairs.T])

    def degrees(each: Floats, df: Floats, most: Floats | float) -> Floats:
        """Welch's for two domains. One domain's estimates share their degrees of freedom."""
        welch = np.minimum(satterthwaite(each[0], each[1], df[pairs[:, 0]], df[pairs[:, 1]]), most)
        return np.where(apart, welch, df[pairs].min(axis=1))

    df_reference = degrees(own[0], pooled.df_reference, record.design_df)
    if record.facts.domains_within is not None:
        # One domain in two samples rests on the same rows of their shared reference.
        domains = record.entries.positions[_DOMAIN][pairs.T]
        same_rows = np.equal(*record.references[domains])
        same_rows &= np.equal(*np.array(record.facts.domains_within, dtype=object)[domains])
        df_reference = np.where(same_rows, pooled.df_reference[pairs].min(axis=1), df_reference)
    df_reference[np.isinf(pooled.df_reference[pairs]).all(axis=1)] = np.inf
    # A domain without the largest weights can have more than the whole panel.
    most = np.maximum(record.facts.panel_df or np.inf, pooled.df_nonprob[pairs].max(axis=1))
    df_nonprob = degrees(own[1], pooled.df_nonprob, most)
    return [
        Table.with_usual_limits(
            value + (slopes * (table.estimate[pairs.T] - ends)).sum(axis=0),
            *(parts[0], parts[1], parts[2], df_reference, df_nonprob),
        )
        for table in copies
    ]


def with_p_value(rows: pd.DataFrame, null: float) -> pd.DataFrame:
    """Tidy rows, with the two-sided test that each estimate is `null`."""
    estimate, std_error, df = (rows[key].to_numpy() for key in ("estimate", "std_error", "df"))
    return rows.assign(p_value=p_values(estimate - null, std_error, df))


def as_names(wanted: Any) -> tuple[str, ...]:
    """A value, or a tuple of them, as a result spells its outcomes and levels."""
    return tuple(
        str(name) if isinstance(name, bool) else as_text(name)
        for name in (wanted if isinstance(wanted, tuple) else [wanted])
    )


def entry_pairs(record: Record, first: Any, second: Any) -> list[tuple[int, int]]:
    labels = record.labels
    if len(labels) == 1:
        raise OptionError(
            f"A contrast needs several outcomes, or several domains from {option('by')}."
        )
    if first is None and second is None:
        varied = _DOMAIN if len(record.domains) > 1 else _TERM if record.has_terms else _OUTCOME
        alike = _by_the_rest(labels, range(len(labels)), (varied,))
        return sorted(pair for entries in alike.values() for pair in combinations(entries, 2))
    readings = [_readings(record, wanted) for wanted in (first, second)]
    parts = next((one for one in readings[0] if one in readings[1]), None)
    if parts is None:
        raise OptionError(
            "Contrast two domains, two outcomes, two terms, or two tuples of these, such as "
            "(outcome, domain) pairs."
        )
    ones, others = (_by_the_rest(labels, reading[parts], parts) for reading in readings)
    return [(ones[rest][0], others[rest][0]) for rest in ones if rest in others]


def _by_the_rest(
    labels: list[tuple[str, str, str]], entries: Sequence[int], parts: tuple[int, ...]
) -> dict[tuple[str, ...], list[int]]:
    """The entries, by the other parts of their labels."""
    found = defaultdict(list)
    for entry in entries:
        found[tuple(n for part, n in enumerate(labels[entry]) if part not in parts)].append(entry)
    return found


def _readings(record: Record, wanted: Any) -> dict[tuple[int, ...], list[int]]:
    """Each kind of name that `wanted` can be, with the entries that it then picks."""
    key, found = as_names(wanted), {}
    for parts in _READINGS:
        named = (tuple(label[part] for part in parts) for label in record.labels)
        if entries := [entry for entry, name in enumerate(named) if name == key]:
            found[parts] = entries
    if not found:
        terms = dict.fromkeys(term for terms in record.terms for term in terms)
        nor_term = f" nor a term ({listing(terms, 12)})" if terms else ""
        raise OptionError(
            f"{wanted!r} is neither a domain ({listing(record.domains, 12)}) nor an outcome "
            f"({listing(record.outcomes, 12)}){nor_term} of this fit."
        )
    return found
