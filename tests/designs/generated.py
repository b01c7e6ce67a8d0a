"""Seeded random designs with domains, each written for `Design` and for R's survey."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import pysurvdml as sd
from tests.support import numbers_from_r

OLD_ADJUSTMENT = (
    "Our lonely_psu='adjust' differs from this old survey's, which centres on zero. "
    "Install current survey to compare it."
)
DOMAINS = 3
RULES = ("fail", "remove", "certainty", "average", "adjust")
TYPES = ("BRR", "Fay", "JK1", "JK2", "JKn", "bootstrap", "successive-difference", "ACS", "other")


@dataclass(frozen=True)
class Case:
    seed: int
    data: pd.DataFrame
    settings: dict
    r_design: str
    calibrations: tuple = ()

    def design(self):
        design = sd.Design(self.data, **self.settings)
        for arguments in self.calibrations:
            design = design.calibrate(*arguments)
        return design

    def domains(self):
        """The rows of everyone, and then of each domain."""
        groups = (np.flatnonzero(self.data.g == g) for g in range(DOMAINS))
        return [np.arange(len(self.data)), *groups]


def make_case(seed):
    rng = np.random.default_rng(seed)
    calibrate = seed % 3 == 2
    data = _rows(rng, least=4 if calibrate else rng.choice([1, 2]))
    describe = _replicated if rng.random() < 0.4 else _clustered
    settings, code = describe(rng, data, calibrate)
    steps = []
    for _ in range(calibrate * rng.choice([1, 1, 2])):
        arguments, code = _calibration(rng, data, settings, code)
        steps.append(arguments)
    return Case(seed, data, settings, code, tuple(steps))


def _rows(rng, least):
    rows = [
        (h, psu, house, person)
        for h in range(rng.integers(1, 6))
        for psu in range(rng.integers(max(least, 2 * (h == 0)), 7))
        for house in range(rng.integers(1 + (rng.random() > 0.02), 5))
        for person in range(rng.integers(2, 4))
    ]
    data = pd.DataFrame(rng.permutation(rows), columns=["h", "psu", "house", "person"])
    size, cluster = len(data), data.groupby(["h", "psu"]).ngroup().to_numpy()
    spread = [np.arange(size), cluster, data.h.to_numpy()][rng.integers(3)]
    domain = rng.choice(DOMAINS, size, p=[0.6, 0.3, 0.1])[spread]
    return data.assign(
        g=np.where(rng.random(size) < rng.choice([0, 0.1]), 0, domain),
        y=rng.normal(5, size=size) + rng.normal(size=size)[cluster] + data.h,
        x=rng.normal(size=size),
        a=np.array(["p", "q"])[(data.person + data.psu) % 2],
        b=rng.permutation(size) % 2,
        wt=rng.uniform(20, 60, size) * rng.uniform(1, 3, size)[cluster],
    )


def _clustered(rng, data, calibrate):
    stages = ["psu", "house", "person"][: rng.integers(4)]
    rule = str(rng.choice(RULES))
    settings = {"weights": "wt", "strata": "h", "cluster": stages or None, "lonely_psu": rule}
    code = f"~{' + '.join(stages) or 1}, strata = ~h, nest = TRUE, data = d"
    if not calibrate and rng.random() < 0.3:
        data.loc[(rng.random(len(data)) < 0.1) | ((data.psu == 2) & (data.h == 0)), "wt"] = 0
    if rng.random() < 0.6:
        as_fractions, parents, settings["fpc"] = rng.random() < 0.5, ["h"], []
        for stage in stages or [None]:
            groups = data.groupby(parents)
            sampled = groups[stage].transform("nunique") if stage else groups.y.transform("size")
            extra = rng.choice([0, 1, 5, 40], len(data))[groups.ngroup()]
            extra += 3 * (data.h == 0)
            data[f"n_{stage}"] = sampled / (sampled + extra) if as_fractions else sampled + extra
            settings["fpc"].append(f"n_{stage}")
            parents.append(stage)
        code += f", fpc = ~{' + '.join(settings['fpc'])}"
    if "fpc" in settings and not calibrate and rng.random() < 0.3:
        settings["weights"] = None
    else:
        code += ", weights = ~wt"
    return settings, f"{{options(survey.lonely.psu = '{rule}'); svydesign({code})}}"


def _replicated(rng, data, calibrate):
    kind = str(rng.choice(TYPES))
    cluster = data.groupby(["h", "psu"]).ngroup().to_numpy()
    clusters = cluster.max() + 1
    count = clusters if kind in ("JK1", "JKn") else int(rng.integers(4, 25))
    settings = {"weights": "wt", "replicates": "^rep", "replicate_type": kind}
    if kind == "JK1":
        factors = (1 - np.eye(count))[cluster] * count / (count - 1)
        settings["scale"] = float((count - 1) / count)
    elif kind == "JKn":
        stratum = data.h.groupby(cluster).first().to_numpy()
        n = np.bincount(stratum)[stratum]
        factors = np.where(stratum[:, None] == stratum, n / np.maximum(n - 1, 1), 1)
        factors = (factors * (1 - np.eye(count) * (n > 1)))[cluster]
        settings |= {"scale": 1, "rscales": ((n - 1) / n).tolist()}
    else:
        values = [0.6, 1.4] if calibrate else [[0, 2], [0.3, 1, 1.7], [-0.2, 1, 2.2]][count % 3]
        factors = rng.choice(values, (clusters, count))
        factors[0] = 1
        factors = factors[cluster]
        settings |= {"Fay": {"rho": 0.3}, "other": {"scale": 0.1, "rscales": [0.7] * count}}.get(
            kind, {}
        )
    combined = settings["combined_weights"] = bool(rng.random() < 0.7)
    columns = (factors * data.wt.to_numpy()[:, None]).round(rng.choice([0, 2, 4, 12]))
    data[[f"rep{k}" for k in range(count)]] = columns if combined else factors
    if (kind != "ACS" and rng.random() < 0.5) or (kind == "ACS" and rng.random() < 0.7):
        settings["mse"] = bool(rng.random() < 0.5)
    arguments = [
        f"{name.replace('_', '.')} = {_in_r(value)}"
        for name, value in settings.items()
        if name in ("scale", "rscales", "rho", "mse", "combined_weights")
    ]
    if kind == "ACS" and "mse" not in settings:  # Only older releases need to be told.
        arguments.append("mse = if (packageVersion('survey') < '4.5') TRUE else acs_default")
    code = f"data = d, weights = ~wt, repweights = '^rep', type = '{kind}', {', '.join(arguments)}"
    return settings, f"svrepdesign({code})"


def _calibration(rng, data, settings, code):
    """Margins near the sample's own, so that linear weights stay positive."""
    weights = data.wt * rng.uniform(0.7, 1.3, len(data)) * np.where(data.a == "p", 1.1, 1)
    method = str(rng.choice(["raking", "linear"]))
    bounds = None if "replicates" in settings or rng.random() < 0.5 else (0.8, 1.3)
    keys = [["a"], ["a", "b"], [("a", "b")]][rng.integers(3)]
    margins = {key: weights.groupby([data[k] for k in key]).sum() for key in keys}
    terms = {"a": "I(a == 'q')", "b": "b", ("a", "b"): "I(a == 'q') * b"}
    columns = [1, data.a == "q"] + [data.b] * (keys != ["a"])
    formula = [terms[key] for key in keys]
    if rng.random() < 0.5:
        margins["x"] = np.average(data.x, weights=weights)
        formula.append("x")
        columns.append(data.x)
    columns += [(data.a == "q") * data.b] * (keys == [("a", "b")])
    totals = [float((weights * values).sum()) for values in columns]
    limits = f", bounds = {_in_r(bounds)}" if bounds else ""
    return (margins, method, bounds), (
        f"calibrate({code}, ~{' + '.join(formula)}, {_in_r(totals)}, calfun = '{method}', "
        f"epsilon = 1e-12, compress = FALSE{limits})"
    )


def _in_r(value):
    if isinstance(value, list | tuple):
        return f"c({', '.join(map(_in_r, value))})"
    return str(value).upper()


def ask_survey(cases):
    """For each case and domain: the mean, its error, the total's error, and `degf`.

    -1 marks an error from survey, and -2 a variance that is not a number.
    """
    calls = ",\n".join(f"ask(cases{case.seed}, function(d) {case.r_design})" for case in cases)
    found = numbers_from_r(
        f"""suppressMessages(library(survey))
        acs_default <- svrepdesign(data = data.frame(x = 1:2), weights = 1:2,
                                   repweights = diag(2), type = "ACS")$mse
        one <- function(part) {{
          mean <- svymean(~y, part)
          found <- c(coef(mean), SE(mean), SE(svytotal(~y, part)), max(degf(part), 0))
          replace(found, is.na(found), -2)
        }}
        ask <- function(d, build) {{
          design <- try(build(d), silent = TRUE)
          sapply(-1:{DOMAINS - 1}, function(k) tryCatch(
            one(if (k < 0 || all(d$g == k)) design else subset(design, g == k)),
            error = function(e) rep(-1, 4)
          ))
        }}
        suppressWarnings(c({calls}))""",
        **{f"cases{case.seed}": case.data for case in cases},
    )
    return found.reshape(len(cases), DOMAINS + 1, 4)
