"""`pysurvdml r check`, `pysurvdml r setup` and `pysurvdml r install`."""

import re
import shlex
from pathlib import Path

import click

from pysurvdml._base.errors import RError
from pysurvdml._bridge import mending
from pysurvdml._bridge.installation import PACKAGES, rpy2_command
from pysurvdml._version import __version__
from pysurvdml.cli._wording import show, worded


@click.group("r")
def r_group() -> None:
    """Check or set up the connection to R, or install the R package."""


@r_group.command()
@click.option("--strict", is_flag=True, help="Fail if an R package is missing, too.")
@click.pass_context
def check(context: click.Context, strict: bool) -> None:
    """Report R, rpy2 and each R package, with the command that mends each fault.

    The exit status is 1 if R or rpy2 cannot be used.
    """
    r = mending.check_r()
    bridge = [r, mending.check_rpy2(r.version)]
    if r.version is None:
        packages = [mending.Component(name, None, "It needs R first.") for name in PACKAGES]
    else:
        packages = mending.check_packages(list(PACKAGES))
    for part in bridge + packages:
        purpose = f"for {PACKAGES[part.name]}" if part.name in PACKAGES else ""
        state = "ok" if part.problem is None else "FAULT" if part.version else "MISSING"
        click.echo(f"{part.name:<14}{part.version or '-':<11}{state:<9}{purpose}".rstrip())
        if part.problem:
            click.echo(f"    {worded(part.problem)}")
    if any(part.problem for part in bridge + packages):
        click.echo("\nThe Python designs and learners work without any of these.")
    context.exit(int(any(part.problem for part in bridge + (packages if strict else []))))


@r_group.command()
@click.argument("packages", nargs=-1)
@click.option("--only", type=click.Choice(["rpy2", "packages"]), help="Install just this part.")
@click.option("--repos", metavar="URL", help="A CRAN mirror. By default, the one that R has set.")
@click.option("--keep-going", is_flag=True, help="Succeed even if R packages stay missing.")
@click.option("--dry-run", is_flag=True, help="Say what would be installed, and stop.")
def setup(
    packages: tuple[str, ...], only: str | None, repos: str | None, keep_going: bool, dry_run: bool
) -> None:
    """Install the rpy2 that suits this R, and missing R packages into your user library.

    PACKAGES are R packages to install instead of the standard ones.
    """
    if only == "rpy2" and (packages or repos):
        raise click.UsageError("--only rpy2 installs no R package, so it takes none, nor --repos.")
    for name in packages:
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9.]*", name):
            raise click.UsageError(f"{name!r} is not the name of an R package.")
    r = mending.check_r()
    if r.problem or r.version is None:
        raise RError(r.problem)
    if only != "packages":
        _set_up_rpy2(r.version, dry_run)
    if only != "rpy2":
        try:
            _set_up_packages(list(packages or PACKAGES), repos, dry_run)
        except RError as error:
            if not keep_going:
                raise
            show("Carrying on", error)


@r_group.command()
@click.option(
    "--library",
    type=click.Path(file_okay=False, path_type=Path),
    help="The R library to install into. By default, your user library.",
)
@click.option("--repos", metavar="URL", help="A CRAN mirror, for R packages that survdml needs.")
def install(library: Path | None, repos: str | None) -> None:
    """Install the R package survdml, which runs this pysurvdml from R. It needs no rpy2."""
    r = mending.check_r()
    if r.problem:
        raise RError(r.problem)
    folder = None if library is None else str(library.expanduser().absolute())
    mending.install_survdml(folder, repos)
    click.echo(f"survdml {__version__} is installed. In R, start with library(survdml); ?survdml")


def _set_up_rpy2(r_version: str, dry_run: bool) -> None:
    if mending.check_rpy2(r_version).problem:
        click.echo(f"To install: {shlex.join(rpy2_command(r_version))}")
        if dry_run:
            return
        mending.install_rpy2(r_version)
    click.echo(f"rpy2 works with R {r_version}.")


def _set_up_packages(names: list[str], repos: str | None, dry_run: bool) -> None:
    if missing := [package.name for package in mending.check_packages(names) if package.problem]:
        click.echo(f"To install in R: {', '.join(missing)}")
        if dry_run:
            return
        mending.install_packages(missing, repos)
    click.echo(f"These R packages are ready: {', '.join(names)}.")
