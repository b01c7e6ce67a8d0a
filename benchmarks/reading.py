"""Read synthetic CSV files beside pandas: `python -m benchmarks.reading`.

Each reading has a fresh process. Its CPU time and the growth of its peak memory leave out the
imports. Of several repeats, the least time is shown.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks._clock import Figures, measuring

IN_USE = ["age", "region", "weight", "smokes"]
# How each file is written, and what pandas must be told to read it. `read` is told nothing.
STYLES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "commas": ({}, {}),
    "quoted text": ({"quoting": 2, "lineterminator": "\r\n"}, {}),
    "decimal commas": ({"sep": ";", "decimal": ","}, {"sep": ";", "decimal": ","}),
    "four columns": ({}, {"usecols": IN_USE}),
    "all floats": ({"float_format": "%.6f"}, {}),
    "500 columns": ({}, {}),
}


def synthetic(style: str, rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    if style == "all floats":
        return pd.DataFrame(rng.normal(size=(rows, 5))).add_prefix("x")
    if style == "500 columns":
        return pd.DataFrame(rng.integers(1, 6, (rows // 25, 500))).add_prefix("q")
    return pd.DataFrame(
        {
            "id": np.arange(rows) + 1,
            "age": rng.integers(18, 90, rows),
            "sex": rng.choice(["Female", "Male"], rows),
            "region": rng.choice(["North", "South", "Île-de-France", "West"], rows),
            "weight": rng.uniform(10, 900, rows).round(4),
            "income": np.where(rng.random(rows) < 0.1, np.nan, rng.integers(5, 200, rows) * 500),
            "smokes": rng.choice(["yes", "no"], rows),
            "psu": rng.integers(1, 2000, rows),
        }
    )


def read_once(reader: str, style: str, path: str) -> Figures:
    from pysurvdml.files import read

    told = STYLES[style][1]
    with measuring() as before:
        pass
    with measuring() as figures:
        pd.read_csv(path, **told) if reader == "pandas" else read(path, columns=told.get("usecols"))
    return figures | {"growth": figures["megabytes"] - before["megabytes"]}


def in_fresh_process(*arguments: str) -> Figures:
    command = [sys.executable, "-m", "benchmarks.reading", "--once", *arguments]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--styles", nargs="+", choices=list(STYLES), default=list(STYLES))
    parser.add_argument("--once", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.once:
        print(json.dumps(read_once(*arguments.once)))
        return
    print("| file | MB | CPU seconds | pandas | peak MB (growth) | pandas |\n" + "|---" * 6 + "|")
    for style in arguments.styles:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "synthetic.csv")
            synthetic(style, arguments.rows).to_csv(path, index=False, **STYLES[style][0])
            sides = [
                min(
                    (in_fresh_process(reader, style, str(path)) for _ in range(arguments.repeats)),
                    key=lambda figures: figures["cpu"],
                )
                for reader in ("pysurvdml", "pandas")
            ]
            cells = [style, f"{path.stat().st_size / 1e6:.0f}", *(f"{s['cpu']:.2f}" for s in sides)]
        cells += [f"{side['megabytes']:.0f} ({side['growth']:.0f})" for side in sides]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
