"""Run the benchmarks, and print their tables as Markdown."""

import compileall
import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

import click

import pysurvdml as sd
from benchmarks._clock import Figures
from benchmarks._rows import ROWS
from benchmarks._run import Session, obstacle
from benchmarks._sides import SIDES

COLUMNS = {
    "wall": ("wall, s", ".2f"),
    "cpu": ("CPU, s", ".2f"),
    "megabytes": ("peak, MB", ".0f"),
    "estimate": ("estimate", ".5f"),
    "std_error": ("standard error", ".5f"),
}


@click.command()
@click.argument("rows", nargs=-1, type=click.Choice(list(ROWS)))
@click.option(
    "--reuse",
    type=click.Choice(["none", "peers", "all"]),
    default="none",
    help="Keep saved figures: the slow R peers' after tuning, or all to resume a broken run.",
)
@click.option(
    "--folder",
    type=click.Path(file_okay=False, path_type=Path),
    default="runs/benchmarks",
    show_default=True,
    help="Where figures are saved.",
)
def main(rows: tuple[str, ...], reuse: str, folder: Path) -> None:
    """Time pysurvdml beside the R tools. With no rows named, run them all."""
    compared, remarks, failed = [], [], False
    compileall.compile_dir(Path(sd.__file__).parent, quiet=2)  # As pip does; workers load it.
    with tempfile.TemporaryDirectory() as scratch:
        session = Session(folder, Path(scratch), reuse)
        for name in rows or ROWS:
            row = ROWS[name]
            obstacles = {side: obstacle(SIDES[side]) for side in row.sides}
            remarks += [f"Skipped {side}: {why}." for side, why in obstacles.items() if why]
            try:
                session.measure([side for side, why in obstacles.items() if not why])
            except sd.StorageError as error:
                raise click.ClickException(str(error)) from error
            except subprocess.CalledProcessError:
                remarks.append(f"The {name} row failed; its error is printed above.")
                failed = True
            if session.done.keys() >= set(row.sides):
                sides = [session.done[side] for side in row.sides]
                for label, figure in row.comparisons.items():
                    compared.append([name, label, f"{figure(*sides):.3g}"])
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    header = ["work", *(title for title, _ in COLUMNS.values())]
    print(_table(header, [[name, *_cells(found)] for name, found in session.done.items()]))
    print(_table(["row", "figure", "measured"], compared), *remarks, sep="\n")
    sys.exit(int(failed))


def _cells(figures: Figures) -> list[str]:
    return [format(figures[k], form) if k in figures else "" for k, (_, form) in COLUMNS.items()]


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


if __name__ == "__main__":
    main()
