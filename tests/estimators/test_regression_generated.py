"""Regressions on generated thin data, against svyglm. PYSURVDML_CASES=1000 makes the run long.

The references are made from the panel itself. So every row has the same weight, and the debiased
coefficients are those of a plain fit to the respondents.
"""

import os
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pysurvdml as sd
from tests.questionnaire import rows

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdml.SurvDMLWarning")
COUNT = int(os.environ.get("PYSURVDML_CASES", "20"))
MODELS = [
    "job + x", "job * town", "0 + job + town", "job * x", "rank + town", "town * diet", "diet + x",
    "town + job:x", "job + I(x^2)", "rank * x", "diet * x + job", "0 + town:job",
]  # fmt: skip

# For each case, svyglm's coefficients in each domain. One counts as infinite if it moves when the
# fit is run further. Under by=, one is estimable if its column adds to the rank of the others.
SCRIPT = """
cases <- read.csv("FOLDER/cases.csv")
for (i in seq_len(nrow(cases))) {
  people <- read.csv(sprintf("FOLDER/%d.csv", cases$seed[i]), stringsAsFactors = TRUE)
  people <- droplevels(subset(transform(people, rank = ordered(rank)), counts == 1))
  model <- as.formula(paste("y ~", cases$right[i]))
  x <- model.matrix(model, people)
  pooled <- qr(x)
  x <- x[, sort(pooled$pivot[seq_len(pooled$rank)]), drop = FALSE]
  for (domain in unique(as.character(people$domain))) {
    inside <- people$domain == domain
    own <- x[inside, , drop = FALSE]
    design <- survey::svydesign(~1, weights = ~w, data = cbind(people[inside, ], w = 1))
    family <- get(cases$family[i])()
    if (all(inside)) {
      fit <- function(steps) coef(suppressWarnings(do.call(survey::svyglm,
        list(model, design, family = family, epsilon = 1e-10, maxit = steps))))
    } else {
      fit <- function(steps) coef(suppressWarnings(glm.fit(own, people$y[inside],
        family = family, control = list(epsilon = 1e-10, maxit = steps))))
    }
    rank <- qr(own)$rank
    estimable <- sapply(seq_len(ncol(own)), function(j) qr(own[, -j, drop = FALSE])$rank < rank)
    cat(sprintf("%d\\t%s\\t%s\\t%.17g\\t%.17g\\n", cases$seed[i], domain, colnames(x),
      ifelse(estimable, fit(11)[colnames(x)], NA), fit(13)[colnames(x)]), sep = "")
  }
}
"""


@dataclass(frozen=True)
class Case:
    seed: int
    people: pd.DataFrame  # `counts` marks the respondents, and `domain` holds their domains.
    right: str
    family: str
    kind: str
    options: dict

    def fit(self, people=None, **changes):
        people = self.people if people is None else people
        options = {"learner": "glm", "seed": 1} | self.options | changes
        return sd.regress(
            f"y ~ {self.right}", people, self.design(people), "job + town", self.family, **options
        )

    def design(self, people):
        if self.kind == "margins":
            tables = {name: 1000 * people[name].value_counts() for name in ("job", "town")}
            return sd.Design.from_margins({name: dict(one) for name, one in tables.items()})
        if self.kind == "cells":
            cells = 1000 * people.groupby(["job", "town"]).size()
            return sd.Design.from_cells(cells.reset_index(name="n"), "n")
        return sd.Design(people[["job", "town", "rank", "x"]].assign(w=1000.0), "w")


def generate(seed):
    rng = np.random.default_rng([21, seed])
    size = int(rng.integers(150, 400))
    levels = {"job": "abcd", "town": "PQR", "diet": "klmn", "rank": "stuv"}
    people = pd.DataFrame({name: rng.choice(list(one), size) for name, one in levels.items()})
    people["x"] = rng.normal(size=size).round(2)

    def has(*names):
        chosen = [people[name] == rng.choice(list(levels[name])) for name in names]
        return np.logical_and.reduce(chosen)

    def some_factor():
        return str(rng.choice(["job", "diet", "rank"]))

    for _ in range(rng.integers(3)):  # Empty cells.
        people = people[~has(some_factor(), "town")].reset_index(drop=True)
    family = str(rng.choice(["gaussian", "binomial", "poisson"]))
    signal = 0.4 * people.x + 0.5 * (people.job == "b") - 0.4 * (people.town == "Q")
    people["y"] = {
        "gaussian": rng.normal(signal),
        "binomial": rng.binomial(1, expit(signal)),
        "poisson": rng.poisson(np.exp(signal)),
    }[family].astype(float)
    if rng.random() < 0.5:  # No events.
        people.loc[has(*[some_factor(), "town"][: rng.integers(1, 3)]), "y"] = 0
    options, counts = {}, np.ones(len(people), dtype=bool)
    if rng.random() < 0.4:  # A routed question.
        counts &= ~has(some_factor())
        people["y"], options["missing_outcomes"] = people.y.where(counts), "exclude"
    if rng.random() < 0.3:
        name = str(rng.choice(["job", "diet"]))
        counts &= people[name] != levels[name][0]
        options["subset"] = f"{name} != '{levels[name][0]}'"
    right = str(rng.choice(MODELS))
    if rng.random() < 0.5:
        options["by"] = str(rng.choice([n for n in ("town", "diet", "rank") if n not in right]))
    people["domain"] = people[options["by"]] if "by" in options else "all"
    people["counts"], people["rank"] = 1 * counts, pd.Categorical(people["rank"], ordered=True)
    kind = str(rng.choice(["survey", "survey", "cells", "margins"]))
    return Case(seed, people, right, family, kind, options)


def coefficients(fit, estimator="dr2", column="estimate"):
    table = rows(fit, estimator)
    domains = table.domain if table.domain.nunique() > 1 else ["all"] * len(table)
    return pd.Series(table[column].to_numpy(), pd.MultiIndex.from_arrays([domains, table.term]))


@pytest.fixture(scope="module")
def from_r(rscript, tmp_path_factory):
    folder, cases = tmp_path_factory.mktemp("thin"), [generate(seed) for seed in range(COUNT)]
    for case in cases:
        case.people.to_csv(folder / f"{case.seed}.csv")
    listed = [(case.seed, case.right, case.family) for case in cases]
    pd.DataFrame(listed, columns=["seed", "right", "family"]).to_csv(folder / "cases.csv")
    (folder / "fits.R").write_text(SCRIPT.replace("FOLDER", str(folder)))
    lines = [line.split("\t") for line in rscript(folder / "fits.R").splitlines()]
    table = pd.DataFrame(lines, columns=["seed", "domain", "term", "early", "late"])
    table = table.astype({"seed": int}).set_index(["seed", "domain", "term"])
    return table.apply(pd.to_numeric, errors="coerce")


@pytest.mark.r("survey")
@pytest.mark.parametrize("seed", range(COUNT))
def test_the_same_coefficients_exist_as_in_r_with_the_same_values(seed, from_r):
    case, in_r = generate(seed), from_r.loc[seed]
    expected = in_r.late[(in_r.late - in_r.early).abs() < 1e-3]
    fit = case.fit()
    for estimator in ("naive", "ipw", "dr2"):
        found = coefficients(fit, estimator).dropna()
        assert set(found.index) <= set(expected.index)
        np.testing.assert_allclose(found, expected[found.index], atol=1e-3)
        assert (coefficients(fit, estimator, "std_error").isna() == coefficients(fit).isna()).all()
    # R's iterations can also settle on a coefficient that separation has left undetermined.
    if len(expected) == in_r.early.notna().sum():
        assert set(found.index) == set(expected.index)
    else:
        assert "no finite solution" in " ".join(fit.warnings)


@pytest.mark.parametrize("seed", range(COUNT // 4))
def test_shifting_a_regressor_and_renaming_levels_change_no_slope(seed):
    case = generate(seed)
    case = Case(**vars(case) | {"right": "job + x + diet"})
    if case.options.get("by") == "diet":
        case.options["by"] = "town"
    other = case.people.assign(x=3 * case.people.x + 1975)
    other["rank"] = other["rank"].cat.reorder_categories(list("vuts"))
    other["diet"] = pd.Categorical(other.diet, list("nmlk"))
    for column in ("estimate", "std_error"):
        usual, changed = (
            coefficients(case.fit(people), column=column) for people in (case.people, other)
        )
        np.testing.assert_allclose(3 * changed[:, "x"], usual[:, "x"], rtol=1e-5)
        jobs = [key for key in usual.index if key[1].startswith("job")]
        np.testing.assert_allclose(changed[jobs], usual[jobs], rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("seed", range(COUNT // 4))
def test_a_domain_gives_what_its_subset_gives_wherever_it_gives_a_number(seed):
    case = generate(seed)
    options = {key: value for key, value in case.options.items() if key == "missing_outcomes"}
    case = Case(**vars(case) | {"right": "job + x + diet", "options": options})
    by = coefficients(case.fit(by="town"))["Q"].dropna()
    subset = coefficients(case.fit(subset="town == 'Q'"))["all"]
    np.testing.assert_allclose(by, subset[by.index], atol=1e-6)


@pytest.mark.parametrize("seed", range(COUNT // 10))
def test_the_default_learner_gives_the_coefficients_that_glm_gives(seed):
    case = generate(seed)
    by_glm = case.fit()
    by_default = case.fit(learner="auto", **({} if case.kind == "margins" else {"folds": 2}))
    assert coefficients(by_default).isna().equals(coefficients(by_glm).isna())
    distance = (coefficients(by_default) - coefficients(by_glm)).abs()
    assert not (distance > 3 * coefficients(by_default, column="std_error") + 1e-6).any()
