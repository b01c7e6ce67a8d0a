"""`pysurvdml estimate`."""

from typing import Any

import click

from pysurvdml.cli._flags import FLAGS, SectionedCommand, given


@click.command(cls=SectionedCommand, sections=FLAGS)
def estimate(**flags: Any) -> None:
    """Estimate means, shares, quantiles or coefficients from a panel and a reference.

    \b
      pysurvdml estimate --data panel.csv --reference survey.dta \\
          --formula "y ~ age + sex" --weights wt --strata stratum --cluster psu
      pysurvdml estimate --config analysis.toml --report report.html --workbook tables.xlsx
    """
    from pysurvdml.cli._config import build_plan
    from pysurvdml.cli._run import run

    run(build_plan(given(flags)))
