"""The tables of a result for small areas. `joint.py` gives the variance of every combination."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._base.errors import OptionError
from pysurvdml._base.labels import as_text, locate, sort_key
from pysurvdml._base.notes import listing
from pysurvdml._base.wording import option
from pysurvdml._postestimation.contrasts import entry_pairs, with_p_value
from pysurvdml._postestimation.withholding import LEAST_ROWS
from pysurvdml._preparation.domains import WHOLE
from pysurvdml._small_areas.analysis import fits_badly
from pysurvdml._small_areas.record import DIRECT, SMALL_AREA, AreaRecord

DRAWS = 4000
_MOST_PAIRED_AREAS = 200


def estimates(record: AreaRecord, *names: str) -> pd.DataFrame:
    return record.by_area.frame({name: name for name in names}, means=True)


def diagnostics(record: AreaRecord) -> pd.DataFrame:
    """A row for each outcome, area and term."""
    modelled, direct = estimates(record, SMALL_AREA), estimates(record, DIRECT)
    keys = [key for key in ("outcome", "domain", "term") if key in modelled]
    return modelled[keys].assign(
        **{name: record.stacked(name) for name in ("population", "respondents")},
        effective_respondents=record.stacked("effective_respondents"),
        direct=direct["estimate"],
        direct_std_error=direct["std_error"],
        **{name: record.stacked(name) for name in ("synthetic", "predicted", "estimate")},
        std_error=modelled["std_error"],
        **{name: record.stacked(name) for name in ("borrowed", "residual")},
        fits_badly=np.concatenate([fits_badly(one).ravel() for one in record.outcomes]),
    )


def wide_table(record: AreaRecord) -> pd.DataFrame:
    """One row for each area, under the user's own codes."""
    rows, national = estimates(record, SMALL_AREA), record.national._record
    columns: list[tuple[str, Any]] = [(record.area, record.codes)]
    for index, (name, found) in enumerate(zip(national.outcomes, record.outcomes, strict=True)):
        own = rows[rows["outcome"] == name]
        is_shown = (found.respondents >= LEAST_ROWS)[:, None]
        parts = {
            "": found.estimate,
            "_low": own["conf_low"].to_numpy().reshape(found.estimate.shape),
            "_high": own["conf_high"].to_numpy().reshape(found.estimate.shape),
            "_direct": np.where(is_shown, found.direct, np.nan),
            "_borrowed": found.borrowed,
        }
        columns.append((f"{name}_respondents", found.respondents.round().astype(int)))
        for level, term in enumerate(national.terms[index] or [""]):
            stem = f"{name}_{term}" if term else name
            columns += [(stem + suffix, values[:, level]) for suffix, values in parts.items()]
    # Levels such as "a" and "a_low" give two columns one name, and a dict would lose one of them.
    return pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1)


def contrasts(record: AreaRecord, first: Any, second: Any, *, ratio: bool) -> pd.DataFrame:
    layout = record.by_area
    if first is None and second is None and len(record.codes) > _MOST_PAIRED_AREAS:
        raise OptionError(f"{len(record.codes):,} areas have too many pairs. Name two to compare.")
    pairs = np.array(entry_pairs(layout, first, second), dtype=np.intp).reshape(-1, 2)
    outcomes = layout.entries.positions[0][pairs]
    if not len(pairs) or (outcomes[:, 0] != outcomes[:, 1]).any():
        raise OptionError(
            "Each outcome has its own model between the areas, so only areas and levels of one "
            "outcome can be compared. Make a difference of two numbers an outcome: I(a - b)."
        )
    one, other = record.stacked("estimate")[pairs.T]
    value, slopes = one - other, np.tile([1.0, -1.0], (len(pairs), 1))
    of_difference = std_error = _pair_std_errors(record, pairs, slopes)
    margin = ndtri((1 + record.level) / 2)
    if ratio:
        other = np.where(other == 0, np.nan, other)
        value, slopes = one / other, np.column_stack([1 / other, -one / other**2])
        std_error = _pair_std_errors(record, pairs, slopes)
    names = [
        [a if a == b else f"{a} {'/' if ratio else '-'} {b}" for a, b in zip(*labels, strict=True)]
        for labels in ([layout.labels[entry] for entry in pair] for pair in pairs)
    ]
    ends = value - margin * std_error, value + margin * std_error
    rows = _tidy(record, names, value, std_error, ends)
    # A ratio is 1 just when the difference is 0, and the difference is nearer to normal.
    tested = with_p_value(rows.assign(estimate=one - other, std_error=of_difference), null=0.0)
    return rows.assign(p_value=tested["p_value"])


def _pair_std_errors(record: AreaRecord, pairs: Ints, slopes: Floats) -> Floats:
    entries, variances = record.by_area.entries, np.empty(len(pairs))
    for index, found in enumerate(record.outcomes):
        chosen = entries.positions[0][pairs[:, 0]] == index
        if count := int(chosen.sum()):
            places = (
                np.arange(count).repeat(2),
                (pairs[chosen] - entries.of(index, 0).start).ravel(),
            )
            rows = sparse.csr_array((slopes[chosen].ravel(), places), (count, found.estimate.size))
            variances[chosen] = found.errors.variances(rows)
    return np.sqrt(variances)


def aggregates(record: AreaRecord, groups: Any) -> pd.DataFrame:
    """The population-weighted mean of each group's areas."""
    members, national, tables = _members(record, groups), record.national._record, []
    rows = np.repeat(np.arange(len(members)), list(map(len, members.values())))
    areas = np.concatenate(list(members.values()))
    for index, found in enumerate(record.outcomes):
        sizes = np.bincount(rows, found.population[areas])
        shape = len(members), len(record.codes)
        shares = sparse.csr_array((found.population[areas] / sizes[rows], (rows, areas)), shape)
        estimate, terms = shares @ found.estimate, national.terms[index] or [""]
        variances = found.errors.variances(sparse.kron(shares, np.eye(len(terms)), format="csr"))
        std_error = np.sqrt(variances).reshape(estimate.shape)
        names = [[national.outcomes[index], group, term] for group in members for term in terms]
        ends = record.interval(index, estimate, std_error)
        table = _tidy(record, names, estimate, std_error, ends)
        tables.append(table.assign(population=sizes.repeat(len(terms))))
    return pd.concat(tables, ignore_index=True)


def _members(record: AreaRecord, groups: Any) -> dict[str, Ints]:
    name = option("groups", of="aggregate")
    if groups is None:
        return {WHOLE: np.arange(len(record.codes))}
    if isinstance(groups, str):
        if groups not in record.groupings:
            raise OptionError(
                f"{groups!r} is no column of the area predictors that groups the areas. Those are "
                f"[{listing(record.groupings, 12)}]. Or give {name} a dict of lists of areas."
            )
        values = np.array(record.groupings[groups], dtype=object)
        labels = sorted({str(value) for value in values if value is not None}, key=sort_key)
        return {label: np.flatnonzero(values == label) for label in labels}
    if not isinstance(groups, Mapping):
        groups = {"sum": groups}
    members = {}
    for group, codes in groups.items():
        several = isinstance(codes, Iterable) and not isinstance(codes, str)
        labels = list(map(as_text, codes if several else [codes]))
        found = locate(labels, record.labels)
        if unknown := [label for label, place in zip(labels, found, strict=True) if place < 0]:
            raise OptionError(f"In {name}, {listing(unknown)} is no area of this result.")
        members[as_text(group)] = np.unique(found)
    if not members or not all(map(len, members.values())):
        raise OptionError(f"{name} needs at least one area in each group.")
    return members


def _tidy(
    record: AreaRecord, names: list[list[str]], estimate: Floats, std_error: Floats,
    ends: tuple[Floats, Floats],
) -> pd.DataFrame:  # fmt: skip
    outcome, domain, term = map(list, zip(*names, strict=True))
    numbers = {
        "estimate": estimate,
        "std_error": std_error,
        "conf_low": ends[0],
        "conf_high": ends[1],
    }
    columns: dict[str, Any] = {"outcome": outcome, "domain": domain, "estimator": SMALL_AREA}
    columns |= {key: values.ravel() for key, values in numbers.items()} | {"df": np.inf}
    return pd.DataFrame(columns | ({"term": term} if record.by_area.has_terms else {}))


def leads_and_seats(record: AreaRecord) -> tuple[pd.DataFrame, pd.DataFrame]:
    """From draws of the joint errors: who leads in each area, and in how many areas."""
    national, leads, seats = record.national._record, [], []
    if not any(national.proportion):
        raise OptionError("Only an answer can lead, and this result has means but no shares.")
    tails = (1 - record.level) / 2, (1 + record.level) / 2
    for index in np.flatnonzero(national.proportion).tolist():
        found, terms = record.outcomes[index], national.terms[index] or [""]
        rng = np.random.default_rng([national.settings["seed"], index])
        chances, counts = np.zeros(found.estimate.shape), []
        for errors in found.errors.draws(DRAWS, rng):
            ahead = _is_ahead(found.estimate + errors)
            chances += ahead.sum(axis=0)
            counts.append(ahead.sum(axis=1))
        name = national.outcomes[index]
        places = {"domain": np.repeat(record.labels, len(terms)), "term": terms * len(record.codes)}
        numbers = {"estimate": found.estimate.ravel(), "probability": chances.ravel() / DRAWS}
        leads.append(pd.DataFrame({"outcome": name} | places | numbers))
        low, high = np.quantile(np.concatenate(counts), tails, axis=0, method="inverted_cdf")
        totals = {
            "leading": _is_ahead(found.estimate).sum(axis=0),
            "expected": chances.sum(axis=0) / DRAWS,
            "conf_low": low,
            "conf_high": high,
        }
        seats.append(pd.DataFrame({"outcome": name, "term": terms} | totals))
    return pd.concat(leads, ignore_index=True), pd.concat(seats, ignore_index=True)


def _is_ahead(shares: Floats) -> Any:
    """Along the last axis. A single share is ahead if it is over a half."""
    if shares.shape[-1] == 1:
        return shares > 0.5
    return np.arange(shares.shape[-1]) == shares.argmax(axis=-1)[..., None]
