"""What is installed of R, and the commands that mend it. Nothing here imports rpy2."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

# Each package that a feature uses, with that feature.
PACKAGES = {
    "survey": "designs from R",
    "sampling": "draws",
    "mice": "imputation",
    "nnet": "imputation of factors",
    "SuperLearner": "SuperLearner and Wrapper",
    "hal9001": "HAL9001",
    "glmnet": "the paper's library",
    "gam": "the paper's library",
    "xgboost": "the paper's library",
}
# Before 0.4.5, fit_hal took its weights elsewhere.
OLDEST = {"hal9001": "0.4.5", "gam": "1.15"}
# SL.xgboost needs these two to suit each other: see `clash`.
PAIR = ("SuperLearner", "xgboost")
NO_R = (
    "R was not found through R_HOME, on the PATH or in Windows' registry. Install it (Debian or "
    "Ubuntu: `apt install r-base-dev`; macOS: `brew install r`; conda: `conda install -c "
    "conda-forge r-base`), then run `pysurvdml r setup`."
)


def helpers_folder() -> Path:
    """r_helpers, which is inside the package in a wheel and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    inside = package / "r_helpers"
    return inside if inside.is_dir() else package.parent / "r_helpers"


def find_rscript() -> str | None:
    """The Rscript of the R that rpy2 would embed."""
    home = os.environ.get("R_HOME") or _home_from_path() or _home_from_registry()
    if not home:
        return None
    places = ("bin/Rscript", "bin/x64/Rscript.exe", "bin/Rscript.exe")
    return next(filter(os.path.isfile, (str(Path(home, place)) for place in places)), None)


def _home_from_path() -> str | None:
    """Ask `R` itself: the PATH may have no Rscript, or another installation's."""
    try:
        done = subprocess.run(["R", "RHOME"], capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    lines = done.stdout.splitlines()
    return next((line.strip() for line in lines if not line.startswith("WARNING")), None)


def _home_from_registry() -> str | None:
    """On Windows, the newest R that was installed for this user, or else for the machine."""
    try:
        winreg = import_module("winreg")
    except ImportError:
        return None
    for hive in (winreg.HKEY_CURRENT_USER, winreg.HKEY_LOCAL_MACHINE):
        with suppress(OSError), winreg.OpenKeyEx(hive, r"Software\R-core\R") as key:
            names = [winreg.EnumKey(key, index) for index in range(winreg.QueryInfoKey(key)[0])]
            if releases := [name for name in names if re.fullmatch(r"\d+(\.\d+)*", name)]:
                with winreg.OpenKeyEx(key, max(releases, key=_numbers)) as newest:
                    home = winreg.QueryValueEx(newest, "InstallPath")[0]
                return home or winreg.QueryValueEx(key, "InstallPath")[0]
    return None


def r_version() -> str | None:
    """The installed R's version, or None where there is no R that runs."""
    rscript = find_rscript()
    if rscript is None:
        return None
    try:
        done = subprocess.run([rscript, "--version"], capture_output=True, text=True, check=False)
    except OSError:
        return None
    found = re.search(r"\d+\.\d+\.\d+", done.stdout + done.stderr)
    return found.group() if found and done.returncode == 0 else None


def is_older(version: str, other: str) -> bool:
    """Compare versions as R writes them, such as 2.0-29."""
    return _numbers(version) < _numbers(other)


def _numbers(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)]


def rpy2_command(version: str) -> list[str]:
    """The command that installs the rpy2 for this version of R."""
    requirements = ["rpy2>=3.5.17"]
    if is_older(version, "4.5"):
        requirements.append("rpy2-rinterface<3.6.6")  # Later ones need R 4.5's C interface.
    # A cached or installed build may have been compiled against another R.
    if find_spec("pip") is None and shutil.which("uv"):
        installer = ["uv", "pip", "install", "--python", sys.executable, "--no-cache"]
        return [*installer, "--reinstall-package", "rpy2-rinterface", *requirements]
    installer = [sys.executable, "-m", "pip", "install", "--no-cache-dir"]
    return [*installer, *(["--force-reinstall"] if find_spec("rpy2") else []), *requirements]


def rpy2_problem(version: str, failure: str | None) -> str:
    """Say that rpy2 is absent, or how it failed, with the command that mends it."""
    state = f"does not work with R {version} ({failure})" if failure else "is not installed"
    return f"rpy2 {state}. Run `pysurvdml r setup`, or `{shlex.join(rpy2_command(version))}`."


def install_advice(package: str) -> str:
    """The commands that install an R package."""
    name = "" if package in PACKAGES else f" {package}"
    return f'Run `pysurvdml r setup{name}`, or install.packages("{package}") in R.'


def outdated(package: str, version: str) -> str | None:
    """Why this version of a package will not do, if it will not."""
    if package in OLDEST and is_older(version, OLDEST[package]):
        return (
            f"The R package {package} is at {version}, but {OLDEST[package]} or later is needed. "
            + install_advice(package)
        )
    return None


def clash(versions: Mapping[str, str]) -> str | None:
    """Why SL.xgboost cannot work with these packages' versions, if it cannot."""
    wrapper, engine = (versions.get(package) for package in PAIR)
    if wrapper and engine and is_older(wrapper, "2.0-40") and not is_older(engine, "3"):
        return (
            f"SL.xgboost of SuperLearner {wrapper} cannot call R's xgboost {engine}: that needs "
            "SuperLearner 2.0-40 or later, or else xgboost 1.7. Run `pysurvdml r setup "
            "SuperLearner`, and restart Python."
        )
    return None
