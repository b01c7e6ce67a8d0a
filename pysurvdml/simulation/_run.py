"""Running a study's replicates in parallel, and resuming them."""

import hashlib
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import fields
from numbers import Integral
from typing import Any

import cloudpickle
import joblib
import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from pysurvdml._base.checks import require_count
from pysurvdml._base.describe import describe
from pysurvdml._base.errors import OptionError
from pysurvdml.simulation._methods import Fit, Method, plan_fits
from pysurvdml.simulation._paper import paper_scenario
from pysurvdml.simulation._population import Population
from pysurvdml.simulation._replicate import run_packed
from pysurvdml.simulation._scenario import Scenario
from pysurvdml.simulation._store import Store
from pysurvdml.simulation._study import Study, study_of


def run(
    scenarios: Scenario | str | int | Iterable[Scenario | str | int],
    estimators: Method | str | Iterable[Method | str] = "parametric",
    *,
    replicates: int = 400,
    seed: int = 1,
    directory: str | os.PathLike[str] | None = None,
    n_jobs: int = 1,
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
    scheduler : str, optional
        The address of a running Dask scheduler, whose workers then do the work.
    progress : bool, optional
        Whether to show a progress bar. By default, on a terminal.

    Returns
    -------
    Study

    Examples
    --------
    >>> import pysurvdml as sd
    >>> study = sd.simulation.run(["12b", "24b"], ["DR2", "KH"], replicates=3)
    >>> study.table()["replicates"].tolist()
    [3, 3, 3, 3]
    """
    require_count("replicates", replicates, 1)
    require_count("seed", seed, 0)
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise OptionError(f"n_jobs must be a whole number other than 0, not {n_jobs!r}.")
    if scheduler is not None and n_jobs != 1:
        raise OptionError("n_jobs does not apply with a scheduler, whose workers are all used.")
    named, fits = _by_name(_several(scenarios)), plan_fits(_several(estimators))
    store = None if directory is None else Store(directory)
    with _workers(n_jobs, scheduler) as parallel:
        records = []
        if store:
            store.claim(_settings(named, fits, int(seed)))
            records = [record for record in store.records() if record["replicate"] <= replicates]
        done = {(record["scenario"], record["replicate"]) for record in records}
        results = parallel(_tasks(named, fits, int(seed), replicates, done))
        hidden = None if progress is None else not progress
        bar = tqdm(total=len(named) * replicates, initial=len(done), unit=" rep", disable=hidden)
        with bar, closing(results):
            for record in results:
                if store:
                    store.save(list(named).index(record["scenario"]), record)
                records.append(record)
                bar.update()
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


def _tasks(
    named: dict[str, Scenario], fits: list[Fit], seed: int, count: int, done: set[tuple[str, int]]
) -> Iterator[Any]:
    for name, scenario in named.items():
        # joblib and Dask send a large array to each worker once, however many tasks use it.
        packed = np.frombuffer(cloudpickle.dumps((scenario, fits)), dtype=np.uint8)
        key = uuid.uuid4().hex
        for replicate in range(1, count + 1):
            if (name, replicate) not in done:
                yield joblib.delayed(run_packed)(key, packed, seed, replicate)


@contextmanager
def _workers(n_jobs: int, scheduler: str | None) -> Iterator[joblib.Parallel]:
    streaming = {"return_as": "generator_unordered", "batch_size": 1}
    if scheduler is None:
        yield joblib.Parallel(n_jobs, backend="loky", **streaming)
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise OptionError("A scheduler needs Dask: run `pip install distributed`.") from error
    try:
        client = Client(scheduler)
    except (OSError, ValueError) as error:
        raise OptionError(f"No Dask scheduler answers at {scheduler!r}: {error}") from error
    with client, joblib.parallel_config(backend="dask", client=client):
        yield joblib.Parallel(-1, **streaming)


def _settings(named: dict[str, Scenario], fits: list[Fit], seed: int) -> dict[str, Any]:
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


def _describe_fit(fit: Fit) -> str:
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
