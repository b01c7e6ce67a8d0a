"""Running a study's replicates in parallel, and resuming them."""

import hashlib
import os
from collections.abc import Iterable
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pysurvdml as sd
from pysurvdml._base.checks import require_count
from pysurvdml._base.describe import describe
from pysurvdml._base.errors import OptionError
from pysurvdml._base.wording import option
from pysurvdml._running.executors import connected
from pysurvdml._running.parcels import Shared
from pysurvdml._running.runner import Workers
from pysurvdml.simulation._methods import Method, PlannedFit, plan_fits
from pysurvdml.simulation._paper import paper_scenario
from pysurvdml.simulation._population import Population
from pysurvdml.simulation._replicate import Replicate, run_replicate
from pysurvdml.simulation._scenario import Scenario
from pysurvdml.simulation._store import StudyStore
from pysurvdml.simulation._study import Study, study_of


def run(
    scenarios: Scenario | str | int | Iterable[Scenario | str | int],
    estimators: Method | str | Iterable[Method | str] = "parametric",
    *,
    replicates: int = 400,
    seed: int = 1,
    directory: str | os.PathLike[str] | None = None,
    n_jobs: int = 1,
    executor: Any = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> Study:
    """Apply estimators to repeated samples from known populations.

    Parameters
    ----------
    scenarios : Scenario, str or int, or several
        Your own, or the paper's by name: 1 to 24 and "1b" to "24b".
    estimators : Method or str, or several
        The paper's labels, such as "DR2.xgb5"; the groups "parametric", "glm", "xgb5", "xgb1",
        "hal5", "hal1", "paper" (all 25) and "auto"; or your own methods.
    replicates : int
        The number for each scenario. It may change when a study is resumed.
    seed : int
        One seed gives one set of samples, whatever the estimators, other scenarios or workers.
    directory : path, optional
        Where each replicate is saved as it ends. The same call then resumes the study.
    n_jobs : int
        The number of processes; -1 for one on each core.
    executor : optional
        A Dask `Client` or a `concurrent.futures` executor, in place of `n_jobs`.
    scheduler : str, optional
        The address of a running Dask scheduler, whose workers then do the work.
    progress : bool, optional
        Whether to report progress on standard error. By default a long study does: with a bar on a
        terminal, and otherwise with a line now and then.

    Returns
    -------
    Study
        Every replicate's estimates. `Study.table` summarises them.

    References
    ----------
    Seaman, Nyberg, Copas and Presanis, arXiv:2508.08948.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> study = sd.simulation.run(["12b", "24b"], ["DR2", "KH"], replicates=3)
    >>> study.table()["replicates"].tolist()
    [3, 3, 3, 3]
    """
    require_count("replicates", replicates, 1)
    require_count("seed", seed, 0)
    if scheduler is not None and executor is not None:
        raise OptionError(
            f"Give {option('executor', of='run')} or {option('scheduler', of='run')}, not both."
        )
    named, fits = _by_name(_several(scenarios)), plan_fits(_several(estimators))
    plans = {name: Shared((scenario, fits)) for name, scenario in named.items()}
    jobs = {
        (name, number): partial(_task, plans[name], int(seed), number)
        for name in named
        for number in range(1, replicates + 1)
    }
    store = None if directory is None else StudyStore(directory)

    def keep(key: tuple[str, int], record: Replicate) -> None:
        if store:
            store.save(list(named).index(key[0]), record)

    with connected(scheduler, n_jobs) as client:
        workers = Workers.checked(
            n_jobs, client or executor, progress, preload=sd.estimate.__module__, may_start_r=True
        )
        found = {}
        if store:
            store.claim(_settings(named, fits, int(seed)), [fit.options for fit in fits])
            saved = {
                (record["scenario"], record["replicate"]): record for record in store.records()
            }
            found = {key: saved[key] for key in jobs if key in saved}
        records = list(workers.run(jobs, found, keep, "Simulating", "replicate").values())
    return study_of(records, list(named), [label for fit in fits for label in fit.labels])


def _several(given: Any) -> list[Any]:
    single = isinstance(given, str) or not isinstance(given, Iterable)
    return [given] if single else list(given)


def _by_name(scenarios: list[Scenario | str | int]) -> dict[str, Scenario]:
    named: dict[str, Scenario] = {}
    for item in scenarios:
        scenario = item if isinstance(item, Scenario) else paper_scenario(item)
        if scenario.name in named:
            raise OptionError(f"Two scenarios are named {scenario.name!r}: rename or drop one.")
        named[scenario.name] = scenario
    if not named:
        raise OptionError("scenarios is empty: name at least one, such as '13b'.")
    return named


def _task(plan: Shared[Any], seed: int, number: int) -> partial[Replicate]:
    return partial(run_replicate, plan, seed, number)


def _settings(named: dict[str, Scenario], fits: list[PlannedFit], seed: int) -> dict[str, Any]:
    """All that decides a replicate's result, in order, as JSON would give it back."""
    populations = {
        item: _population_digest(item) for item in {s.population for s in named.values()}
    }
    return {
        "seed": seed,
        "scenarios": [
            [name, _scenario_digest(scenario, populations[scenario.population])]
            for name, scenario in named.items()
        ],
        "estimators": [[label, _describe_fit(fit)] for fit in fits for label in fit.labels],
    }


def _describe_fit(fit: PlannedFit) -> str:
    sources = [learner._fingerprint() for learner in fit.learners]
    return describe([dict(sorted(fit.options.items())), fit.withhold, sources])


def _population_digest(population: Population) -> str:
    roles = [population.covariates, population.cluster, population.household, population.strata]
    columns = list(dict.fromkeys([*population.covariates, *population._stages]))
    rows = pd.util.hash_pandas_object(population.units[columns], index=False)
    return hashlib.sha256(repr(roles).encode() + rows.to_numpy().tobytes()).hexdigest()


def _scenario_digest(scenario: Scenario, population: str) -> str:
    """Functions count by their values, so an edit to one is noticed and a move is not."""
    plain = [getattr(scenario, item.name) for item in fields(scenario) if item.repr]
    digest = hashlib.sha256(f"{population}{plain}{scenario._outcome_name}".encode())
    for role in ("outcome", "selection"):
        digest.update(scenario._evaluate(role).astype(np.float32).tobytes())
    return digest.hexdigest()
