"""The comparisons, and the targets that each is held to."""

from collections.abc import Callable
from dataclasses import dataclass

from benchmarks._clock import Figures


@dataclass(frozen=True)
class Target:
    """A figure made from our side and the other, with the bound that it should keep."""

    label: str
    figure: Callable[[Figures, Figures], float]
    bound: float
    floor: bool = False  # Whether the bound is the least that will do, not the most.

    def cells(self, ours: Figures, other: Figures) -> list[str]:
        value = self.figure(ours, other)
        met = value >= self.bound if self.floor else value <= self.bound
        wanted = f"at {'least' if self.floor else 'most'} {self.bound:g}"
        return [self.label, f"{value:.3g}", wanted, "met" if met else "**missed**"]


@dataclass(frozen=True)
class Row:
    """Our side, the side that it is compared with, and the targets."""

    ours: str
    other: str
    targets: tuple[Target, ...]


def _faster(times: float, clock: str = "cpu") -> Target:
    return Target("times as fast", lambda a, b: b[clock] / a[clock], times, floor=True)


def _ratio(label: str, key: str, bound: float) -> Target:
    return Target(label, lambda a, b: a[key] / b[key], bound)


def _excess(label: str, key: str, bound: float) -> Target:
    return Target(f"{label}, %", lambda a, b: 100 * (a[key] / b[key] - 1), bound)


def _gap(errors: float) -> Target:
    def gap(a: Figures, b: Figures) -> float:
        return abs(a["estimate"] - b["estimate"]) / b["std_error"]

    return Target("estimates apart, in standard errors", gap, errors)


_LOSSES = tuple(_excess(f"excess {n} loss", f"{n}_loss", 2) for n in ("outcome", "selection"))
_OVERHEAD = (_excess("overhead", "cpu", 5),)
_GROWTH = (_ratio("time ratio", "cpu", 12), _ratio("memory ratio", "megabytes", 12))
_GIGABYTES = Target("peak memory, GB", lambda a, _: a["megabytes"] / 1000, 4)
_PARALLEL = (_faster(1.7, "wall"), Target("busy threads", lambda a, _: a["busy_threads"], 2))

ROWS = {
    "hal": Row("HAL", "hal9001", (_faster(10), _gap(0.25), *_LOSSES)),
    "auto": Row("auto", "SuperLearner.paper", (_faster(200), _gap(0.5))),
    "twin": Row("Stack.paper, one fold", "SuperLearner.paper, one fold", (_faster(10),)),
    "glm": Row(
        "glm, 1,000,000", "nonprobsvy", (_faster(10), _ratio("memory ratio", "megabytes", 0.5))
    ),
    "bridge-hal": Row("hal9001, bridge", "hal9001, Rscript", _OVERHEAD),
    "bridge-sl": Row("SuperLearner, bridge", "SuperLearner, Rscript", _OVERHEAD),
    "cores": Row("2 cores", "1 core", _PARALLEL),
    "cores-again": Row("2 cores, later call", "1 core, later call", _PARALLEL),
    "cores-r": Row("2 cores, R", "1 core, R", _PARALLEL),
    "cores-r-long": Row("2 cores, R, long", "1 core, R, long", _PARALLEL),
    "scale-glm": Row("glm, 1,000,000", "glm, 100,000", _GROWTH),
    "scale-auto": Row("auto, 1,000,000", "auto, 100,000", (*_GROWTH, _GIGABYTES)),
}
