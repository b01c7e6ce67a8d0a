"""Coverage of changes between waves, and the level of the test that samples agree.

The population is synthetic: 200,000 people in 2,000 areas. Three waves of about 1,000 each recruit
a younger panel than the last. `steady` and `income` have the same mean in every wave, and `rising`
does not. A survey has 15 people in each of 60 areas.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit

import pysurvdml as sd
from studies.runner import Case, command, fit_options, judged

_AREAS, _IN_AREA, _AREAS_DRAWN, _DRAWN_IN_AREA = 2000, 100, 60, 15
_PANEL, _YOUTH = 1000, (0.2, 0.45, 0.7)  # Each wave's log odds of joining fall so fast with age.
_OUTCOMES = ["steady", "rising", "income"]
_VENDORS, _VENDOR_SD = 5, 0.25


@cache
def waves() -> list[pd.DataFrame]:
    """The population in each wave. Most of what decides a person's answers lasts."""
    rng, size = np.random.default_rng(0), _AREAS * _IN_AREA
    area = np.arange(size) // _IN_AREA
    age = rng.normal(0, 0.3, _AREAS)[area] + rng.uniform(-1.65, 1.65, size)
    male, lasting = rng.random(size) < 0.5, rng.normal(size=(3, size))
    party = np.digitize(0.6 * age + 0.7 * lasting[0] + rng.normal(size=size), [-0.5, 0.6])
    people = pd.DataFrame({"id": np.arange(size), "area": area, "age": age})
    people["sex"], people["party"] = np.where(male, "M", "F"), np.array(list("abc"))[party]
    people["band"] = np.array(["1", "2", "3", "4"])[np.digitize(age, [-0.8, 0, 0.8])]
    found = []
    for wave in range(len(_YOUTH)):
        latent = 0.7 * age + 0.3 * male + 0.9 * lasting + rng.normal(0, 0.45, (3, size))
        answers = {
            "steady": 1 * (latent[0] > np.quantile(latent[0], 0.6)),
            "rising": 1 * (latent[1] + 0.15 * wave > 1),
            "income": 10 + latent[2] - latent[2].mean(),
        }
        found.append(people.assign(wave=wave + 1, **answers))
    return found


def _survey(rng: np.random.Generator) -> sd.Design:
    areas = rng.choice(_AREAS, _AREAS_DRAWN, replace=False)
    within = [rng.choice(_IN_AREA, _DRAWN_IN_AREA, replace=False) for _ in areas]
    rows = waves()[0].iloc[(areas[:, None] * _IN_AREA + within).ravel()]
    weight = _AREAS * _IN_AREA / len(rows)
    return sd.Design(rows[["area", "age", "sex"]].assign(w=weight), weights="w", cluster="area")


@cache
def _margins() -> sd.Design:
    counts = {name: waves()[0][name].value_counts().to_dict() for name in ("band", "sex")}
    return sd.Design.from_margins(counts)


@cache
def _chance(youth: float, in_bands: bool = False) -> np.ndarray:
    people = waves()[0]
    age = 0.8 * people["band"].astype(int) if in_bands else people["age"]
    logit = (-youth * age + 0.3 * (people["sex"] == "F")).to_numpy()
    return expit(logit + np.log(_PANEL / np.exp(logit).sum()))


def _panels(rng: np.random.Generator, staying: float, in_bands: bool) -> pd.DataFrame:
    """A share `staying` of the people keep their keenness to join from one wave to the next."""
    keenness, parts = rng.random(len(waves()[0])), []
    for people, youth in zip(waves(), _YOUTH, strict=True):
        parts.append(people[keenness < _chance(youth, in_bands)])
        keenness = np.where(rng.random(len(people)) < staying, keenness, rng.random(len(people)))
    return pd.concat(parts, ignore_index=True)


def trend(
    reference: str, staying: float, ids: str | None, rng: np.random.Generator, learner: str
) -> pd.DataFrame:
    """The change from the first wave to the third, and the pooled estimates of what is steady."""
    design: sd.Design | dict[int, sd.Design] = _survey(rng)
    covariates, options = "age + sex", fit_options(rng, learner)
    if reference == "own":
        design = {wave: _survey(rng) for wave in (1, 2, 3)}
    if reference == "margins":
        design, covariates = _margins(), "factor(band) + sex"
    fit = sd.estimate(
        f"{' + '.join(_OUTCOMES)} ~ {covariates}",
        _panels(rng, staying, reference == "margins"),
        design,
        separately="wave",
        data_groups=ids,
        **options,
    )
    first, _, last = (people[_OUTCOMES].mean() for people in waves())
    changes = judged(fit.contrast(3, 1), {f"change in {y}": last[y] - first[y] for y in _OUTCOMES})
    return pd.concat([changes, _pooled(fit, first[["steady", "income"]].to_dict())])


def vendors(rng: np.random.Generator, learner: str) -> pd.DataFrame:
    """Each vendor's answers have a bias of their own, whose mean over all vendors is zero."""
    people, parts = waves()[0], []
    for vendor, youth in enumerate(np.linspace(0.2, 0.7, _VENDORS)):
        own = people[rng.random(len(people)) < _chance(youth)]
        parts.append(own.assign(vendor=vendor, income=own["income"] + rng.normal(0, _VENDOR_SD)))
    options = fit_options(rng, learner) | {"separately": "vendor"}
    fit = sd.estimate("income ~ age + sex", pd.concat(parts), _survey(rng), **options)
    return _pooled(fit, {"income": people["income"].mean()})


class _AsIfFlexible(sd.learners.GLM):
    """Logistic models, which are cross-fitted and shifted for a banner as any learner's are."""


def banner(rng: np.random.Generator, learner: str) -> pd.DataFrame:
    """The columns of a banner that only the panel has, and differences between overlapping ones."""
    people = waves()[0]
    panel = people[rng.random(len(people)) < _chance(_YOUTH[1])]
    options = fit_options(rng, learner) | {"banner": ["party", "sex"]}
    if learner == "glm":
        options["learner"] = _AsIfFlexible()
    fit = sd.estimate("steady ~ age + sex", panel, _survey(rng), **options)
    truths = {"all": people["steady"].mean()}
    for name in ("party", "sex"):
        truths |= {f"{name}: {k}": v for k, v in people.groupby(name)["steady"].mean().items()}
    rows = [judged(fit.tidy(), truths)]
    for one, other in (("party: a", "all"), ("party: c", "sex: M"), ("party: a", "party: b")):
        difference = {f"{one} - {other}": truths[one] - truths[other]}
        rows.append(judged(fit.contrast(one, other), difference))
    return pd.concat(rows)


def _pooled(fit: sd.Result, truths: dict[str, float]) -> pd.DataFrame:
    rows = fit.pooled()
    rows = rows[rows["outcome"].isin(truths)]
    names = zip(rows["method"], rows["outcome"], strict=True)
    found = judged(rows, {f"{method} {y}": truths[y] for method, y in names})
    return found.assign(rejected=1.0 * (rows["p_value"] < 0.05))


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    groups = runs.reindex(columns=runs.columns.union(["rejected"])).groupby(
        ["case", "quantity"], sort=False
    )
    deviation = groups["estimate"].std()
    columns = {
        "coverage, %": 100 * groups["covered"].mean(),
        "bias/SD": ((groups["estimate"].mean() - groups["truth"].first()) / deviation).round(2),
        "SE/SD": (groups["std_error"].mean() / deviation).round(2),
        "test rejects, %": 100 * groups["rejected"].mean(),
    }
    return pd.DataFrame(columns).reset_index()


CASES: dict[str, Case] = {
    "shared_survey": partial(trend, "shared", 0.0, None),
    "own_surveys": partial(trend, "own", 0.0, None),
    "margins": partial(trend, "margins", 0.0, None),
    "recurring": partial(trend, "shared", 0.85, "id"),
    "recurring_without_ids": partial(trend, "shared", 0.85, None),
    "vendors": vendors,
    "banner": banner,
}
main = command("waves", __doc__, CASES, [summary], waves, "glm")

if __name__ == "__main__":
    main()
