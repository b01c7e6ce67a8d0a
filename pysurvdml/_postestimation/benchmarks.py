"""The bias that the covariates leave, as questions in both samples show it."""

from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.errors import OptionError
from pysurvdml._base.estimator_names import DR2_MINUS_HAJEK
from pysurvdml._base.notes import Remarks, counted, listing
from pysurvdml._estimators.inference import limits, satterthwaite
from pysurvdml._postestimation.record import Record
from pysurvdml._postestimation.withholding import LEAST_ROWS, withheld

FEWEST_BENCHMARKS = 3
# A few questions carry most of the bias, and the benchmarks often miss them. This was chosen with
# studies/leftover_bias.py.
_ALLOWANCE = 2
ASSUMPTION = (
    "The widened intervals assume that each outcome is about as biased, in standard deviations, "
    "as the benchmarks are. They count differences of wording or mode as bias too."
)
COLUMNS = [
    "benchmark", "term", "covariate", "unadjusted", "adjusted", "reference", "error_before",
    "error_after", "std_error", "std_deviation",
]  # fmt: skip


def benchmark_rows(record: Record, left_out: bool, remarks: Remarks) -> Iterator[dict[str, Any]]:
    """From an analysis of the benchmarks themselves, in one domain."""
    names = {"naive": "naive", "dr2": "dr2", "hajek": "hajek", "gap": DR2_MINUS_HAJEK}
    rows = dict(iter(record.frame(names, means=False).groupby("estimator")))
    naive, dr2, hajek, gap = (rows[name].to_dict("records") for name in names)
    assert record.facts.spreads is not None
    too_few = list(compress(record.outcomes, withheld(record, "hajek")[:, 0]))
    if too_few:
        remarks.warn(
            f"Fewer than {LEAST_ROWS} people in a sample answered {listing(too_few)}, which is "
            "therefore left out of the benchmarks."
        )
    for entry, (name, _, term) in enumerate(record.labels):
        if name in too_few:
            continue
        index, reference = record.outcomes.index(name), hajek[entry]["estimate"]
        share = np.clip((reference + dr2[entry]["estimate"]) / 2, 0, 1)
        spread = share * (1 - share) if term else record.facts.spreads[index][0]
        numbers = [naive[entry]["estimate"], dr2[entry]["estimate"], reference]
        errors = [numbers[0] - reference, gap[entry]["estimate"], gap[entry]["std_error"]]
        values = [name, term, left_out, *numbers, *errors, np.sqrt(spread or 0)]
        yield dict(zip(COLUMNS, values, strict=True))


def benchmark_table(record: Record) -> pd.DataFrame:
    if not record.benchmarks:
        raise OptionError(
            "This fit has no benchmarks. Name questions that both samples have in benchmarks=, or "
            "leave out each covariate in turn with benchmarks='covariates'."
        )
    return pd.DataFrame(record.benchmarks, columns=COLUMNS).astype(
        dict.fromkeys(COLUMNS[3:], float)
    )


def leftover_bias(table: pd.DataFrame) -> pd.Series:
    """Each question's squared error beyond sampling error, as a share of its variance.

    A question's levels are summed before they are divided, lest the rare ones dominate.
    """
    excess = table["error_after"] ** 2 - table["std_error"] ** 2
    sums = pd.DataFrame({"excess": excess, "variance": table["std_deviation"] ** 2})
    sums = sums.dropna().groupby(table["benchmark"], sort=False).sum()
    return (sums["excess"] / sums["variance"])[sums["variance"] > 0]


def widened_table(record: Record) -> pd.DataFrame:
    """What `Result.widened` returns."""
    questions = leftover_bias(benchmark_table(record))
    if record.estimand != "mean":
        raise OptionError(
            f"Benchmarks show the bias of means and shares, so widened() cannot serve a "
            f"{record.estimand}. benchmarks() shows their errors."
        )
    if len(questions) < FEWEST_BENCHMARKS:
        raise OptionError(
            f"{counted(len(questions), 'benchmark')} cannot show how large errors run. widened() "
            f"needs at least {FEWEST_BENCHMARKS}, and is steadier with ten."
        )
    rows = record.frame({"dr2": "dr2"}, means=True)
    outcome, domain, _ = record.entries.positions
    estimate, sampling = rows["estimate"].to_numpy(), rows["std_error"].to_numpy() ** 2
    share, is_share = np.clip(estimate, 0, 1), np.array(list(map(bool, record.terms)))[outcome]
    spread = np.array(record.facts.spreads, dtype=float)[outcome, domain]
    relative = _ALLOWANCE * max(float(questions.mean()), 0)
    bias = relative * np.where(is_share, share * (1 - share), spread)
    df = satterthwaite(sampling, bias, rows["df"].to_numpy(), len(questions))
    df = np.where(bias > 0, df, rows["df"])
    error, proportion = np.sqrt(sampling + bias), record.proportions
    ends = limits(
        estimate, error, df, record.rule.level, logistic=proportion & (not record.rule.normal)
    )
    low, high = (np.where(proportion, np.clip(end, 0, 1), end) for end in ends)
    widened = rows.assign(
        std_error=error,
        conf_low=np.minimum(low, rows["conf_low"]),
        conf_high=np.maximum(high, rows["conf_high"]),
        df=df,
    )
    widened.attrs["assumption"] = ASSUMPTION
    return widened
