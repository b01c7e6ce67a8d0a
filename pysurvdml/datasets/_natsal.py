"""Synthetic files with the shape of Natsal-3 and its web panels."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.atomic import replacing, write_text
from pysurvdml._base.errors import OptionError
from pysurvdml.datasets import _natsal_model as model
from pysurvdml.datasets._folder import make_folder
from pysurvdml.datasets._natsal_model import ITEMS, OLDEST, YOUNGEST

_RESPONDENTS, _CLUSTERS, _IN_DOMAIN, _PANEL_MEMBERS = 15_162, 1_727, 3_628, 4_074
_MISSING_CODES = {name: item.missing_codes for name, item in ITEMS.items()} | {"sam5yrs": (-1, 999)}


@dataclass(frozen=True, repr=False, eq=False)
class SyntheticNatsal:
    """Two synthetic samples from one invented population. No real person is in them.

    Attributes
    ----------
    survey : pandas.DataFrame
        The probability sample of men and women aged 16 to 74, as numeric codes, with the design in
        ``total_wt``, ``strata`` and ``psu_scrm``.
    panel : pandas.DataFrame
        The nonprobability sample of men aged 18 to 44. It has no cluster ids.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> files = sd.datasets.synthetic_natsal(seed=1, scale=0.05)
    >>> len(files.survey), len(files.panel)
    (758, 204)
    """

    survey: pd.DataFrame
    panel: pd.DataFrame

    @property
    def missing_codes(self) -> dict[str, list[int]]:
        """The codes that stand for no answer, by variable.

        Returns
        -------
        dict
            From each column to its codes, as `read` takes them.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> files = sd.datasets.synthetic_natsal(seed=1, scale=0.05)
        >>> files.missing_codes["sam5yrs"]
        [-1, 999]
        """
        return {name: list(codes) for name, codes in _MISSING_CODES.items()}

    @property
    def truth(self) -> float:
        """The population's share with ``sam5yrs > 0`` among men aged 18 to 44.

        Returns
        -------
        float
            It is computed exactly, and is the same for every seed.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> files = sd.datasets.synthetic_natsal(seed=1, scale=0.05)
        >>> round(files.truth, 4)
        0.0345
        """
        return self.truth_between(YOUNGEST, OLDEST)

    def truth_between(self, youngest: int, oldest: int) -> float:
        """The population's share with ``sam5yrs > 0`` among men of some ages.

        Parameters
        ----------
        youngest, oldest : int
            The ages, both included, within 18 to 44.

        Returns
        -------
        float

        Examples
        --------
        >>> import pysurvdml as sd
        >>> files = sd.datasets.synthetic_natsal(seed=1, scale=0.05)
        >>> files.truth_between(18, 44) == files.truth
        True
        """
        if not YOUNGEST <= youngest <= oldest <= OLDEST:
            raise OptionError(f"The ages must lie within 18 to 44, not {youngest} to {oldest}.")
        return float(np.mean([model.prevalence_at(age) for age in range(youngest, oldest + 1)]))

    def write(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Save ``synthetic_survey`` and ``synthetic_panel``, each as .dta and .tab.

        As in an archive's files, the missing codes are labelled but not declared missing.

        Parameters
        ----------
        folder : path
            It is made if need be. Files of those names in it are replaced.

        Returns
        -------
        list of pathlib.Path
            The four files.

        Examples
        --------
        >>> import pysurvdml as sd
        >>> import tempfile
        >>> files = sd.datasets.synthetic_natsal(seed=1, scale=0.05)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     files.write(folder)[0].name
        'synthetic_survey.dta'
        """
        import pyreadstat

        target = make_folder(folder)
        paths = []
        for name, frame in (("survey", self.survey), ("panel", self.panel)):
            stata, text = (target / f"synthetic_{name}.{suffix}" for suffix in ("dta", "tab"))
            with replacing(stata) as scratch:
                pyreadstat.write_dta(
                    frame, scratch, "Synthetic data", variable_value_labels=_value_labels()
                )
            write_text(text, frame.to_csv(sep="\t", index=False, lineterminator="\n"))
            paths += [stata, text]
        return paths

    def __repr__(self) -> str:
        return f"SyntheticNatsal({len(self.survey)} respondents, {len(self.panel)} panel members)"


def synthetic_natsal(
    seed: int | None = None, *, scale: float = 1.0, nonresponse: bool = True
) -> SyntheticNatsal:
    """Draw synthetic samples shaped like Natsal-3 and its web panels, with a known truth.

    The survey has 15,162 respondents in 1,727 clusters, of whom 3,628 are men aged 18 to 44, and
    weights that average 1. The panel has 4,074 such men. Both hold ``region``, 14 covariates and
    ``sam5yrs``, the number of same-gender partners in five years, which is seldom above zero.

    Parameters
    ----------
    seed : int, optional
        Fixes the samples. The population, and so the truth, is the same for every seed.
    scale : float
        Multiplies all four sizes; at least 0.05.
    nonresponse : bool
        Whether some answers are replaced by missing codes (-1, 9, 99, 999 or 9999, by variable).
        The chance of that depends on age and region alone.

    Returns
    -------
    SyntheticNatsal
        The two samples, and the truth.

    Examples
    --------
    >>> import pysurvdml as sd
    >>> sd.datasets.synthetic_natsal(seed=1)
    SyntheticNatsal(15162 respondents, 4074 panel members)
    """
    if not 0.05 <= scale < np.inf:
        raise OptionError(f"scale must be at least 0.05, so that each region has data: {scale}.")
    rng = np.random.default_rng(seed)
    survey, panel = _draw_survey(scale, rng), _draw_panel(round(_PANEL_MEMBERS * scale), rng)
    if nonresponse:
        survey, panel = _withhold_answers(survey, rng), _withhold_answers(panel, rng)
    return SyntheticNatsal(survey, panel)


def _draw_survey(scale: float, rng: np.random.Generator) -> pd.DataFrame:
    size = round(_RESPONDENTS * scale)
    clusters = _draw_clusters(round(_CLUSTERS * scale), rng)
    further = rng.integers(len(clusters), size=size - len(clusters))
    homes = clusters.iloc[np.sort(np.r_[np.arange(len(clusters)), further])]

    # The young are oversampled, and one adult answers for each household.
    sex, age = (axis.ravel() for axis in np.meshgrid([1, 2], np.arange(16, 75)))
    rate = np.where(age < 35, 2.0, 1.0)
    domain = (sex == 1) & (age >= YOUNGEST) & (age <= OLDEST)
    in_domain = round(_IN_DOMAIN * scale)
    expected, cells = np.empty(len(age)), []
    for part, count in ((domain, in_domain), (~domain, size - in_domain)):
        expected[part] = count * rate[part] / rate[part].sum()
        cells.append(rng.choice(np.flatnonzero(part), count, p=expected[part] / count))
    cell = rng.permutation(np.concatenate(cells))
    adults = rng.choice([1, 2, 3], size, p=[0.35, 0.52, 0.13])
    weight = homes["weight"].to_numpy() * adults / expected[cell]

    people = model.draw_answers(
        age[cell], homes["region"].to_numpy(), homes["trait"].to_numpy(), rng
    )
    design = {name: homes[name].to_numpy() for name in ("strata", "psu_scrm")}
    return pd.DataFrame(design | {"total_wt": weight / weight.mean(), "rsex": sex[cell]} | people)


def _draw_clusters(count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Clusters by region, with too few in London, in up to six strata a region."""
    codes = np.arange(1, len(model.REGIONS) + 1)
    effort = model.REGION_SHARES * np.where(codes == model.LONDON, 0.7, 1.0)
    sizes = np.diff(np.round(count * effort.cumsum() / effort.sum()), prepend=0).astype(int)
    region = np.repeat(codes, sizes)
    band = np.concatenate([np.arange(size) % np.clip(size // 4, 1, 6) for size in sizes])
    return pd.DataFrame(
        {
            "region": region,
            "strata": 10 * region + band,
            "psu_scrm": rng.permutation(count) + 1,
            "weight": (model.REGION_SHARES / sizes)[region - 1],
            "trait": rng.choice(model.CLUSTER_TRAITS, count),
        }
    )


def _draw_panel(size: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw men from the population, in batches, until enough of them have joined the panel."""
    joined: list[pd.DataFrame] = []
    batch = 5 * size
    while sum(map(len, joined)) < size:
        people = model.draw_answers(
            rng.integers(YOUNGEST, OLDEST + 1, batch),
            rng.choice(len(model.REGIONS), batch, p=model.REGION_SHARES) + 1,
            rng.choice(model.CLUSTER_TRAITS, batch),
            rng,
        )
        joined.append(pd.DataFrame(people)[rng.random(batch) < model.panel_propensity(people)])
    members = pd.concat(joined, ignore_index=True).head(size)
    return members.assign(rsex=1, panel=rng.integers(1, 5, size))


def _withhold_answers(frame: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    reluctance = 1 + 0.6 * (frame["dage"] < 25) + 0.6 * (frame["region"] == model.LONDON)
    coded = {}
    for name, codes in _MISSING_CODES.items():
        rate = 0.025 if name in ("sam5yrs", "partners") else 0.008
        withheld = rng.random(len(frame)) < rate * reluctance
        coded[name] = np.where(withheld, rng.choice(codes, len(frame)), frame[name])
    return frame.assign(**coded)


def _value_labels() -> dict[str, dict[Any, str]]:
    answers = {name: tuple(item.percents) for name, item in ITEMS.items()}
    answers |= {"rsex": ("Male", "Female"), "region": model.REGIONS, "sam5yrs": ()}
    reasons = {-1: "Not applicable", 9999: "Don't know"}
    return {
        name: dict(enumerate(labels, start=1))
        | {code: reasons.get(code, "Not answered") for code in _MISSING_CODES.get(name, ())}
        for name, labels in answers.items()
    }
