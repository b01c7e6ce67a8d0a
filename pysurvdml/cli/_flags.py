"""The flags of the commands that read two samples, in the sections of their help."""

from pathlib import Path
from typing import Any

import click

from pysurvdml.cli._settings import READING, SECTIONS, TABLES, Setting

_FILE = click.Path(path_type=Path)


def click_option(setting: Setting) -> click.Option:
    if setting.kind is bool:
        both = f"{setting.flag}/--no-{setting.flag[2:]}"
        return click.Option([both], default=None, help=setting.help)
    kind: Any = click.Choice(setting.kind) if isinstance(setting.kind, tuple) else setting.kind
    return click.Option(
        [setting.flag],
        type=_FILE if kind is Path else kind,
        multiple=setting.several,
        metavar=setting.metavar or ("FILE" if kind is Path else None),
        help=setting.help,
    )


def repeatable(flag: str, metavar: str, text: str, **more: Any) -> click.Option:
    return click.Option([flag], multiple=True, metavar=metavar, help=text, **more)


# fmt: off
FLAGS = {
    "Files": [
        click.Option(["--config"], type=_FILE, metavar="FILE",
                     help="A TOML file of settings. Flags override it."),
        repeatable("--data", "FILE", "The nonprobability sample: CSV, TSV, Stata, SPSS, SAS, RDS, "
                   "Excel or Parquet. Repeat for imputed copies.", type=_FILE),
        repeatable("--stack", "[NAME=]FILE", "In place of --data: one of several files of "
                   "different people, such as waves, that make one sample. Repeat for each."),
        click.Option(["--stack-column"], metavar="COLUMN",
                     help="The new column that says which file a row came from (default: file)."),
        repeatable("--reference", "FILE", "The probability survey, in the same formats as --data. "
                   "Repeat for imputed copies.", type=_FILE),
        repeatable("--data-option", "KEY=VALUE",
                   f"How to read --data: {', '.join(setting.name for setting in READING)}. "
                   "For one file of --stack, write NAME:KEY=VALUE."),
        repeatable("--reference-option", "KEY=VALUE", "How to read --reference."),
        *(repeatable(f"--{name}-option", "KEY=VALUE", f"How to read --{name}.") for name in TABLES),
        click.Option(["--data-where"], metavar="CONDITION", help="Keep only these rows of --data."),
        click.Option(["--reference-where"], metavar="CONDITION",
                     help="Keep only these rows of --reference, as in 'year == 2024', before its "
                     "design is checked. For a part of the population, use --subset."),
        repeatable("--missing-codes", "COLUMN=CODES",
                   "Codes for no answer, as in age=-1,99. With no code, says that there is none."),
        repeatable("--valid-codes", "COLUMN=CODES", "Real answers that look like missing codes."),
        repeatable("--recode", "NAME=EXPRESSION", "A new column, as in 'old=age >= 65'."),
    ],
    **{title: list(map(click_option, settings)) for title, settings in SECTIONS.items()},
}
FLAGS["The question"].append(
    repeatable("--domain-size", "[LEVEL=]N", "The known size of --subset, or of each --by level.")
)
FLAGS["Output"] += [
    repeatable("--book", "KEY=VALUE", "A setting of the banner book that --workbook and --report "
               "hold, as in title=Tracker or adjust=holm: any line of the table [book]."),
    repeatable("--difference", "A B", "Add A minus B, for two domains or outcomes.", nargs=2),
    repeatable("--ratio", "A B", "Add A divided by B.", nargs=2),
]
# fmt: on


class SectionedCommand(click.Command):
    """A command whose flags are grouped under headings."""

    def __init__(self, sections: dict[str, list[click.Option]], **more: Any) -> None:
        flags = [flag for section in sections.values() for flag in section]
        super().__init__(**more | {"params": flags, "no_args_is_help": True})
        self._sections = sections

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, options in self._sections.items():
            with formatter.section(title):
                records = (option.get_help_record(ctx) for option in options)
                formatter.write_dl([record for record in records if record])


def given(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags that the user typed."""
    return {name: value for name, value in flags.items() if value not in (None, ())}
