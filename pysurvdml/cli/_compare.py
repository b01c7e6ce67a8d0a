"""`pysurvdml compare`."""

from pathlib import Path
from typing import Any

import click

from pysurvdml.cli._flags import FLAGS, SectionedCommand, given

# fmt: off
_SECTIONS = {
    **{title: FLAGS[title] for title in ("Files", "The reference and its design")},
    "Output": [
        click.Option(["--column"], multiple=True, metavar="COLUMN",
                     help="Compare only this column; repeat for more."),
        click.Option(["--write-config"], type=click.Path(path_type=Path), metavar="FILE",
                     help="Start a TOML file for estimate, with these flags and the proposals."),
    ],
}
# fmt: on


@click.command(cls=SectionedCommand, sections=_SECTIONS)
def compare(column: tuple[str, ...], write_config: Path | None, **flags: Any) -> None:
    """Set a panel beside its reference, list every mismatch, and propose how to mend them.

    \b
      pysurvdml compare --data panel.csv --reference survey.dta --weights wt \\
          --write-config analysis.toml
      pysurvdml compare --config analysis.toml
    """
    import pysurvdml as sd
    from pysurvdml.cli._config import build_plan
    from pysurvdml.cli._plan import read_samples
    from pysurvdml.cli._starter import require_new, write_starter

    plan = build_plan(given(flags), needs_formula=False)
    if write_config:
        require_new(write_config, plan)
    plan.settings.pop("formula", None)  # No column is an outcome yet, so no code stops the run.
    data, design = read_samples(plan, every_column=True)
    panel = data[0] if isinstance(data, list) else data
    found = sd.compare(panel, design, list(column) or None)
    if write_config:
        write_starter(write_config, plan, found, panel, design)
        click.echo(f"Wrote {write_config}. Check its proposals, and add the formula.", err=True)
    click.echo(str(found))
