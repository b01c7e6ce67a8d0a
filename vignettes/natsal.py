"""The Natsal-3 analysis on synthetic files. The numbers that it prints are not the paper's.

    python vignettes/natsal.py FOLDER --quick    # Under a minute; needs R's mice.
    python vignettes/natsal.py FOLDER --native   # Minutes; the paper's library in Python, and mice.
    python vignettes/natsal.py FOLDER            # Hours; needs the paper's R learners too.
    python vignettes/natsal.py FOLDER --panels   # A minute; the four panels apart; needs mice.

It writes the synthetic files and a configuration into FOLDER, and runs `pysurvdml estimate` on
them. Further flags, such as `--report report.html`, go to that command.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import pysurvdml as sd

_VARIANTS = ("quick", "native", "panels")


def configuration(name: str) -> str:
    """The text of a configuration. The native one is natsal.toml with two quicker choices."""
    if name != "natsal_native.toml":
        return Path(__file__).with_name(name).read_text("utf-8")
    with_stack = configuration("natsal.toml").replace("SuperLearner", "Stack")
    return with_stack.replace('"Mice(m=20)"', "\"Mice(m=20, method='pmm')\"")


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("folder", type=Path)
    variants = parser.add_mutually_exclusive_group()
    variants.add_argument("--quick", action="store_true", help="use natsal_quick.toml")
    variants.add_argument("--native", action="store_true", help="use Stack.paper() and pmm")
    variants.add_argument("--panels", action="store_true", help="use natsal_panels.toml")
    parser.add_argument("--size", type=float, default=1.0, help="as a share of Natsal-3's")
    arguments, flags = parser.parse_known_args()

    files = sd.datasets.synthetic_natsal(seed=1, scale=arguments.size)
    files.write(arguments.folder)
    variant = "".join(f"_{name}" for name in _VARIANTS if getattr(arguments, name))
    config = arguments.folder / f"natsal{variant}.toml"
    if not config.exists():  # An edited copy is kept.
        config.write_text(configuration(config.name), "utf-8")

    unadjusted = (files.panel.query("sam5yrs not in [-1, 999]")["sam5yrs"] > 0).mean()
    print(
        "Synthetic data: these numbers are not the paper's, and describe nobody.\n"
        f"True prevalence {files.truth:.4f}; in the panel {unadjusted:.4f}.\n",
        flush=True,
    )
    command = [sys.executable, "-m", "pysurvdml", "estimate", "--config", str(config), *flags]
    return subprocess.run(command, check=False).returncode


if __name__ == "__main__":
    sys.exit(main())
