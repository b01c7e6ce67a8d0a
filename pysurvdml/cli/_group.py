"""The `pysurvdml` command: its subcommands, and how errors, warnings and Ctrl-C end it."""

import io
import os
import sys
import warnings
from contextlib import suppress
from importlib import import_module
from typing import Any

import click

from pysurvdml._base.errors import OptionError, SurvDMLError
from pysurvdml._version import __version__
from pysurvdml.cli._wording import show, worded

# A subcommand is imported only when it runs, so that the help is quick.
_COMMANDS = {
    "demo": ("_demo", "demo", "Run an analysis of synthetic samples, beside the truth."),
    "compare": ("_compare", "compare", "Set two files side by side, and list every mismatch."),
    "estimate": ("_estimate", "estimate", "Estimate population figures from two files."),
    "simulate": ("_simulate", "simulate", "Run the simulation study."),
    "r": ("_r", "r_group", "Check or set up the connection to R."),
}
_FAILED, _MISUSED, _INTERRUPTED = 1, 2, 130


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module, attribute, _ = _COMMANDS[cmd_name]
        return getattr(import_module(f"pysurvdml.cli.{module}"), attribute)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (*_, summary) in _COMMANDS.items()])

    def main(self, *args: Any, **kwargs: Any) -> Any:
        try:
            return super().main(*args, **kwargs)  # A closed pipe ends it quietly.
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            with suppress(OSError):
                click.echo(f"Error: Cannot finish: {place}{error.strerror or error}.", err=True)
            _discard_unwritten()
            sys.exit(_FAILED)

    def invoke(self, ctx: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # For consoles without Unicode.
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except SurvDMLError as error:
                lines = [f"Error: {worded(error)}", *map(worded, getattr(error, "__notes__", ()))]
                status = _MISUSED if isinstance(error, OptionError) else _FAILED
            except MemoryError:
                lines, status = ["Error: Out of memory. Try fewer jobs or covariates."], _FAILED
            except (KeyboardInterrupt, click.Abort):
                lines, status = ["\nInterrupted."], _INTERRUPTED
        click.echo("\n".join(lines), err=True)
        raise click.exceptions.Exit(status)


def _discard_unwritten() -> None:
    """Python would try a full disk again as it exits, and print that failure too."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    show("Warning", message)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit status: 0 done; 1 the data, the fit or R failed; 2 a wrong option; 130 Ctrl-C.",
)
@click.version_option(__version__, prog_name="pysurvdml")
def main() -> None:
    """Combine a nonprobability sample with a probability survey, by debiased machine learning."""
