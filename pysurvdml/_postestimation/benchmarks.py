"""The bias that the covariates leave, as the questions in both samples show it.

Each level of benchmark k has an error d = dr2 - hajek, whose standard error is s, and answers whose
variance is v. With sums over its levels, the benchmark's relative squared bias is

    b_k = (sum d^2 - sum s^2) / sum v,

and tau^2 is the mean of the b_k, or 0 if that is negative. A widened interval adds 2 tau^2 Var(y)
to the variance of an outcome's estimate, with a degree of freedom for each benchmark. The method
is this package's own, and not the paper's.

v is the variance in an equal mixture of the weighted panel and the reference:

    v = (v_panel + v_reference) / 2 + d^2 / 4.

For a share that is m (1 - m), where m lies midway between the two estimates. So v does not depend
on how the answers are coded, and does not vanish when one sample gives a single answer.
"""

from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats
from pysurvdml._base.errors import OptionError
from pysurvdml._base.estimator_names import DR2_MINUS_HAJEK
from pysurvdml._base.linear import effective_size
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import Remarks, counted, listing
from pysurvdml._base.wording import method, option
from pysurvdml._estimators.domain_fit import domain_fits
from pysurvdml._estimators.inference import limits, p_values, satterthwaite
from pysurvdml._postestimation.fits import SAMPLE_COLUMN, Fits
from pysurvdml._postestimation.record import Record
from pysurvdml._postestimation.withholding import LEAST_ROWS, bases, withheld

FEWEST_BENCHMARKS = 3
# A few questions carry most of the bias, and the benchmarks often miss them. This factor was chosen
# with studies/leftover_bias.py.
_ALLOWANCE = 2
_ROUNDING = 1e-9  # Differences that are relatively smaller come from floating-point arithmetic.
_IMPRECISE = 4  # Times the median benchmark's sampling variance.
# The levels of the tests that one benchmark is biased, and that it is unlike the others.
_BIASED, _UNLIKE = 0.01, 0.05
_LARGE_BIAS = 0.25  # In standard deviations of the answers.
ASSUMPTION = (
    "The widened intervals assume that each outcome is about as biased, in standard deviations, "
    "as the benchmarks are. They count differences of wording or mode as bias too."
)
COLUMNS = [
    "benchmark", "term", "covariate", "unadjusted", "adjusted", "reference", "error_before",
    "error_after", "std_error", "std_deviation",
]  # fmt: skip


def benchmark_rows(
    record: Record, left_out: bool, remarks: Remarks, fits: Fits
) -> Iterator[dict[str, Any]]:
    """The rows of `Result.benchmarks`, from an analysis whose outcomes are the benchmarks."""
    names = {"naive": "naive", "dr2": "dr2", "hajek": "hajek", "error": DR2_MINUS_HAJEK}
    rows = dict(iter(record.frame(names, means=False).groupby("estimator")))
    naive, dr2, hajek, error = (rows[name].to_dict("records") for name in names)
    in_panel = np.array(record.facts.spreads, dtype=float)[:, 0]
    in_reference = _reference_variances(fits)
    too_few = list(compress(record.outcomes, withheld(record, "hajek")[:, 0]))
    if too_few:
        remarks.warn(
            f"Fewer than {LEAST_ROWS} people in a sample answered {listing(too_few)}, which is "
            "therefore left out of the benchmarks.",
            topic=Topic.BIAS,
        )
    for entry, (name, _, term) in enumerate(record.labels):
        if name in too_few:
            continue
        index = record.outcomes.index(name)
        unadjusted, adjusted, reference = (one[entry]["estimate"] for one in (naive, dr2, hajek))
        if record.proportion[index]:
            share = np.clip((adjusted + reference) / 2, 0, 1)
            variance = share * (1 - share) if _ROUNDING < share < 1 - _ROUNDING else 0.0
        else:
            variance = (in_panel[index] + in_reference[index]) / 2 + (adjusted - reference) ** 2 / 4
        errors = [unadjusted - reference, error[entry]["estimate"], error[entry]["std_error"]]
        values = [name, term, left_out, unadjusted, adjusted, reference, *errors, np.sqrt(variance)]
        yield dict(zip(COLUMNS, values, strict=True))


def _reference_variances(fits: Fits) -> Floats:
    """The weighted variance of each outcome's answers in the reference, as a mean over the runs."""
    variances = np.zeros(len(fits.samples.outcomes))
    for run in fits.runs:
        for domain in domain_fits(run, fits.method):
            if not domain.outcome.levels and (answered := domain.reference_answers) is not None:
                y, weights = domain.reference_y[0, answered], domain.rows.weights[answered]
                squares = (y - np.average(y, weights=weights)) ** 2
                variances[domain.outcome_index] += np.average(squares, weights=weights)
    return variances / len(fits.runs)


def benchmark_table(record: Record) -> pd.DataFrame:
    """What `Result.benchmarks` returns."""
    if not record.benchmarks:
        raise OptionError(
            "This fit has no benchmarks. Name questions that both samples have in "
            f"{option('benchmarks')}, or leave out each covariate in turn with "
            f"{option('benchmarks', 'covariates')}."
        )
    columns = [*COLUMNS, SAMPLE_COLUMN] if record.facts.samples else COLUMNS
    table = pd.DataFrame(record.benchmarks, columns=columns)
    table = table.astype(dict.fromkeys(COLUMNS[3:], float))
    # Version 0.2.0 stored the panel's own standard deviation, which can be zero. That of the
    # mixture is at least half of the error.
    std_deviation = np.maximum(table["std_deviation"], table["error_after"].abs() / 2)
    size = np.where(table["term"] == "", table["reference"].abs(), 1)
    is_constant = std_deviation <= _ROUNDING * np.where(size > 0, size, 1)
    return table.assign(std_deviation=np.where(is_constant, 0.0, std_deviation))


def leftover_bias(table: pd.DataFrame) -> pd.DataFrame:
    """Each benchmark's `squared_bias` and `sampling_variance`, relative to its answers' variance.

    A question's levels are summed before they are divided, so that rare ones do not dominate. A
    question with one answer throughout both samples shows nothing, and has no row.
    """
    squares = table[["error_after", "std_error", "std_deviation"]].dropna() ** 2
    sums = squares.groupby(table["benchmark"], sort=False).sum()
    sums = sums[sums["std_deviation"] > 0]
    return pd.DataFrame(
        {
            "squared_bias": (sums["error_after"] - sums["std_error"]) / sums["std_deviation"],
            "sampling_variance": sums["std_error"] / sums["std_deviation"],
        }
    )


def _weights(benchmarks: pd.DataFrame) -> Floats:
    """Each benchmark's weight in tau^2: 1, unless it is far less precise than the others.

    The variance of b_k is about 2 (tau^2 + s^2 / v)^2. A question that few people answered would
    otherwise set the width, or cancel it, by chance. So beyond a limit, the weight is inversely
    proportional to that variance, with tau^2 taken from the benchmarks within the limit.
    """
    sampling = benchmarks["sampling_variance"].to_numpy()
    limit = _IMPRECISE * np.quantile(sampling, 0.5, method="lower")
    imprecise = sampling > limit
    first_estimate = max(benchmarks["squared_bias"].to_numpy()[~imprecise].mean(), 0)
    weights = np.ones(len(benchmarks))
    weights[imprecise] = ((first_estimate + limit) / (first_estimate + sampling[imprecise])) ** 2
    return weights


def _pooled(benchmarks: pd.DataFrame) -> tuple[float, float]:
    """tau^2, and its degrees of freedom."""
    weights = _weights(benchmarks)
    mean = float(np.average(benchmarks["squared_bias"], weights=weights))
    return max(mean, 0.0), effective_size(weights)


def widened_table(record: Record) -> pd.DataFrame:
    """What `Result.widened` returns."""
    benchmarks = leftover_bias(benchmark_table(record))
    if record.estimand != "mean":
        raise OptionError(
            f"Benchmarks show the bias of means and shares, so {method('widened')} cannot serve a "
            f"{record.estimand}. {method('benchmarks')} shows their errors."
        )
    if len(benchmarks) < FEWEST_BENCHMARKS:
        raise OptionError(
            f"{counted(len(benchmarks), 'benchmark')} cannot show how large errors run. "
            f"{method('widened')} needs at least {FEWEST_BENCHMARKS} whose answers vary, and is "
            "steadier with ten."
        )
    widened = _by_sample(record) if record.facts.samples else _widened(record, benchmarks)
    widened.attrs["assumption"] = ASSUMPTION
    return widened


def _by_sample(record: Record) -> pd.DataFrame:
    """Each sample is widened by its own benchmarks. One that has too few gets no interval."""
    table, rows = benchmark_table(record), record.frame({"dr2": "dr2"}, means=True)
    sample_of_row = np.array(record.facts.domain_samples)[record.entries.positions[1]]
    numbers = ["std_error", "conf_low", "conf_high", "df"]
    rows[numbers] = np.nan
    for name, own in table.groupby(SAMPLE_COLUMN):
        if len(benchmarks := leftover_bias(own)) >= FEWEST_BENCHMARKS:
            chosen = sample_of_row == name
            rows.loc[chosen, numbers] = _widened(record, benchmarks).loc[chosen, numbers]
    return rows


def _widened(record: Record, benchmarks: pd.DataFrame) -> pd.DataFrame:
    rows = record.frame({"dr2": "dr2"}, means=True)
    tau_squared, bias_df = _pooled(benchmarks)
    if tau_squared == 0:
        return rows
    estimate, usual_df = rows["estimate"].to_numpy(), rows["df"].to_numpy()
    answers, sampling = _variances(record, estimate, rows["std_error"].to_numpy() ** 2)
    bias = _ALLOWANCE * tau_squared * answers
    df = np.where(bias > 0, satterthwaite(sampling, bias, usual_df, bias_df), usual_df)
    std_error, proportion = np.sqrt(sampling + bias), record.proportions
    ends = limits(
        estimate, std_error, df, record.rule.level, logistic=proportion & (not record.rule.normal)
    )
    low, high = (np.where(proportion, np.clip(end, 0, 1), end) for end in ends)
    return rows.assign(
        std_error=std_error,
        conf_low=np.minimum(low, rows["conf_low"]),
        conf_high=np.maximum(high, rows["conf_high"]),
        df=df,
    )


def _variances(record: Record, estimate: Floats, sampling: Floats) -> tuple[Floats, Floats]:
    """For each estimate, Var(y) and the sampling variance.

    Where a whole domain gave one answer, as with no events, both would be zero, and nothing would
    be widened. So they are at least what one different answer would make them. For a proportion
    that is an event; for a number, an answer that differs by a typical domain's standard deviation.
    """
    outcome, domain, _ = record.entries.positions
    by_domain = np.array(record.facts.spreads, dtype=float)
    has_levels = np.array([bool(terms) for terms in record.terms])[outcome]
    share = np.clip(estimate, 0, 1)
    answers = np.where(has_levels, share * (1 - share), by_domain[outcome, domain])
    counts, effective = bases(record)
    within = np.nansum(counts * by_domain, axis=1) / np.maximum(counts.sum(axis=1), 1)
    size = np.maximum(effective[outcome, domain], 2)
    least = np.where(record.proportions, 1, within[outcome]) * (1 - 1 / size) / size
    too_small = answers < least
    return (
        np.where(too_small, least, answers),
        np.where(too_small, np.maximum(sampling, least / size), sampling),
    )


def check_benchmarks(record: Record, remarks: Remarks) -> None:
    """Warn of a benchmark that alone sets most of the width, and note any that show nothing."""
    if not record.benchmarks or record.estimand != "mean":
        return
    table = benchmark_table(record)
    benchmarks = leftover_bias(table)
    for name in table["benchmark"].unique():
        if name not in benchmarks.index:
            remarks.note_about(
                repr(name),
                "The benchmark {} has one answer throughout, or no estimate, so it shows nothing "
                "about bias.",
                "The benchmarks {} each have one answer throughout, or no estimate, so they show "
                "nothing about bias.",
                topic=Topic.BIAS,
            )
    if len(benchmarks) < FEWEST_BENCHMARKS:
        return
    largest = (benchmarks["squared_bias"] * _weights(benchmarks)).idxmax()
    others = benchmarks.drop(index=largest)
    if not _stands_out(benchmarks.loc[largest], others):
        return
    with_all, without = (_widening(record, chosen) for chosen in (benchmarks, others))
    if with_all > 2 * without:
        remarks.warn(
            f"The benchmark {largest!r} alone sets most of the width of the widened intervals. "
            f"They are typically {with_all:.1f} times as wide as the usual intervals; the other "
            f"{len(others)} benchmarks would make them {without:.1f} times as wide.",
            "Check that both samples had the same wording and the same answers to choose from. If "
            f"not, take it out of {option('benchmarks')}. If so, keep it: its bias is real.",
            topic=Topic.BIAS,
        )


def _stands_out(largest: Any, others: pd.DataFrame) -> bool:
    """Whether chance explains the largest error neither by sampling, nor by bias like the others'.

    Both are t tests, with Bonferroni's correction for choosing the largest. A few other benchmarks
    can all be small by chance, so the second test has only their degrees of freedom. That would
    miss too many large biases, so for these it treats the sampling variance as known.
    """
    count, sampling = len(others) + 1, largest["sampling_variance"]
    squared_error = largest["squared_bias"] + sampling
    tau_squared, others_df = _pooled(others)
    df = np.array(others_df)
    expected = tau_squared + sampling
    with np.errstate(divide="ignore", invalid="ignore"):
        if largest["squared_bias"] > _LARGE_BIAS**2:
            df = satterthwaite(sampling, np.array(tau_squared), np.inf, df)
        biased = p_values(np.sqrt(squared_error), np.sqrt(sampling), np.array(np.inf))
        unlike = p_values(np.sqrt(squared_error), np.sqrt(expected), df)
    return bool(count * biased < _BIASED and count * unlike < _UNLIKE)


def _widening(record: Record, benchmarks: pd.DataFrame) -> float:
    """The median ratio of the widened intervals' widths to the usual ones'; NaN without any."""
    usual, widened = (
        (rows["conf_high"] - rows["conf_low"]).to_numpy()
        for rows in (record.frame({"dr2": "dr2"}, means=True), _widened(record, benchmarks))
    )
    known = (usual > 0) & np.isfinite(widened)
    return float(np.median(widened[known] / usual[known])) if known.any() else np.nan
