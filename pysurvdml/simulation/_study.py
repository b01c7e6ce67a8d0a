"""A study's replicates, and their summary with Monte Carlo standard errors.

Over the R replicates that gave an estimate, with e = estimate - truth:

    measure        value                  its Monte Carlo standard error
    bias           mean(e)                sd(e) / sqrt(R)
    empirical_se   sd(e)                  sd((e - mean(e))^2) / sqrt(R) / (2 sd(e))
    mean_se        mean(std_error)        sd(std_error) / sqrt(R)
    coverage       c, the share covered   sqrt(c (1 - c) / R)

The second is the delta method applied to the mean squared deviation. Unlike the usual
sd(e) / sqrt(2 (R - 1)), it does not assume that the errors are normal.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from scipy import stats

from pysurvdml._base.checks import require_choice
from pysurvdml.simulation._replicate import FIGURES, Replicate
from pysurvdml.simulation._store import StudyStore

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Measure = Literal["bias", "empirical_se", "mean_se", "coverage"]
MEASURES: tuple[Measure, ...] = ("bias", "empirical_se", "mean_se", "coverage")
_KEYS = ["scenario", "estimator"]
_NUMBERS = ["truth", *FIGURES, "level", "size_ratio"]


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The results of `run`.

    Attributes
    ----------
    replicates : pandas.DataFrame
        One row for each `scenario`, `estimator` and `replicate`. It has the `truth`; `estimate`,
        `std_error`, `conf_low`, `conf_high` and `df`, as in `Result.tidy`; the interval's `level`;
        `size_ratio`, the sum of the panel's weights over that of the survey's; and the text of any
        `warning` or `failure`.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> study = sd.simulation.run("12b", ["DR2", "Naive"], replicates=2)
    >>> len(study.replicates)
    4
    """

    replicates: pd.DataFrame

    @classmethod
    def load(cls, directory: str | os.PathLike[str]) -> "Study":
        """Read the replicates that a study has saved so far, even while it runs.

        Parameters
        ----------
        directory : path
            The `directory` that was given to `run`.

        Returns
        -------
        Study

        Examples
        --------
        >>> import pysurvdml as sd
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = sd.simulation.run("12b", "DR2", replicates=2, directory=folder)
        ...     len(sd.simulation.Study.load(folder).replicates)
        2
        """
        store = StudyStore(directory)
        settings = store.settings()
        scenarios, labels = (
            [name for name, _ in settings[key]] for key in ("scenarios", "estimators")
        )
        return study_of(store.records(), scenarios, labels)

    def table(self, interval: Literal["fitted", "normal"] = "fitted") -> pd.DataFrame:
        """Each estimator's bias, standard errors and coverage in each scenario.

        An error is an estimate less its own replicate's population mean. Replicates that failed
        are left out of the measures.

        Parameters
        ----------
        interval : {"fitted", "normal"}
            Whose coverage: the intervals that `estimate` gave, or the paper's normal ones.

        Returns
        -------
        pandas.DataFrame
            A row for each `scenario` and `estimator`. `replicates` counts those that gave an
            estimate, `warned` those of them that drew a warning, and `failed` the others. `bias`
            and `empirical_se` are the errors' mean and standard deviation, `mean_se` is the mean
            estimated standard error, and `coverage` is the share of intervals that hold the truth.
            Each of those four has its Monte Carlo standard error in a column ending in `_mcse`.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> study = sd.simulation.run("12b", ["DR2", "Naive"], replicates=2)
        >>> study.table()["estimator"].tolist()
        ['Naive', 'DR2']
        """
        require_choice("interval", interval, ("fitted", "normal"))
        studied = self.replicates.groupby(_KEYS, sort=False)
        measures = [name + suffix for name in MEASURES for suffix in ("", "_mcse")]
        return pd.DataFrame(
            [[*keys, *_summarise(rows, interval)] for keys, rows in studied],
            columns=[*_KEYS, "replicates", "failed", "warned", *measures],
        )

    def summary(self, interval: Literal["fitted", "normal"] = "fitted") -> str:
        """`table` as text, followed by the reasons for any failures. Printing a study shows it.

        Parameters
        ----------
        interval : {"fitted", "normal"}
            As in `table`.

        Returns
        -------
        str

        Examples
        --------
        >>> import pysurvdml as sd
        >>> study = sd.simulation.run("12b", ["DR2", "Naive"], replicates=2)
        >>> study.summary().splitlines()[-1]
        'Monte Carlo standard errors are in brackets.'
        """
        return _describe(self.table(interval), self.failures())

    def failures(self) -> pd.DataFrame:
        """The replicates in which an estimator gave no estimate.

        Returns
        -------
        pandas.DataFrame
            The `scenario`, `estimator` and `replicate`, with the error's message in `failure`.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> study = sd.simulation.run("12b", ["DR2", "Naive"], replicates=2)
        >>> len(study.failures())
        0
        """
        failed = self.replicates[self.replicates["failure"].notna()]
        return failed[[*_KEYS, "replicate", "failure"]].reset_index(drop=True)

    def plot(
        self, measure: Measure = "coverage", estimators: Sequence[str] | None = None
    ) -> "Figure":
        """A measure across the scenarios, with bars of two Monte Carlo standard errors.

        Parameters
        ----------
        measure : {"coverage", "bias", "empirical_se", "mean_se"}
            The column of `table` to draw.
        estimators : sequence of str, optional
            The labels to show. By default, all.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import pysurvdml as sd
        >>> study = sd.simulation.run("12b", ["DR2", "Naive"], replicates=2)
        >>> figure = study.plot("bias")
        """
        from pysurvdml.simulation._figures import across_scenarios

        require_choice("measure", measure, MEASURES)
        return across_scenarios(self.table(), measure, estimators, self._level)

    def plot_pairs(
        self, measure: Measure = "coverage", pairs: Sequence[tuple[str, str]] | None = None
    ) -> "Figure":
        """One estimator's measure against another's, with a dot for each scenario.

        Parameters
        ----------
        measure : {"coverage", "bias", "empirical_se", "mean_se"}
            The column of `table` to draw.
        pairs : sequence of (str, str), optional
            The labels on each panel's horizontal and vertical axes. By default, each estimator
            without and with cross-fitting, such as ("DR2.xgb1", "DR2.xgb5").

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import pysurvdml as sd
        >>> study = sd.simulation.run("12b", ["DR2", "Naive"], replicates=2)
        >>> figure = study.plot_pairs("bias", [("Naive", "DR2")])
        """
        from pysurvdml.simulation._figures import in_pairs

        require_choice("measure", measure, MEASURES)
        return in_pairs(self.table(), measure, pairs, self._level)

    @property
    def _level(self) -> float:
        return float(self.replicates["level"].median())

    def __repr__(self) -> str:
        return self.summary()


def study_of(records: list[Replicate], scenarios: list[str], labels: list[str]) -> Study:
    """Order the records, so that the order in which they finished leaves no trace."""
    scenario_order = {name: position for position, name in enumerate(scenarios)}
    label_order = {name: position for position, name in enumerate(labels)}
    rows = sorted(
        (record | row for record in records for row in record["rows"]),
        key=lambda row: (
            scenario_order[row["scenario"]],
            label_order[row["estimator"]],
            row["replicate"],
        ),
    )
    frame = pd.DataFrame(rows, columns=[*_KEYS, "replicate", *_NUMBERS, "warning", "failure"])
    texts = dict.fromkeys(["warning", "failure"], "string")
    return Study(frame.astype(dict.fromkeys(_NUMBERS, float) | texts))


def _summarise(rows: pd.DataFrame, interval: str) -> list[float]:
    fitted = rows[rows["failure"].isna()]
    count = len(fitted)
    error = fitted["estimate"] - fitted["truth"]
    low, high = fitted["conf_low"], fitted["conf_high"]
    if interval == "normal":
        margin = stats.norm.ppf((1 + fitted["level"]) / 2) * fitted["std_error"]
        low, high = fitted["estimate"] - margin, fitted["estimate"] + margin
    covered = fitted["truth"].between(low, high)
    # An estimator with no intervals has no coverage; one that lacks a few has missed in those.
    coverage = covered.mean() if low.notna().any() else np.nan
    deviation = error.std()
    deviation_mcse = ((error - error.mean()) ** 2).sem() / (2 * deviation) if deviation else 0.0
    return [
        count,
        len(rows) - count,
        int(fitted["warning"].notna().sum()),
        error.mean(),
        error.sem(),
        deviation,
        deviation_mcse,
        fitted["std_error"].mean(),
        fitted["std_error"].sem(),
        coverage,
        np.sqrt(coverage * (1 - coverage) / max(count, 1)),
    ]


def _describe(table: pd.DataFrame, failures: pd.DataFrame) -> str:
    if table.empty:
        return "No replicate has finished."
    shown = table[[*_KEYS, "replicates", "failed", "warned"]].copy()
    for measure in MEASURES:
        pairs = zip(table[measure], table[f"{measure}_mcse"], strict=True)
        shown[measure] = [_with_mcse(value, mcse, measure) for value, mcse in pairs]
    lines = [shown.to_string(index=False), "", "Monte Carlo standard errors are in brackets."]
    if len(failures):
        lines += ["", "Failed replicates are left out of the figures. The first of each kind:"]
        for (scenario, kind), rows in failures.groupby(
            ["scenario", failures["failure"].str.split(":").str[0]], sort=False
        ):
            first, labels = rows.iloc[0], ", ".join(rows["estimator"].unique())
            lines += [
                f"- Scenario {scenario}: {kind} in {rows['replicate'].nunique()} ({labels}).",
                f"  Replicate {first['replicate']}: {first['failure']}",
            ]
    return "\n".join(lines)


def _with_mcse(value: float, mcse: float, measure: str) -> str:
    """Round both to the Monte Carlo standard error's second digit."""
    if np.isnan(value):
        return "-"
    if measure == "coverage":
        return f"{100 * value:.1f}% ({100 * mcse:.1f})"
    if not mcse > 0:
        return f"{value:.4g}"
    digits = int(np.clip(1 - np.floor(np.log10(mcse)), 0, 8))
    return f"{value:.{digits}f} ({mcse:.{digits}f})"
