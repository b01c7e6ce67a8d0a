"""What `compare` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pysurvdml._base.errors import OptionError
from pysurvdml._harmonising.display import as_html, as_plain_text
from pysurvdml._harmonising.recoding import Levels, Renames, as_toml, recode


@dataclass(repr=False, eq=False)
class Comparison:
    """Two samples side by side. Print it, or take its tables.

    Attributes
    ----------
    columns : pandas.DataFrame
        A row for each compared column: its name (`column`, and `panel_column`), its `type`, and
        for each sample the share that is missing, the minimum, the maximum and the mean
        (`panel_missing`, `reference_missing`, `panel_min`, and so on).
    shares : pandas.DataFrame
        A row for each level: `column`, `panel_level`, `reference_level`, `panel_share` and
        `reference_share`. The shares are of the rows that have a value.
    mismatches : pandas.DataFrame
        A row for each problem: `column`, `kind` and `detail`.
    pairs : pandas.DataFrame
        Columns that may be one variable: `panel`, `reference`, the `evidence`, and whether the
        pair is `proposed`.
    renames : dict
        The proposed ``{panel column: reference column}``. Yours to edit.
    levels : dict
        The proposed ``{column after renaming: {panel label: reference label}}``. Yours to edit.
    """

    columns: pd.DataFrame
    shares: pd.DataFrame
    mismatches: pd.DataFrame
    pairs: pd.DataFrame
    renames: dict[str, str]
    levels: dict[str, dict[Any, Any]]
    _heading: str

    def apply(self, data: Any, renames: Renames | None = None, levels: Levels | None = None) -> Any:
        """A copy of the panel as a pandas data frame, renamed and then relabelled.

        Parameters
        ----------
        data : data frame, or a list of imputed copies
            The panel.
        renames, levels : dict, optional
            The maps to apply. Each defaults to this comparison's own, and ``{}`` applies none. A
            label mapped to None becomes missing, and labels mapped to one label merge.

        Returns
        -------
        pandas.DataFrame or list of pandas.DataFrame
            The copy, or copies. The index and the order of a categorical's levels are kept.

        Examples
        --------
        >>> import pandas as pd
        >>> import pysurvdml as sd
        >>> panel = pd.DataFrame({"gender": ["M", "F", "F"]})
        >>> found = sd.compare(panel, pd.DataFrame({"sex": ["Male", "Female"]}))
        >>> found.apply(panel)["sex"].tolist()
        ['Male', 'Female', 'Female']
        """
        renames = self.renames if renames is None else renames
        return recode(data, renames, self._levels_after(renames) if levels is None else levels)

    def to_toml(self) -> str:
        """`renames` and `levels`, as blocks for the command line's configuration file.

        Returns
        -------
        str
            The tables ``[data.rename]`` and ``[data.levels.COLUMN]``, each if it is not empty.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> found = sd.compare({"gender": ["M", "F"]}, {"sex": ["Male", "Female"]})
        >>> print(found.to_toml())
        [data.rename]
        gender = "sex"
        <BLANKLINE>
        [data.levels.sex]
        "F" = "Female"
        "M" = "Male"
        <BLANKLINE>
        """
        return as_toml(self.renames, self._levels_after(self.renames))

    def __repr__(self) -> str:
        return as_plain_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)

    def _levels_after(self, renames: Renames) -> Levels:
        """The levels, without those of a proposed pair that the user has turned down."""
        if not (isinstance(renames, Mapping) and isinstance(self.levels, Mapping)):
            return self.levels
        proposed = self.pairs.loc[self.pairs["proposed"], "reference"]
        declined = [name for name in proposed if name not in renames.values()]
        return {name: labels for name, labels in self.levels.items() if name not in declined}

    def _proposals(self) -> str:
        try:
            return self.to_toml()
        except OptionError:  # The user's edits need not suit TOML.
            return f"renames = {self.renames!r}\nlevels = {self.levels!r}"
