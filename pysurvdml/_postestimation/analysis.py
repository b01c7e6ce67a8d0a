"""A finished analysis: its estimates and checks, what it was told and said, and its storage."""

import os
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from pysurvdml._base.atomic import write_text
from pysurvdml._base.errors import StorageError
from pysurvdml._base.estimator_names import TOTALS
from pysurvdml._postestimation import storage
from pysurvdml._postestimation.questionnaire import describe_questions
from pysurvdml._postestimation.record import Questionnaire
from pysurvdml._postestimation.result_checks import ResultChecks
from pysurvdml._postestimation.summary import summarise
from pysurvdml._running.jobs import single_thread


class Analysis(ResultChecks):
    """All of `Result` but what `reporting` draws, which is built on this."""

    @property
    def notes(self) -> tuple[str, ...]:
        """How the input was read, and what was done about it.

        Returns
        -------
        tuple of str
            One text for each note, with any advice.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
        >>> any("binary" in note for note in fit.notes)
        True
        """
        return tuple(map(str, self._record.notes))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the result. Each was also raised as a `SurvDMLWarning`.

        Returns
        -------
        tuple of str
            One text for each warning, with any advice.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
        >>> fit.warnings
        ()
        """
        return tuple(map(str, self._record.warnings))

    @property
    def settings(self) -> dict[str, Any]:
        """The options that were in force, with the seed, which is drawn when none is given.

        Returns
        -------
        dict
            Plain values by the options' names. It is a copy, so changing it changes nothing.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
        >>> fit.settings["level"]
        0.95
        """
        return deepcopy(self._record.settings)

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """The result as JSON, without any respondent's row.

        Parameters
        ----------
        path : str or path, optional
            A file in which to save it as well.

        Returns
        -------
        str
            An object for `from_json`. Other programs can read its "estimates", the rows of `tidy`.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
        >>> import json
        >>> json.loads(fit.to_json())["estimates"][0]["estimator"]
        'dr2'
        """
        record = replace(self._record, questionnaire=self._questionnaire)
        text = storage.to_json(record, self.tidy(), self._covariances)
        if path is not None:
            write_text(path, text + "\n")
        return text

    @classmethod
    def from_json(cls, source: str | os.PathLike[str]) -> Self:
        """Open what `to_json` made, in this version or an earlier one.

        Parameters
        ----------
        source : str or path
            The JSON text, or its file.

        Returns
        -------
        Result
            It has no respondent's row, and so no `predictions`, `weights`, `augment`,
            `to_survey`, `balance`, `candidates`, `diagnostics` or `sensitivity`.

        Raises
        ------
        StorageError
            If it cannot be read, is damaged, or has a later version's format.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
        >>> sd.Result.from_json(fit.to_json()).estimate == fit.estimate
        True
        """
        if isinstance(source, str) and source.lstrip().startswith("{"):
            return cls(storage.from_json(source))
        try:
            return cls(storage.from_json(Path(source).expanduser().read_bytes()))
        except OSError as error:
            raise StorageError(f"Cannot read {source}: {error.strerror}.") from error

    def to_rds(self, path: str | os.PathLike[str]) -> None:
        """Save the result for R's `readRDS`, without any respondent's row. This needs R.

        Parameters
        ----------
        path : str or path
            The file to write.

        Notes
        -----
        The file holds a plain list: `format`, `format_version`, `estimates` (`tidy` with its
        details), `totals`, `vcov`, `benchmarks`, `ensemble`, `summary`, `settings`, `notes`,
        `warnings` and `versions`.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> pair = sd.simulation.example(seed=1)  # Synthetic data.
        >>> fit = sd.estimate(pair.formula, pair.panel, pair.design, learner="glm")
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.to_rds(pathlib.Path(folder, "fit.rds"))
        """
        from pysurvdml._bridge.store import write_rds

        record = self._record
        content = {
            "format": storage.FORMAT,
            "format_version": storage.RDS_FORMAT_VERSION,
            "estimates": self.tidy(details=True),
            "totals": self.totals() if TOTALS["dr1"] in record.tables else None,
            "vcov": self._stored_matrices(),
            "benchmarks": self.benchmarks() if record.benchmarks else None,
            "ensemble": self.ensemble(),
            "summary": str(self),
            "settings": record.settings,
            "notes": list(self.notes),
            "warnings": list(self.warnings),
            "versions": record.versions,
        }
        write_rds(content, path)

    def __repr__(self) -> str:
        return summarise(self._record)

    @cached_property
    def _questionnaire(self) -> Questionnaire:
        if self._kept_fits is None:
            return self._record.questionnaire
        with single_thread():
            return describe_questions(self._record, self._kept_fits)

    def _stored_matrices(self) -> dict[str, Any]:
        """Each estimator's matrix; for a large fit, a list of dr2's blocks."""
        (names, entries), *others = blocks = storage.stored_blocks(self._record)
        if others:
            return {"dr2": [self._matrix("dr2", entries) for _, entries in blocks]}
        return {name: self._matrix(name, entries) for name in names}
