"""`pysurvdml small-areas`: the flags of `estimate` that apply, and those of the areas."""

from pathlib import Path
from typing import Any

import click

from pysurvdml.cli._area_settings import AREA_OUTPUT, AREAS, REFUSED
from pysurvdml.cli._flags import FLAGS, SectionedCommand, click_option, given, repeatable
from pysurvdml.cli._settings import Setting

_KEPT = {
    title: [flag for flag in flags if flag.name not in REFUSED] for title, flags in FLAGS.items()
}
_SAVE = Setting("save", Path, "Save the result as .json.")
_SECTIONS = {
    "The areas": [
        *map(click_option, AREAS),
        repeatable("--area-data-option", "KEY=VALUE", "How to read --area-data."),
    ],
    **_KEPT,
    "Output": [
        *(click_option(_SAVE) if flag.name == "save" else flag for flag in _KEPT["Output"]),
        *map(click_option, AREA_OUTPUT),
    ],
}


@click.command("small-areas", cls=SectionedCommand, sections=_SECTIONS)
def small_areas(**flags: Any) -> None:
    """Estimate means and shares in every state, seat or district.

    \b
      pysurvdml small-areas --data panel.csv --reference census.csv --count people \\
          --formula "vote ~ age_band + degree" --area seat --area-data last_election.csv \\
          --seats --area-table seats.csv --report seats.html
    """
    from pysurvdml.cli._small_areas_run import run

    run(given(flags))
