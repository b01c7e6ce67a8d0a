"""What a result keeps and stores: estimates, variances and settings, but no respondent's row."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Ints, Mask
from pysurvdml._base.messages import Message
from pysurvdml._estimators.covariances import Covariances
from pysurvdml._estimators.inference import IntervalRule, Table, infer
from pysurvdml._estimators.tabulation import Entries

TIDY_COLUMNS = [
    "outcome", "domain", "estimator", "estimate", "std_error", "conf_low", "conf_high", "df",
]  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class Facts:
    """Sizes, and the methods in force. Results stored by earlier releases may lack any default.

    With `banner=`, `domain_banners` and `domain_levels` have an item for each of `Record.domains`:
    "sex" and "F" for the domain "sex: F", and None in both for the total, "all". Without it, both
    are None. `domain_order` puts the total first, and keeps each banner's levels together.

    With `separately=`, `domain_samples` has each domain's sample, such as "May", and
    `domains_within` the label that it has in a fit of that sample alone, such as "all", "F" or
    "sex: F". The domain's own label is "May", "May, F" or "May, sex: F". `samples` describes each
    sample, and the other sizes are then sums over the samples, or over the distinct references.

    A new fact that has a value for each outcome or domain must be listed in `joining.py`.
    """

    design: str
    variance: str
    reference_rows: int
    reference_rows_used: int
    nonprob_rows: int
    nonprob_rows_used: int
    domain_rows: list[list[int]]  # In the reference, and in the nonprobability sample.
    weight_scale: str
    binomial: list[bool]  # For each outcome.
    learners: dict[str, str]
    fold_rules: list[str]
    imputations: int
    size_ratio: float
    reference_kind: str = "survey"
    covariates: str | None = None  # The outcome model's terms, with any that joined them.
    selection_covariates: str | None = None  # Likewise the selection model's.
    panel_groups: bool = False  # Whether only the nonprobability sample shows the domains.
    balanced: bool = False  # Whether the default learner's last step calibrated the weights.
    # For each outcome, whether Kim and Haziza's joint equations gave its m and p.
    jointly_fitted: list[bool] | None = None
    leverage_corrected: bool = False
    panel_df: float | None = None  # Of V_B for a mean of the whole panel; None for infinity.
    strata: int | None = None
    clusters: int | None = None
    reference_rows_dropped: int | None = None  # For missing values.
    nonprob_rows_dropped: int | None = None
    domain_order: list[int] | None = None  # As the by= columns declare it.
    # By outcome and then by domain: the answers, their effective number, and their variance.
    bases: list[list[int]] | None = None
    effective_bases: list[list[float | None]] | None = None
    spreads: list[list[float | None]] | None = None
    # Likewise the survey's own answers. A census has no respondents, and so None.
    reference_bases: list[list[int]] | None = None
    reference_effective_bases: list[list[float | None]] | None = None
    domain_banners: list[str | None] | None = None
    domain_levels: list[str | None] | None = None
    domain_samples: list[str] | None = None
    domains_within: list[str] | None = None
    # For each sample, in declared order: its `name`; `reference`, a number that samples with one
    # reference share; and its own `design`, `reference_rows`, `nonprob_rows`, `nonprob_rows_used`
    # and `size_ratio`.
    samples: list[dict[str, Any]] | None = None


@dataclass(frozen=True, kw_only=True)
class Questionnaire:
    """What a banner book says of the questions. Results stored by earlier releases have none."""

    wording: dict[str, str] = field(default_factory=dict)  # By the question's name.
    yes_or_no: list[str] = field(default_factory=list)  # The outcomes whose share is of "yes".
    # For each select-all question: its `name`, its `base` in words, and `options`, which gives the
    # label of each of its outcomes.
    select_all: list[dict[str, Any]] = field(default_factory=list)
    weighted_bases: list[list[float | None]] | None = None  # By outcome and domain.
    # For each categorical outcome, by domain, three numbers for each level: how many gave it, the
    # sum of their weights, and the sum of their squared weights. A domain's weights sum to 1.
    level_sums: dict[str, list[list[list[float]]]] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Record:
    outcomes: list[str]
    domains: list[str]
    terms: list[list[str]]  # Each outcome's levels, probabilities or coefficients; none for a mean.
    proportion: list[bool]  # For each outcome.
    tables: dict[str, list[Table]]  # By estimator, one for each imputed copy.
    design_df: float
    settings: dict[str, Any]
    facts: Facts
    notes: list[Message]
    warnings: list[Message]
    ensemble: list[dict[str, Any]]
    versions: dict[str, str]
    benchmarks: list[dict[str, Any]] = field(default_factory=list)
    # By estimator. Only a stored result has them here: a live one computes them on request.
    covariances: dict[str, list[Covariances]] = field(default_factory=dict)
    questionnaire: Questionnaire = field(default_factory=Questionnaire)  # Likewise.

    @property
    def rule(self) -> IntervalRule:
        return IntervalRule(self.settings["level"], self.settings["interval"] == "normal")

    @property
    def estimand(self) -> str:
        """One of mean, quantile and regression."""
        return str(self.settings.get("estimand", "mean"))

    @property
    def has_terms(self) -> bool:
        return any(self.terms)

    @cached_property
    def entries(self) -> Entries:
        return Entries(self.terms, len(self.domains))

    @cached_property
    def labels(self) -> list[tuple[str, str, str]]:
        """The outcome, domain and term of each entry in a table. A mean's term is blank."""
        return [
            (self.outcomes[outcome], self.domains[domain], (self.terms[outcome] or [""])[term])
            for outcome, domain, term in self.entries.positions.T.tolist()
        ]

    @property
    def proportions(self) -> Mask:
        """Which entries lie in [0, 1] by nature."""
        return np.array(self.proportion, dtype=bool)[self.entries.positions[0]]

    @cached_property
    def references(self) -> Ints:
        """For each domain, a number that those with the same reference share."""
        numbers = {one["name"]: one["reference"] for one in self.facts.samples or ()}
        samples = self.facts.domain_samples or [""] * len(self.domains)
        return np.array([numbers.get(name, 0) for name in samples])

    def frame(
        self, names: Mapping[str, str], *, means: bool, details: bool = False
    ) -> pd.DataFrame:
        """Tidy rows for the tables that exist among `names`, which maps labels to tables."""
        present = {label: name for label, name in names.items() if name in self.tables}
        proportion = self.proportions & means
        inferred = [infer(self.tables[name], self.rule, proportion) for name in present.values()]
        outcome, domain, term = (
            [label for label in part for _ in present] for part in zip(*self.labels, strict=True)
        )
        columns = {"outcome": outcome, "domain": domain, "estimator": [*present] * len(self.labels)}
        numbers = {
            key: np.array([one[key] for one in inferred]).T.ravel()
            for key in (inferred[0] if details else TIDY_COLUMNS[3:])
        }
        return pd.DataFrame(columns | numbers | ({"term": term} if self.has_terms else {}))
