"""One replicate: draw the samples, apply each fit, and say what came of it."""

import warnings
import zlib
from dataclasses import replace
from typing import Any

import numpy as np

import pysurvdml as sd
from pysurvdml._base.errors import FormulaError, OptionError, RError
from pysurvdml._bridge.session import require
from pysurvdml._running.parcels import Shared
from pysurvdml.simulation._methods import PlannedFit
from pysurvdml.simulation._scenario import WEIGHT, Sample, Scenario

Replicate = dict[str, Any]  # The scenario's name, its number, the truth, and the rows.
_Row = dict[str, Any]
FIGURES = ("estimate", "std_error", "conf_low", "conf_high", "df")


def run_replicate(
    plan: Shared[tuple[Scenario, list[PlannedFit]]], seed: int, replicate: int
) -> Replicate:
    """The random numbers depend on the seed, the scenario's name and the replicate alone."""
    scenario, fits = plan.value  # A worker keeps the scenario, and so its true m and p.
    stream = np.random.SeedSequence(seed, spawn_key=(zlib.crc32(scenario.name.encode()), replicate))
    sample_seed, fit_seed = (int(word) for word in stream.generate_state(2, np.uint64))
    sample = scenario.draw(sample_seed)
    rows = [row for fit in fits for row in _attempt(fit, scenario, sample, fit_seed % (2**31 - 1))]
    return {"scenario": scenario.name, "replicate": replicate, "truth": sample.truth, "rows": rows}


def _attempt(fit: PlannedFit, scenario: Scenario, sample: Sample, seed: int) -> list[_Row]:
    """A fit's failure is a result. A mistake in the study's settings stops the study."""
    try:
        with warnings.catch_warnings(action="ignore"):  # The result holds them.
            return _estimate(fit, scenario, sample, seed)
    except (OptionError, FormulaError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, RError):
            require()  # A worker without a usable R, or a package, is no failure of the method.
            for learner in fit.learners:
                learner._check(scenario.family)
        failure = f"{type(error).__name__}: {error}"
        return [{"estimator": label, "failure": failure} for label in fit.labels]


def _estimate(fit: PlannedFit, scenario: Scenario, sample: Sample, seed: int) -> list[_Row]:
    options = {"formula": sample.formula, **fit.options}
    sample = _as_told(sample, fit.withhold, options.pop("lonely_psu", None))
    unlinked = {"panel_cluster", "survey_cluster"}.intersection(fit.withhold)
    result = sd.estimate(
        **options,
        data=sample.panel,
        design=sample.design,
        cluster=None if unlinked else scenario.population.cluster,
        population_size=None if "weight_scale" in fit.withhold else len(scenario.means),
        seed=seed,
        progress=False,
    )
    tidy = {row["estimator"]: row for row in result.tidy().to_dict("records")}
    if {row["outcome"] for row in tidy.values()} != {scenario._outcome_name}:
        raise FormulaError(f"A method's formula must have the outcome {scenario._outcome_name!r}.")
    shared = {
        "level": fit.options.get("level", 0.95),
        "size_ratio": float(result.weights().sum() / sample.survey[WEIGHT].sum()),
        "warning": " ".join(result.warnings) or None,
    }
    rows = []
    for label, name in fit.labels.items():
        if name not in tidy:
            raise OptionError(f"The method of {label!r} gives no {name!r} row.")
        if np.isfinite(tidy[name]["estimate"]):
            rows.append({"estimator": label, **{key: tidy[name][key] for key in FIGURES}, **shared})
        else:
            rows.append({"estimator": label, "failure": "NoEstimate: The row is empty."})
    return rows


def _as_told(sample: Sample, withhold: tuple[str, ...], lonely_psu: str | None) -> Sample:
    """The sample without the facts that the analyst lacks."""
    if not withhold and lonely_psu is None:
        return sample
    lost = {
        "frame": ["frame"],
        "cluster_prob": ["frame", "cluster_prob"],
        "survey_cluster": ["frame", "cluster_prob", "cluster"],
    }
    changes: dict[str, Any] = {option: None for fact in withhold for option in lost.get(fact, [])}
    if lonely_psu is not None:
        changes["lonely_psu"] = lonely_psu
    survey = sample.survey
    if "weight_scale" in withhold:
        survey = survey.assign(**{WEIGHT: survey[WEIGHT] / survey[WEIGHT].mean()})
    return replace(sample, survey=survey, _design_options=sample._design_options | changes)
