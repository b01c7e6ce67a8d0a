"""How often fits draw each warning, and whether the intervals of those that do are worse.

The population is AER's CPS1988, and about 1,200 join the panel by a synthetic rule. In the sound
cases a logistic regression on the covariates is the true rule, and every group is well covered.
"""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd

import pysurvdml as sd
from studies.populations import Population, joining, standardised
from studies.questionnaire import COVARIATES, RIGHT, men
from studies.runner import Case, command, fit_options, judged

# A phrase of each warning. Any that is not listed counts as "other".
PHRASES = {
    "Nb/Na": "times the size of the population",
    "Nb/Na in a domain": "far from the size of the population",
    "floor": "raised to its floor",
    "few rows": "rows, so the interval is unreliable",
    "effective size": "its effective size is under",
    "few events": "events (or non-events)",
    "one row": "carries nearly all of the variance",
    "few groups": "joined in so few groups",
    "outside [0, 1]": "lies outside [0, 1]",
    "dr2 and tmle2": "dr2 and tmle2 are",
    "one cluster": "lie in one cluster",
    "dominant clusters": "a few clusters dominate",
    "disagreement": "the two samples disagree",
    "extrapolation": "lies outside that range",
}


@dataclass(frozen=True)
class Setting:
    outcome: str
    rule: str = "sound"
    by: str | None = None
    cluster: str | None = None
    in_both: bool = False  # Whether the reference has the outcome too.


@cache
def population(rule: str) -> pd.DataFrame:
    units = men().assign(
        experience=lambda f: f["experience"].clip(lower=0),  # Else -1 looks like a missing code.
        high_wage=lambda f: (f["wage"] > 1000).astype(float),
        group=lambda f: f["region"] + " " + f["smsa"],
    )
    schooling, years = units["education"] - 13, units["experience"] - 18
    sound = 0.15 * schooling - 0.02 * years + 0.4 * (units["smsa"] == "yes")
    logits = {
        "sound": sound,
        "weak overlap": 4 * sound,
        "turned in a domain": sound - 0.6 * schooling * (units["ethnicity"] == "afam"),
        "hidden": sound + 0.3 * standardised(units["log_wage"]),
    }
    return joining(units, logits[rule], 1200)


def replicate(setting: Setting, rng: np.random.Generator, learner: str) -> pd.DataFrame:
    """A row for each estimate, with the fit's warnings and the statistics behind them."""
    units, outcome, by = population(setting.rule), setting.outcome, setting.by
    known = dict.fromkeys([*COVARIATES, "group", *[outcome] * setting.in_both])
    panel, design = Population(units, list(known), 1200, setting.cluster).draw(rng)
    right = "education + experience + ethnicity" if by == "group" else RIGHT
    fit = sd.estimate(f"{outcome} ~ {right}", panel, design, by=by, **fit_options(rng, learner))
    truths = units.groupby(by)[outcome].mean().to_dict() if by else {"all": units[outcome].mean()}
    table, diagnostics = fit.tidy(), fit.diagnostics()
    rows = judged(table, truths)
    tmle2 = table[table["estimator"] == "tmle2"]
    larger_se = np.maximum(rows["std_error"].to_numpy(), tmle2["std_error"].to_numpy())
    kinds = {
        next((kind for kind, phrase in PHRASES.items() if phrase in text), "other")
        for text in fit.warnings
    }
    return rows.assign(
        size_ratio=diagnostics["weights"]["size_ratio"].to_numpy(),
        effective_size=diagnostics["weights"]["effective_size"].to_numpy(),
        one_row=diagnostics["influence"].groupby("domain", dropna=False)["share"].max().to_numpy(),
        apart=np.abs(rows["estimate"].to_numpy() - tmle2["estimate"].to_numpy()) / larger_se,
        warned=bool(kinds),
        **{kind: kind in kinds for kind in [*PHRASES, "other"]},
    )


def rates(runs: pd.DataFrame) -> pd.DataFrame:
    """The share of fits with each warning. Coverage is over all of a fit's estimates."""
    found = []
    for case, rows in runs.groupby("case", sort=False):
        fits, warned = rows.drop_duplicates("replicate"), rows["warned"]
        each = fits[[*PHRASES, "other"]].mean().sort_values(ascending=False)
        found.append({
            "case": case,
            "warned, %": 100 * fits["warned"].mean(),
            "coverage if warned": round(100 * rows["covered"][warned].mean(), 1),
            "if not": round(100 * rows["covered"][~warned].mean(), 1),
            "warnings, %": "; ".join(f"{kind} {100 * s:.3g}" for kind, s in each.items() if s),
        })  # fmt: skip
    return pd.DataFrame(found)


def extremes(runs: pd.DataFrame) -> pd.DataFrame:
    """What one fit in 50 passes, in its worst domain: where a threshold would warn that often."""
    fits = runs.groupby(["case", "replicate"], sort=False)
    low = fits[["size_ratio", "effective_size"]].min().groupby("case", sort=False).quantile(0.02)
    high = fits[["size_ratio", "one_row", "apart"]].max().groupby("case", sort=False).quantile(0.98)
    low.columns = ["Nb/Na under", "effective size under"]
    high.columns = ["Nb/Na over", "one row's share over", "SEs from dr2 to tmle2 over"]
    return low.join(high).round(2).reset_index()


SOUND = {
    "wages": Setting("wage"),
    "binary": Setting("high_wage"),
    "two_domains": Setting("wage", by="ethnicity"),
    "eight_domains": Setting("wage", by="group"),
    "clustered": Setting("wage", by="region", cluster="area"),
    "in_both": Setting("wage", by="region", in_both=True),
}
UNSOUND = {
    "weak_overlap": Setting("wage", "weak overlap"),
    "wrong_in_a_domain": Setting("wage", "turned in a domain", by="ethnicity"),
    "hidden": Setting("wage", "hidden"),
    "hidden_in_both": Setting("wage", "hidden", in_both=True),
}
CASES: dict[str, Case] = {name: partial(replicate, one) for name, one in (SOUND | UNSOUND).items()}
main = command("warning_rates", __doc__, CASES, [rates, extremes], men, "glm")

if __name__ == "__main__":
    main()
