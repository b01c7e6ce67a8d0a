"""The respondents behind each estimate, and which estimates rest on too few to be shown."""

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._postestimation.record import Record

LEAST_ROWS = 5  # A mean of fewer respondents says too much about each of them.
_OF_REFERENCE = ("hajek", "ht")
_WITH_REFERENCE = (*_OF_REFERENCE, "combined", "dr2 - hajek")


def bases(record: Record, estimator: str = "dr2") -> tuple[Floats, Floats]:
    """By outcome and domain: the answers, and their effective number. NaN where unknown."""
    facts = record.facts
    if estimator in _OF_REFERENCE:
        found = facts.reference_bases, facts.reference_effective_bases
    else:
        # Version 1 had no routed questions, so everyone in a domain answered.
        counts = facts.bases or [[in_b for _, in_b in facts.domain_rows]]
        # The uncorrected estimate weighs all rows alike, unless they have base weights.
        unweighted = None if record.settings.get("data_weights") else counts
        found = counts, unweighted if estimator == "naive" else facts.effective_bases  # type: ignore[assignment]
    shape = len(record.outcomes), len(record.domains)
    count, effective = (np.broadcast_to(np.array(one, dtype=float), shape) for one in found)
    return count, effective


def withheld_domains(record: Record) -> Mask:
    """The domains with too few respondents in either sample."""
    least = np.min(record.facts.domain_rows, axis=1)
    return (least > 0) & (least < LEAST_ROWS)


def withheld(record: Record, estimator: str = "dr2") -> Mask:
    """By outcome and domain: whether too few are in the domain, or answered there."""
    estimated = np.zeros((len(record.outcomes), len(record.domains)), dtype=bool)
    outcome, domain, _ = record.entries.positions
    np.logical_or.at(estimated, (outcome, domain), ~np.isnan(record.tables["dr2"][0].estimate))
    answers = bases(record)[0]  # A mean over imputed copies, which can round to 0.
    few = withheld_domains(record) | ((answers < LEAST_ROWS) & (estimated | (answers > 0)))
    if estimator in _WITH_REFERENCE:
        answers = bases(record, "hajek")[0]
        few |= (answers > 0) & (answers < LEAST_ROWS)
    return few


def withheld_rows(record: Record, table: pd.DataFrame) -> Mask:
    """Which rows of a table with the columns `outcome` and `domain` may not be shown."""
    place = (
        pd.Index(record.outcomes).get_indexer_for(table["outcome"]),
        pd.Index(record.domains).get_indexer_for(table["domain"]),
    )
    few = np.where(place[0] < 0, withheld_domains(record)[place[1]], withheld(record)[place])
    if "estimator" in table:
        few |= table["estimator"].isin(_WITH_REFERENCE).to_numpy() & withheld(record, "ht")[place]
    return few
