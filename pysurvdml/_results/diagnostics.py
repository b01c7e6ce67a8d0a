"""Tables that show how far a fit can be trusted."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Mask
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.nuisance import Nuisances, outcome_kind
from pysurvdml._estimation.estimators import Cell, cells
from pysurvdml._estimation.variance import tabulate
from pysurvdml._results.row_tables import reported_p
from pysurvdml.learners._base import Kind
from pysurvdml.learners._loss import expected_label, risk

Row = dict[str, Any]

CONSTANT = "(constant)"
_BIN_WIDTHS = (0.025, 0.05, 0.1, 0.2, 0.5, 1.0)  # In powers of ten.
_MOST_BINS = 36
_QUANTILES = {"min": 0, "p05": 0.05, "median": 0.5, "p95": 0.95, "max": 1}
_LISTED_ROWS = 10
_ROW_COUNTS = [digit * 10**power for power in range(9) for digit in (5, 10, 20)]


class Diagnostics(Mapping[str, pd.DataFrame]):
    """Tables by name. Printing it shows them all."""

    def __init__(self, tables: dict[str, pd.DataFrame]) -> None:
        self._tables = tables

    def __getitem__(self, name: str) -> pd.DataFrame:
        return self._tables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def __repr__(self) -> str:
        return "\n\n".join(f"{name}\n{table!r}" for name, table in self.items())


def diagnose(runs: Sequence[Nuisances], method: Method, ensemble: pd.DataFrame) -> Diagnostics:
    """What `Result.diagnostics` returns."""
    models = list(selection_models([one.name for one in runs[0].split.samples.outcomes], method))
    carried = [_variance_carried(cell) for cell in cells(runs[0], method)]
    weights = [row for run in runs for model in models for row in _weights(run, *model)]
    losses = [row for run in runs for row in _losses(run, method, models)]
    folds = [row for run in runs for cell in cells(run, method) for row in _folds(cell)]
    fitted = _mean_over_runs(losses, ["nuisance", "outcome", "learner", "role", "measured"])
    members = member_table(ensemble)
    return Diagnostics(
        {
            "overlap": pd.concat([_overlap(runs, *model) for model in models], ignore_index=True),
            "weights": _mean_over_runs(weights, ["outcome", "domain"]),
            "influence": pd.concat([rows for rows, _ in carried], ignore_index=True),
            "concentration": pd.concat([curve for _, curve in carried], ignore_index=True),
            "learners": _by_model(pd.concat([fitted, members]) if len(members) else fitted),
            "folds": pd.DataFrame(folds),
            "repeats": pd.DataFrame([row for run in runs for row in _repeat(run, method)]),
        }
    )


def selection_models(outcomes: list[str], method: Method) -> Iterator[tuple[int, str | None]]:
    """Each selection model's outcome. One model serves all, unless Kim-Haziza fits several."""
    yield from enumerate(outcomes) if method.selection is None else [(0, None)]


def member_table(ensemble: pd.DataFrame) -> pd.DataFrame:
    """Each ensemble member's mean weight and risk over the folds, repeats and imputed copies."""
    members = ensemble.rename(columns={"risk": "loss"}).astype({"weight": float, "loss": float})
    members = members.assign(role="member", measured="inner folds")
    keys = ["nuisance", "outcome", "learner", "role", "measured"]
    return _mean_over_runs(members[[*keys, "weight", "loss"]], keys)


def _mean_over_runs(rows: list[Row] | pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    table = pd.DataFrame(rows).astype({"outcome": object})
    means = table.groupby(keys, sort=False, dropna=False).mean().reset_index()
    if "rows" in means:
        means["rows"] = means["rows"].round().astype(int)
    return means.astype({"outcome": object})


def _by_model(table: pd.DataFrame) -> pd.DataFrame:
    model = table.groupby(["nuisance", "outcome"], sort=False, dropna=False).ngroup()
    return table.iloc[np.argsort(model.to_numpy(), kind="stable")].reset_index(drop=True)


def _place(cell: Cell) -> Row:
    return {"outcome": cell.outcome.name, "domain": cell.samples.domains.labels[cell.domain]}


def _split(run: Nuisances) -> Row:
    return {"imputation": run.split.imputation, "repeat": run.split.repeat}


def _overlap(runs: Sequence[Nuisances], index: int, outcome: str | None) -> pd.DataFrame:
    """Shares in bins of p. The edges lie on a fixed grid, so that none is a respondent's value."""
    logs = [np.log10(reported_p(run, index)) for run in runs]
    low, high = min(map(np.min, logs)), max(map(np.max, logs))
    width = next((one for one in _BIN_WIDTHS if high - low < one * _MOST_BINS), _BIN_WIDTHS[-1])
    # A bin holds its upper edge, so that p = 1 needs no bin above 1.
    first, last = int(np.ceil(low / width)), int(np.ceil(high / width))
    shares = np.zeros((3, last - first + 1))
    for run, log_p in zip(runs, logs, strict=True):
        samples = run.split.samples
        bins_a, bins_b = np.split(np.ceil(log_p / width).astype(int) - first, [samples.n_a])
        inverse_p = 1 / run.p[index][samples.n_a :]
        for position, (bins, weights) in enumerate(
            [(bins_b, None), (bins_b, inverse_p), (bins_a, samples.weights)]
        ):
            totals = np.bincount(bins, weights, shares.shape[1])
            shares[position] += totals / totals.sum() / len(runs)
    edges = 10 ** (width * np.arange(first - 1, last + 1))
    columns = {"outcome": outcome, "pi_low": edges[:-1], "pi_high": edges[1:]}
    names = ("unadjusted", "adjusted", "reference")
    return pd.DataFrame(columns | dict(zip(names, shares, strict=True)))


def _weights(run: Nuisances, index: int, outcome: str | None) -> Iterator[Row]:
    samples = run.split.samples
    inverse_p, reported = (1 / p[samples.n_a :] for p in (run.p[index], reported_p(run, index)))
    domain_a = samples.design_domain[samples.rows_a]
    for domain in np.flatnonzero(samples.domains.estimable):
        inside = samples.domain_b == domain
        weights = reported[inside]
        yield {
            "outcome": outcome,
            "domain": samples.domains.labels[domain],
            "rows": len(weights),
            "effective_size": weights.sum() ** 2 / (weights @ weights),
            "size_ratio": inverse_p[inside].sum() / samples.weights[domain_a == domain].sum(),
            "mean": weights.mean(),
            "cv": weights.std() / weights.mean(),
            **dict(zip(_QUANTILES, np.quantile(weights, list(_QUANTILES.values())), strict=True)),
        }


def _variance_carried(cell: Cell) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows with the largest terms of dr2's V_B, and the share that the largest k carry."""
    samples = cell.samples
    terms = (1 - cell.p_b) * np.square(cell.doubly_robust(cell.m).u)
    order = np.argsort(-terms, kind="stable")
    shares = terms[order] / (terms.sum() or np.nan)
    top, size = order[:_LISTED_ROWS], int(cell.in_b.sum())
    rows = {
        "row": samples.rows_b[top],
        "weight": 1 / reported_p(cell.nuisances, cell.outcome_index)[samples.n_a :][top],
        "residual": cell.residuals(cell.m)[top],
        "share": shares[:_LISTED_ROWS],
    }
    counts = np.array([*(count for count in _ROW_COUNTS if count < size), size])
    curve = {"rows": counts, "share": shares.cumsum()[counts - 1]}
    return pd.DataFrame(_place(cell) | rows), pd.DataFrame(_place(cell) | curve)


def _losses(run: Nuisances, method: Method, models: list[tuple[int, str | None]]) -> Iterator[Row]:
    """The loss of the predictions that the estimates use, beside that of a constant."""
    samples, folds = run.split.samples, run.split.folds
    measured = "out of fold" if folds.count > 1 else "in sample"

    def compare(
        kind: Kind, name: str | None, y: Floats, weights: Floats, fit: Floats, constant: Floats
    ) -> Iterator[Row]:
        nuisance = "selection" if kind == "selection" else "outcome"
        entries = [
            (method.labels[nuisance], "fit", 1.0, fit),
            (CONSTANT, "baseline", np.nan, constant),
        ]
        for learner, role, weight, expected in entries:
            place = {"nuisance": nuisance, "outcome": name, "learner": learner, "role": role}
            loss = risk(kind, y, weights, expected)
            yield place | {"measured": measured, "weight": weight, "loss": loss}

    label = np.append(np.zeros(samples.n_a), np.ones(samples.n_b))
    balanced = np.append(samples.fraction * samples.weights, np.ones(samples.n_b))
    for index, name in models:
        expected = expected_label("selection", run.p[index] / samples.fraction)
        yield from compare("selection", name, label, balanced, expected, np.full(len(label), 0.5))
    for outcome, m in zip(samples.outcomes, run.m, strict=True):
        y, mean = outcome.y, np.empty(samples.n_b)
        for k in range(folds.count):
            mean[folds.fold_b == k] = y[run.split.training_b(k)].mean()
        kind = outcome_kind(outcome)
        yield from compare(kind, outcome.name, y, np.ones(len(y)), m[samples.n_a :], mean)


def _folds(cell: Cell) -> Iterator[Row]:
    """dr2 from each fold's rows alone. Weighted by `population_share`, they average to dr2."""
    samples, folds = cell.samples, cell.nuisances.split.folds
    residuals, m_a = cell.residuals(cell.m), cell.m[: samples.n_a]
    for k in range(folds.count):
        a: Mask = cell.in_a & (folds.fold_a == k)
        b: Mask = cell.in_b & (folds.fold_b == k)
        weights, inverse_p = samples.weights[a], 1 / cell.p_b[b]
        size = weights.sum() or np.nan
        yield {
            **_place(cell),
            **_split(cell.nuisances),
            "fold": k,
            "rows_nonprob": int(b.sum()),
            "rows_reference": int(a.sum()),
            "population_share": weights.sum() / cell.size.value,
            "size_ratio": inverse_p.sum() / size,
            "estimate": (weights @ m_a[a] + inverse_p @ residuals[b]) / size,
        }


def _repeat(run: Nuisances, method: Method) -> Iterator[Row]:
    """dr2 from one split of one imputed copy."""
    scored = [("dr2", cell, cell.doubly_robust(cell.m)) for cell in cells(run, method)]
    table = tabulate(scored)["dr2"]
    variances = table.covariance.diagonal()[~np.isnan(table.estimate)]
    for (_, cell, score), variance in zip(scored, variances, strict=True):
        numbers = {"estimate": score.value, "std_error": np.sqrt(max(variance, 0))}
        yield _place(cell) | _split(run) | numbers
