"""Inspecting and completing the installation, in other processes, since a bad one can crash."""

import shlex
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import metadata
from importlib.util import find_spec

from pysurvdml._base.errors import RError
from pysurvdml._bridge import installation

_SECONDS_TO_ANSWER = 12
_START_R = "from pysurvdml._bridge.session import unavailable; raise SystemExit(unavailable())"


@dataclass(frozen=True)
class Component:
    """R, rpy2 or an R package, with what is wrong with it and how to mend that."""

    name: str
    version: str | None
    problem: str | None = None


def check_r() -> Component:
    """The R that rpy2 would embed."""
    version = installation.r_version()
    if version is None:
        return Component("R", None, installation.NO_R)
    too_old = installation.is_older(version, "4.0")
    return Component("R", version, "R 4.0 or later is needed." if too_old else None)


def check_rpy2(r_version: str | None) -> Component:
    """Whether rpy2 is installed, and can start this R."""
    try:
        version = metadata.version("rpy2") if find_spec("rpy2") else None
    except metadata.PackageNotFoundError:
        version = "unknown"
    if r_version is None:
        return Component("rpy2", version, "It needs R first.")
    if version is None:
        return Component("rpy2", None, installation.rpy2_problem(r_version, None))
    done = _run([sys.executable, "-c", _START_R])
    if done.returncode == 0:
        return Component("rpy2", version)
    last_line = done.stderr.strip().rpartition("\n")[2]
    if "pysurvdml r setup" not in last_line:
        last_line = installation.rpy2_problem(r_version, last_line or "it crashed")
    return Component("rpy2", version, last_line)


def check_packages(names: Sequence[str]) -> list[Component]:
    """Whether each R package loads, is recent enough, and suits the others.

    A clash with xgboost is SuperLearner's fault, so it is listed then even if it was not named.
    """
    paired = installation.PAIR if set(names) & set(installation.PAIR) else ()
    found = {part.name: part for part in _check_each(list(dict.fromkeys([*names, *paired])))}
    versions = {name: part.version for name, part in found.items() if part.version}
    if problem := installation.clash(versions):
        found["SuperLearner"] = replace(found["SuperLearner"], problem=problem)
        names = [*names, "SuperLearner"]
    return [found[name] for name in dict.fromkeys(names)]


def _check_each(names: Sequence[str]) -> list[Component]:
    done = _run(_helper("print_versions", *names))
    rows = [line.split("\t")[1:] for line in done.stdout.splitlines() if line[:8] == "package\t"]
    if len(rows) != len(names):
        raise RError(f"R could not list its packages: {done.stderr.strip()}")
    components = []
    for name, state, detail in rows:
        if state == "version":
            components.append(Component(name, detail, installation.outdated(name, detail)))
        else:
            problem = "Not installed." if state == "missing" else f"It does not load: {detail}."
            advice = installation.install_advice(name)
            components.append(Component(name, None, f"{problem} {advice}"))
    return components


def install_rpy2(r_version: str) -> None:
    """Install the rpy2 that suits this R into the running Python's environment."""
    command = installation.rpy2_command(r_version)
    if subprocess.run(command, check=False).returncode:
        raise RError(
            f"`{shlex.join(command)}` failed. rpy2 is compiled against R, so it needs a C compiler "
            "and R's headers (Debian or Ubuntu: `apt install r-base-dev python3-dev libffi-dev "
            "libtirpc-dev`)."
        )
    if problem := check_rpy2(r_version).problem:
        raise RError(problem)


def install_packages(names: Sequence[str], repos: str | None) -> None:
    """Install R packages into the user's library, or fail soon if no repository answers."""
    repos = repos or "default"
    try:
        done = _run(_helper("reach_repositories", repos), _SECONDS_TO_ANSWER)
        tried, reached = done.stdout, done.returncode == 0
    except subprocess.TimeoutExpired as late:
        tried, reached = (late.stdout or b"").decode(errors="replace"), False
    if not reached:
        raise RError(
            f"CRAN is out of reach at {tried.strip() or 'the repository that R chose'}, so these "
            f"are not installed: {', '.join(names)}. Check the network or proxy, or name a mirror "
            "with --repos. Debian and Ubuntu package several of them, as r-cran-NAME."
        )
    subprocess.run(_helper("install_packages", repos, *names), check=False)
    if set(names) & set(installation.PAIR):
        _mend_pair(repos, updated="SuperLearner" in names)
    # R only warns when an installation fails.
    if failed := [package for package in check_packages(names) if package.problem]:
        stale = [f"{part.name} {part.version}" for part in failed if part.version]
        hint = f" R still loads {', '.join(stale)}: does R_LIBS hold an old copy?" if stale else ""
        raise RError(
            f"R could not install {', '.join(part.name for part in failed)}. Its own messages are "
            f"above.{hint}"
        )


def install_survdml(library: str | None, repos: str | None) -> None:
    """Install the R package that comes with this release, and have it use this Python."""
    source = installation.helpers_folder() / "survdml"
    places = (repos or "default", library or "default", str(source), sys.executable)
    if subprocess.run(_helper("install_survdml", *places), check=False).returncode:
        raise RError(
            "R could not install survdml. Its own messages are above. It needs the R packages "
            "generics, processx and survey: if CRAN is out of reach, name a mirror with --repos. "
            "Debian and Ubuntu package them as r-cran-NAME."
        )


def _mend_pair(repos: str, *, updated: bool) -> None:
    """Update SuperLearner to suit xgboost 3, or where the repository cannot, go back to 1.7."""
    update = [] if updated else [_helper("install_packages", repos, "SuperLearner")]
    for remedy in [*update, _helper("install_old_xgboost", repos)]:
        pair = _check_each(installation.PAIR)
        if not installation.clash({part.name: part.version for part in pair if part.version}):
            return
        subprocess.run(remedy, check=False)


def _helper(function: str, *arguments: str) -> list[str]:
    rscript = installation.find_rscript()
    if rscript is None:
        raise RError(installation.NO_R)
    return [rscript, str(installation.helpers_folder() / "setup.R"), function, *arguments]


def _run(command: list[str], seconds: float | None = None) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command, capture_output=True, text=True, errors="replace", timeout=seconds, check=False
    )
