"""Multiple imputation of item nonresponse, by R's mice."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from pysurvdml._base.checks import require_count
from pysurvdml._base.errors import DataError, OptionError, RError, warn
from pysurvdml._base.messages import Message, Topic
from pysurvdml._base.notes import listing
from pysurvdml._base.wording import option
from pysurvdml._bridge.frames import frame_to_r, read_frame
from pysurvdml._bridge.session import call, require
from pysurvdml._running.progress import steps_within_job
from pysurvdml.r._options import require_arguments

# These refer to the columns, which go to R under other names, or are set by Mice's own settings.
_OWNED = (
    *("data", "m", "method", "maxit", "seed", "defaultMethod", "predictorMatrix", "where"),
    *("blocks", "formulas", "blots", "post", "ignore", "data.init"),
)
_MOST_COPIES = 1000
_ALIAS = re.compile(r"v\d+_")


class Mice(BaseEstimator):
    """Impute missing values by chained equations, for `estimate(missing=...)`.

    Each sample is imputed separately. The panel's imputation model includes its outcome, and the
    reference's includes its weights and strata. The copies' estimates are pooled by Rubin's rules.

    Parameters
    ----------
    m : int
        The number of imputed copies.
    method : str or dict, optional
        One of mice's methods for every column, such as "pmm" or "cart", or a dict of them by
        column. Other columns take mice's default for their type.
    maxit : int
        The number of iterations.
    arguments : dict, optional
        Further arguments for `mice::mice`, by their R names, such as `{"donors": 10}`.

    References
    ----------
    van Buuren and Groothuis-Oudshoorn (2011), mice: multivariate imputation by chained equations
    in R. Journal of Statistical Software 45(3).

    Examples
    --------
    >>> import pysurvdml as sd
    >>> pair = sd.simulation.example()
    >>> panel = pair.panel.assign(age=pair.panel.age.mask(pair.panel.index % 20 == 0))
    >>> mice = sd.r.Mice(m=2, method={"age": "pmm"}, maxit=1)
    >>> fit = sd.estimate("smokes ~ age", panel, pair.design, learner="glm", missing=mice, seed=1)
    >>> fit.predictions()["imputation"].nunique()
    2
    """

    def __init__(
        self,
        m: int = 5,
        method: str | Mapping[str, str] | None = None,
        maxit: int = 5,
        arguments: Mapping[str, Any] | None = None,
    ) -> None:
        self.m = m
        self.method = method
        self.maxit = maxit
        self.arguments = arguments

    def _check(self) -> None:
        """Fail now, before any long fit, if the settings or the installation cannot serve."""
        if require_count("m", self.m, 2) > _MOST_COPIES:
            raise OptionError(f"m={self.m:,} is past the limit of {_MOST_COPIES:,} imputations.")
        require_count("maxit", self.maxit, 1)
        require_arguments("arguments", self.arguments, _OWNED)
        named = [] if self.method is None else [self.method]
        methods = list(self.method.values()) if isinstance(self.method, Mapping) else named
        if not all(isinstance(method, str) for method in methods):
            raise OptionError(f"method must be a name, or a dict of names, not {self.method!r}.")
        require("mice")
        if methods and (unknown := call("unknown_methods", methods)):
            raise OptionError(
                f"mice has no method {listing(unknown)}. Common ones are 'pmm', 'norm', 'logreg', "
                "'polyreg', 'polr', 'cart' and 'rf'."
            )

    def _impute(self, frame: pd.DataFrame, seed: int) -> list[pd.DataFrame]:
        """`m` complete copies of a frame of float and categorical columns."""
        self._check()
        frame = _fill_constants(frame)
        incomplete = [name for name in frame.columns if frame[name].isna().any()]
        if not incomplete:
            return [frame.copy() for _ in range(self.m)]
        varying = [name for name in frame.columns if frame[name].nunique() > 1]
        if len(varying) < 2:
            raise DataError(
                f"mice cannot impute {listing(incomplete)}, as no other column varies. Add a "
                f"covariate, or use {option('missing', 'drop')}."
            )
        # mice pastes names into formulas, so it sees none of the user's text.
        aliases = {f"v{j}_": name for j, name in enumerate(varying, 1)}
        coded = pd.DataFrame({alias: _encode(frame[name]) for alias, name in aliases.items()})
        chosen = self._methods(frame, incomplete)
        methods = {alias: chosen[name] for alias, name in aliases.items() if name in chosen}
        try:
            result = self._run_chains(coded, methods, seed)
        except RError as error:
            raise RError(f"mice failed. {_with_names(str(error), aliases)}") from None
        _report(result["events"], aliases)
        return [_complete(frame, read_frame(copy), aliases) for copy in result["copies"]]

    def _run_chains(self, coded: pd.DataFrame, methods: dict[str, str], seed: int) -> Any:
        step_done = steps_within_job(f"Imputing {len(coded):,} rows", "iteration", self.maxit)
        settings = (self.m, self.maxit, methods, dict(self.arguments or {}))
        chains = call("start_chains", frame_to_r(coded), *settings, seed=seed)
        for iteration in range(1, self.maxit + 1):
            chains = call("advance_chains", chains, iteration)
            step_done()
        return call("complete_chains", chains)

    def _methods(self, frame: pd.DataFrame, incomplete: list[str]) -> dict[str, str]:
        if not isinstance(self.method, Mapping):
            return dict.fromkeys(incomplete, self.method) if self.method else {}
        if absent := [name for name in self.method if name not in frame.columns]:
            _warn(
                f"Mice's method names {listing(absent)}, which one sample's imputation model does "
                f"not hold. It holds {listing(frame.columns, 12)}."
            )
        return {name: self.method[name] for name in incomplete if name in self.method}


def _fill_constants(frame: pd.DataFrame) -> pd.DataFrame:
    """Fill each column that has only one observed value with it, since mice would skip it."""
    filled = frame.copy()
    for name, values in frame.items():
        observed = values.dropna()
        if observed.empty:
            raise DataError(f"{name!r} has no observed value to impute from. Leave it out.")
        if len(observed) < len(values) and observed.nunique() == 1:
            _warn(f"{name!r} has only one observed value, so its missing values all take that one.")
            filled[name] = values.fillna(observed.iloc[0])
    return filled


def _encode(values: pd.Series) -> Any:
    """Numbers as floats; categories as their codes, without those that do not occur."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return values.to_numpy(dtype=float, na_value=np.nan)
    numbered = values.cat.rename_categories(range(len(values.cat.categories)))
    return numbered.cat.remove_unused_categories().array


def _complete(frame: pd.DataFrame, imputed: pd.DataFrame, aliases: dict[str, str]) -> pd.DataFrame:
    copy = frame.copy()
    for alias, name in aliases.items():
        values, dtype = imputed[alias], frame[name].dtype
        if values.isna().any():
            raise DataError(
                f"mice left missing values in {name!r}. Give it another method, such as 'pmm' or "
                "'cart', or leave it out."
            )
        if isinstance(dtype, pd.CategoricalDtype):
            copy[name] = pd.Categorical.from_codes(values.astype(str).astype(int), dtype=dtype)
        elif frame[name].isna().any():
            copy[name] = values.to_numpy(dtype=float)
    return copy


def _report(events: dict[str, list[str]] | list[Any], aliases: dict[str, str]) -> None:
    """One warning for all of mice's logged events, in the user's column names."""
    if not isinstance(events, dict):
        return
    phrases = []
    for target, detail in zip(events["dep"], events["out"], strict=True):
        left_out = dict.fromkeys(aliases[alias] for alias in _ALIAS.findall(detail))
        what = f"left out all or part of {listing(left_out)}" if left_out else detail.rstrip(".")
        phrases.append(f"for {aliases[target]!r}, {what}" if target in aliases else what)
    distinct = list(dict.fromkeys(phrases))
    rest = f"; and {len(distinct) - 5} more" if len(distinct) > 5 else ""
    _warn(
        "mice logged events, as it does for sparse or collinear predictors: "
        f"{'; '.join(distinct[:5])}{rest}."
    )


def _with_names(text: str, aliases: dict[str, str]) -> str:
    return _ALIAS.sub(lambda found: repr(aliases.get(found[0], found[0])), text)


def _warn(finding: str) -> None:
    warn(Message(finding, topic=Topic.MISSING), stacklevel=4)
