"""Tables that show how far a fit can be trusted.

With the weights d = 1/p on the panel B, and the design weights w on the reference A:

- The effective size is Kish's (sum_B d)^2 / sum_B d^2.
- The size ratio Nb/Na is sum_B d / sum_A w. Both sums estimate the population's size.
- A row's share of the panel's variance V_B is its squared influence value over their sum.
- One fold's estimate is dr2, (sum_A w m + sum_B d (y - m)) / Na, with the sums over that fold.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats
from pysurvdml._base.linear import effective_size
from pysurvdml._crossfit.method import Method
from pysurvdml._crossfit.nuisance import Nuisances
from pysurvdml._estimators.domain_fit import BothSamples, DomainFit, domain_fits
from pysurvdml._postestimation.fits import SAMPLE_COLUMN, Fits, SeparateFits
from pysurvdml._postestimation.row_tables import fitted_p, reported_p
from pysurvdml.learners._base import Kind
from pysurvdml.learners._loss import expected_label, risk

Row = dict[str, Any]

CONSTANT = "(constant)"
_BIN_WIDTHS = (0.025, 0.05, 0.1, 0.2, 0.5, 1.0)  # In powers of ten.
_MOST_BINS = 36
_QUANTILES = {"min": 0, "p05": 0.05, "median": 0.5, "p95": 0.95, "max": 1}
_LISTED_ROWS = 10
_FOLD_COLUMNS = [
    "outcome", "domain", "imputation", "repeat", "fold", "rows_nonprob", "rows_reference",
    "population_share", "size_ratio", "estimate",
]  # fmt: skip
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


def diagnose(fits: Fits, ensemble: pd.DataFrame) -> Diagnostics:
    """What `Result.diagnostics` returns."""
    if isinstance(fits, SeparateFits):
        return _of_samples(fits, ensemble)
    if fits.parts:
        return _of_banners(fits, ensemble)
    runs, method, models = fits.runs, fits.method, fits.selection_models
    carried = [_variance_carried(domain, fits) for domain in domain_fits(runs[0], method)]
    weights = [row for run in runs for model in models for row in _weights(run, *model)]
    losses = [row for run in runs for row in _losses(run, method, models)]
    folds = [
        row for run in runs for domain in domain_fits(run, method) for row in _folds(domain, fits)
    ]
    fitted = _mean_over_runs(losses, ["nuisance", "outcome", "learner", "role", "measured"])
    members = member_table(ensemble)
    return Diagnostics(
        {
            "overlap": pd.concat([_overlap(runs, *model) for model in models], ignore_index=True),
            "weights": _mean_over_runs(weights, ["outcome", "domain"]),
            "influence": pd.concat([rows for rows, _ in carried], ignore_index=True),
            "concentration": pd.concat([curve for _, curve in carried], ignore_index=True),
            "learners": _by_model(pd.concat([fitted, members]) if len(members) else fitted),
            "folds": pd.DataFrame(
                folds,
                columns=[*_FOLD_COLUMNS, "term"] if any(fits.entries.terms) else _FOLD_COLUMNS,
            ),
            "repeats": pd.DataFrame([row for run in runs for row in _repeat(run, fits)]),
        }
    )


def _of_samples(fits: SeparateFits, ensemble: pd.DataFrame) -> Diagnostics:
    each = {
        part.name: diagnose(part.fits, ensemble[ensemble[SAMPLE_COLUMN] == part.name])
        for part in fits.parts
    }

    def stacked(name: str) -> pd.DataFrame:
        return fits.stacked(lambda part: each[part.name][name])

    return Diagnostics({name: stacked(name) for name in each[fits.parts[0].name]})


def _of_banners(fits: Fits, ensemble: pd.DataFrame) -> Diagnostics:
    """The total's tables. Those that go by domain have each banner's domains too."""
    each = [diagnose(part.fits, ensemble) for part in fits.parts]
    return Diagnostics(
        {
            name: pd.concat([one[name] for one in each], ignore_index=True)
            if "domain" in table
            else table
            for name, table in each[0].items()
        }
    )


def member_table(ensemble: pd.DataFrame) -> pd.DataFrame:
    """Each ensemble member's mean weight and risk over the folds, repeats and imputed copies.

    A fit that did without a member gave it no weight, so that a model's weights add up to 1.
    """
    members = ensemble.rename(columns={"risk": "loss"}).astype({"weight": float, "loss": float})
    members = members.assign(role="member", measured="inner folds")
    model = ["nuisance", "outcome"]
    place = [*model, *members.columns.intersection(["imputation", "repeat", "fold", "term"])]
    members["fit"] = members.groupby(place, dropna=False).ngroup()
    took_part, fits = (
        members.groupby(keys, dropna=False)["fit"].transform("nunique")
        for keys in ([*model, "learner"], model)
    )
    members["weight"] *= took_part / fits
    keys = [*model, "learner", "role", "measured"]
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


def _place(domain: DomainFit) -> Row:
    return {"outcome": domain.outcome.name, "domain": domain.samples.domains.labels[domain.index]}


def _split(run: Nuisances) -> Row:
    return {"imputation": run.split.imputation, "repeat": run.split.repeat}


def _overlap(runs: Sequence[Nuisances], index: int, outcome: str | None) -> pd.DataFrame:
    """Shares in bins of p. The edges lie on a fixed grid, so that none is a respondent's value."""
    # Only one sample has base weights, so the bins leave them out.
    logs = [np.log10(fitted_p(run, index)) for run in runs]
    if not (has_rows := runs[0].split.samples.reference.has_rows):
        for log_p in logs:  # Margins show no distribution, and their one row is no person.
            log_p[0] = log_p[1]
    low, high = min(map(np.min, logs)), max(map(np.max, logs))
    width = next((one for one in _BIN_WIDTHS if high - low < one * _MOST_BINS), _BIN_WIDTHS[-1])
    # A bin holds its upper edge, so that p = 1 needs no bin above 1.
    first, last = int(np.ceil(low / width)), int(np.ceil(high / width))
    shares = np.zeros((3, last - first + 1))
    for run, log_p in zip(runs, logs, strict=True):
        samples = run.split.samples
        bins_a, bins_b = np.split(np.ceil(log_p / width).astype(int) - first, [samples.n_a])
        reference = samples.weights_a if has_rows else np.full(samples.n_a, np.nan)
        for position, (bins, weights) in enumerate(
            [(bins_b, samples.weights_b), (bins_b, run.inverse_p(index)), (bins_a, reference)]
        ):
            totals = np.bincount(bins, weights, shares.shape[1])
            shares[position] += totals / totals.sum() / len(runs)
    edges = 10 ** (width * np.arange(first - 1, last + 1))
    columns = {"outcome": outcome, "pi_low": edges[:-1], "pi_high": edges[1:]}
    names = ("unadjusted", "adjusted", "reference")
    return pd.DataFrame(columns | dict(zip(names, shares, strict=True)))


def _weights(run: Nuisances, index: int, outcome: str | None) -> Iterator[Row]:
    samples = run.split.samples
    inverse_p, reported = run.inverse_p(index), 1 / reported_p(run, index)[samples.n_a :]
    domains, in_subgroup = samples.domains, run.fits[index].in_subgroup
    reference_domain_a = samples.design_domain[samples.rows_a]
    for domain in np.flatnonzero(domains.estimable):
        inside = samples.domain_b == domain
        weights = reported[inside]
        in_a = samples.weights_a * (reference_domain_a == domains.reference_domain[domain])
        size = (
            in_a.sum()
            if in_subgroup is None
            else in_a @ in_subgroup[domains.subgroup[domain], : samples.n_a]
        )
        yield {
            "outcome": outcome,
            "domain": samples.domains.labels[domain],
            "rows": len(weights),
            "effective_size": effective_size(weights),
            "size_ratio": inverse_p[inside].sum() / size if samples.reference.has_rows else 1.0,
            "mean": weights.mean(),
            "cv": weights.std() / weights.mean(),
            **dict(zip(_QUANTILES, np.quantile(weights, list(_QUANTILES.values())), strict=True)),
        }


def _variance_carried(domain: DomainFit, fits: Fits) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows with the largest terms of dr2's V_B, and the share that the largest k carry."""
    samples = domain.samples
    squares = np.square(domain.variance.row_terms(fits.estimand.debiased(domain)))
    if samples.options.estimand != "mean":  # Its terms have units of their own.
        squares /= np.maximum(squares.sum(axis=1, keepdims=True), 1e-300)
    terms = squares.sum(axis=0)
    order = np.argsort(-terms, kind="stable")
    shares = terms[order] / (terms.sum() or np.nan)
    top, size = order[:_LISTED_ROWS], domain.count
    y, m = domain.nuisances.observed_and_fitted(domain.outcome_index)
    residuals = (y - m)[:, top]
    rows = {
        "row": samples.rows_b[top],
        "weight": 1 / reported_p(domain.nuisances, domain.outcome_index)[samples.n_a :][top],
        "residual": residuals[np.abs(np.nan_to_num(residuals)).argmax(axis=0), np.arange(len(top))],
        "share": shares[:_LISTED_ROWS],
    }
    counts = np.array([*(count for count in _ROW_COUNTS if count < size), size])
    curve = {"rows": counts, "share": shares.cumsum()[counts - 1]}
    return pd.DataFrame(_place(domain) | rows), pd.DataFrame(_place(domain) | curve)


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
    balanced = np.append(samples.fraction * samples.weights_a, samples.weights_b)
    for index, name in models if samples.reference.has_rows else ():
        expected = expected_label("selection", run.fits[index].p / samples.fraction)
        yield from compare("selection", name, label, balanced, expected, np.full(len(label), 0.5))
    for index, outcome in enumerate(samples.outcomes):
        if not (known := outcome.answered).any():
            continue
        y, m = (part[:, known] for part in run.observed_and_fitted(index))
        base_weights, fold = samples.weights_b[known], folds.fold_b[known]
        mean = np.empty(y.shape)  # The constant that each fold's training rows give.
        for k in np.unique(fold):
            training = fold != k if (fold != k).any() else fold == k
            constant = np.average(y[:, training], axis=1, weights=base_weights[training])
            mean[:, fold == k] = constant[:, None]
        kind = "gaussian" if method.linear else run.fits[index].responses[0].family
        weights = np.tile(base_weights, len(y))
        yield from compare(kind, outcome.name, y.ravel(), weights, m.ravel(), mean.ravel())


def _folds(domain: DomainFit, fits: Fits) -> Iterator[Row]:
    """dr2 from each fold's rows alone. Weighted by `population_share`, they average to dr2."""
    if domain.samples.options.estimand != "mean":
        return
    folds, expected = domain.nuisances.split.folds, domain.m * domain.membership
    fold_a, fold_b = folds.fold_a[domain.rows.a], folds.fold_b[domain.rows.b]
    members = domain.among_members(np.ones(len(fold_b)))
    membership = domain.membership or BothSamples(np.ones((1, len(fold_a))), members[None])
    terms = fits.entries.terms[domain.outcome_index] or [""]
    for k in range(folds.count):
        # A row that was sampled with certainty is in no fold, and is shared among them all.
        weights = domain.weights_a * np.where(fold_a < 0, 1 / folds.count, fold_a == k)
        inverse_p = domain.inverse_p * (fold_b == k)
        size = membership.a[0] @ weights + (members - membership.b[0]) @ inverse_p
        totals = expected.a @ weights + (domain.y - expected.b) @ inverse_p
        for term, total in zip(terms, totals, strict=True):
            yield {
                **_place(domain),
                **_split(domain.nuisances),
                "fold": k,
                "rows_nonprob": int(members @ (fold_b == k)),
                "rows_reference": np.count_nonzero(weights),
                "population_share": size / domain.size.value[0],
                "size_ratio": members @ inverse_p / (membership.a[0] @ weights or np.nan),
                "estimate": total / (size or np.nan),
                "term": term,
            }


def _repeat(run: Nuisances, fits: Fits) -> Iterator[Row]:
    """dr2 from one split of one imputed copy."""
    for domain in domain_fits(run, fits.method):
        dr2 = fits.estimand.debiased(domain)
        std_errors = np.sqrt(np.maximum(domain.variance.of([dr2])[0].total, 0))
        terms = fits.entries.terms[domain.outcome_index] or [""]
        for term, value, std_error in zip(terms, dr2.linearised.value, std_errors, strict=True):
            row = _place(domain) | _split(run) | {"estimate": value, "std_error": std_error}
            yield row | ({"term": term} if any(fits.entries.terms) else {})
