"""The comparisons, and the figures that each gives."""

from collections.abc import Callable
from dataclasses import dataclass

from benchmarks._clock import Figures

# Figures by their labels, each made from our side and the other.
Comparisons = dict[str, Callable[[Figures, Figures], float]]


@dataclass(frozen=True)
class Row:
    """Our side, then the side that it is compared with, if any."""

    sides: tuple[str, ...]
    comparisons: Comparisons


def _faster(clock: str) -> Comparisons:
    return {"times as fast": lambda a, b: b[clock] / a[clock]}


def _ratio(label: str, key: str) -> Comparisons:
    return {label: lambda a, b: a[key] / b[key]}


def _excess(label: str, key: str) -> Comparisons:
    return {f"{label}, %": lambda a, b: 100 * (a[key] / b[key] - 1)}


def _gap(a: Figures, b: Figures) -> float:
    return abs(a["estimate"] - b["estimate"]) / b.get("std_error", a["std_error"])


_FASTER, _MEMORY = _faster("cpu"), _ratio("memory ratio", "megabytes")
_SAME_ANSWER = _FASTER | {"estimates apart, in standard errors": _gap}
_LOSSES = _excess("excess outcome loss", "outcome_loss") | _excess(
    "excess selection loss", "selection_loss"
)
_OVERHEAD = _excess("overhead", "cpu")
_GROWTH = _ratio("time ratio", "cpu") | _MEMORY
_PARALLEL = _faster("wall") | {"busy threads": lambda a, _: a["busy_threads"]}

ROWS = {
    "hal": Row(("HAL", "hal9001"), _SAME_ANSWER | _LOSSES),
    "auto": Row(("auto", "SuperLearner.paper"), _SAME_ANSWER),
    "twin": Row(("Stack.paper, one fold", "SuperLearner.paper, one fold"), _FASTER),
    "glm": Row(("glm, 1,000,000", "nonprobsvy"), _FASTER | _MEMORY),
    "bridge-hal": Row(("hal9001, bridge", "hal9001, Rscript"), _OVERHEAD),
    "bridge-sl": Row(("SuperLearner, bridge", "SuperLearner, Rscript"), _OVERHEAD),
    "cores": Row(("2 cores", "1 core"), _PARALLEL),
    "cores-again": Row(("2 cores, later call", "1 core, later call"), _PARALLEL),
    "cores-r": Row(("2 cores, R", "1 core, R"), _PARALLEL),
    "cores-r-long": Row(("2 cores, R, long", "1 core, R, long"), _PARALLEL),
    "scale-glm": Row(("glm, 1,000,000", "glm, 100,000"), _GROWTH),
    "scale-auto": Row(("auto, 1,000,000", "auto, 100,000"), _GROWTH),
    "shares": Row(("auto, 17 shares",), {}),
    "covariates": Row(("auto, 25 covariates",), {}),
    "states": Row(("auto, 51 states",), {}),
    "crosstabs": Row(("glm, crosstabs", "rake and svyby"), _SAME_ANSWER),
    "groups-100": Row(("glm, 100 groups", "glm, 50 groups"), _GROWTH),
    "groups-200": Row(("glm, 200 groups", "glm, 100 groups"), _GROWTH),
    "margins": Row(("ten margins", "rake"), _SAME_ANSWER | _MEMORY),
}
