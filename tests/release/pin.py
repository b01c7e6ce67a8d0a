"""Write what the tests hold a release to, using that release's own code.

Run it from an empty folder that has a copy of `tests/`, with the release first on PYTHONPATH:

    python -m tests.release.pin NAME

Then copy `release-NAME.json` and `checkpoints-NAME` into `tests/stored/`.
"""

import json
import sys
from pathlib import Path

from tests.release import cases, jobs


def one_line_each(entries):
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    return "{\n" + ",\n".join(lines) + "\n}"


def main(release):
    parts = {
        "interface": cases.interface(),
        "flags": cases.flags(),
        "numbers": {name: cases.numbers(name) for name in cases.ANALYSES},
    }
    text = ",\n".join(f'"{part}": {one_line_each(entries)}' for part, entries in parts.items())
    Path(f"release-{release}.json").write_text(f"{{\n{text}\n}}\n")

    folder, estimates = Path(f"checkpoints-{release}"), {}
    for name, arguments in jobs.ANALYSES.items():
        fit = jobs.analyse(**arguments(), checkpoint=folder / name)
        estimates[name] = fit.tidy().query("estimator == 'dr2'")["estimate"].tolist()
    (folder / "made.json").write_text(one_line_each(jobs.VERSIONS | estimates) + "\n")


if __name__ == "__main__":
    main(sys.argv[1])
