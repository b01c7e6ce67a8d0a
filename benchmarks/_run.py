"""Measuring sides in fresh processes, and keeping their figures."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field
from datetime import date
from importlib.util import find_spec
from pathlib import Path

import joblib

from benchmarks import _data
from benchmarks._clock import Figures
from benchmarks._sides import SIDES, Side
from pysurvdml import StorageError
from pysurvdml._base.atomic import write_text

FORMAT = 1
THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
ABSENT = "p <- commandArgs(TRUE); cat(setdiff(p, .packages(all.available = TRUE)))"


def obstacle(side: Side) -> str | None:
    """Why this machine cannot measure a side, if it cannot."""
    if (side.cores or 1) > joblib.cpu_count():
        return f"it needs {side.cores} cores"
    if not side.r_packages:
        return None
    if not shutil.which("Rscript"):
        return "R is not installed"
    if side.bridged and not find_spec("rpy2"):
        return "rpy2 is not installed (pysurvdml r setup)"
    command = ["Rscript", "-e", ABSENT, *side.r_packages]
    absent = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    return f"R lacks {', '.join(absent)} (install.packages in R)" if absent else None


@dataclass
class Session:
    """One run of the benchmarks. Each side is saved as soon as it has been measured."""

    folder: Path  # For the figures.
    scratch: Path  # For the data.
    reuse: str  # Which saved figures stand: "none", "peers" or "all".
    checksums: dict[str, str] = field(default_factory=dict)
    done: dict[str, Figures] = field(default_factory=dict)

    def measure(self, names: list[str]) -> None:
        """The sides take turns or run together, so that changes in load fall on them alike."""
        runs: dict[str, list[Figures]] = {name: [] for name in names if not self._recall(name)}
        together = all(SIDES[name].pinned for name in names)
        pool = joblib.Parallel(2 if together else 1, backend="threading", return_as="generator")
        while due := list(runs):
            found = pool(joblib.delayed(self._run_once)(name) for name in due)
            for name, figures in zip(due, found, strict=True):
                runs[name].append(figures)
                if len(runs[name]) == SIDES[name].runs:
                    self._keep(name, runs.pop(name))

    def _path(self, name: str) -> Path:
        return self.folder / f"{re.sub(r'[^A-Za-z0-9]+', '-', name)}.json"

    def _recall(self, name: str) -> bool:
        side, path = SIDES[name], self._path(name)
        if side.data not in self.checksums:
            self.checksums[side.data] = _data.save(side.data, self.scratch)
        wanted = self.reuse == "all" or (self.reuse == "peers" and side.peer)
        if name not in self.done and wanted and path.exists():
            saved = json.loads(path.read_text())
            if saved["format"] > FORMAT:
                raise StorageError(f"{path} has a newer format. Run without --reuse to replace it.")
            if saved["data"] == self.checksums[side.data]:
                print(f"Reusing {name}, measured on {saved['date']}", file=sys.stderr)
                self.done[name] = saved["figures"]
        return name in self.done

    def _keep(self, name: str, runs: list[Figures]) -> None:
        clock = "wall" if SIDES[name].cores else "cpu"
        self.done[name] = sorted(runs, key=lambda run: run[clock])[len(runs) // 2]
        saved = {
            "format": FORMAT,
            "date": str(date.today()),
            "data": self.checksums[SIDES[name].data],
            "figures": self.done[name],
            "runs": runs,
        }
        self.folder.mkdir(parents=True, exist_ok=True)
        write_text(self._path(name), json.dumps(saved, indent=1))

    def _run_once(self, name: str) -> Figures:
        print(f"Measuring {name}", file=sys.stderr, flush=True)
        environment = {key: value for key, value in os.environ.items() if key not in THREAD_LIMITS}
        if SIDES[name].cores is None:
            environment |= dict.fromkeys(THREAD_LIMITS, "1")
        with tempfile.TemporaryDirectory() as place:
            output = Path(place, "figures.json")
            subprocess.run(
                [sys.executable, "-m", "benchmarks._sides", name, self.scratch, output],
                cwd=Path(__file__).parents[1], env=environment, stdout=sys.stderr, check=True,
            )  # fmt: skip
            return json.loads(output.read_text())
