"""Designs to and from R's `survey`, which computes their variances on the user's own object."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats, Ints, Mask
from pysurvdml._base.checks import require_choice
from pysurvdml._base.errors import DesignError, OptionError, RError, warn
from pysurvdml._base.messages import as_message
from pysurvdml._base.notes import listing
from pysurvdml._base.wording import method, option
from pysurvdml._bridge.convert import is_r_object
from pysurvdml._bridge.frames import frame_to_r, read_column, read_frame, read_rds
from pysurvdml._bridge.session import Handle, call, package_version, require
from pysurvdml._designs.design_variance import LONELY_PSU, in_parts
from pysurvdml._designs.layout import Layout, Origin, build_layout, read_ids, read_numbers

_LONELY = re.compile(r"(?:Stratum \((.*)\) has|contains) only one PSU at stage (\d+)")


@dataclass(frozen=True)
class SurveyVariance:
    """The covariance of totals, from `svytotal` under the options that held at import."""

    design: Handle
    settings: Handle
    df: float
    description: str
    size: int  # The rows of the whole design.
    rows: Ints | None = None  # Those of a subset.

    @property
    def handle(self) -> Any:
        """The R design."""
        require("survey")
        return self.design.for_user()

    def within(self, rows: Ints, domain: Ints | None = None) -> Self:
        """The design after `subset`, with the degrees of freedom of `domain`."""
        if len(rows if domain is None else domain) == self.size:
            return self
        require("survey")
        part = call("design_within", self.design, rows + 1, None if domain is None else domain + 1)
        return replace(self, design=part["design"], df=float(part["df"][0]), rows=rows)

    def covariance(self, z: Floats, denominators: Floats | None = None) -> Floats:
        """The covariance matrix of the weighted totals of z's columns."""
        if not z.size:
            return np.zeros((z.shape[1],) * 2)
        require("survey")
        unit = np.abs(z).max(axis=0)  # survey rounds a variance below 1e-16 to zero.
        z = z / np.where(unit > 0, unit, 1)
        denominators = None if denominators is None else np.asarray(denominators, float)
        rows = None if self.rows is None else self.rows + 1
        try:
            covariance = call("total_covariance", self.design, z, self.settings, denominators, rows)
        except RError as error:
            if lonely := _LONELY.search(str(error)):
                raise DesignError(
                    f"{f'Stratum {lonely[1]!r}' if lonely[1] else 'A stratum'} has only one "
                    f"cluster at stage {lonely[2]}, so its variance is unknown. Merge it with "
                    f"another, or set {option('lonely_psu', of='Design')} to "
                    f"one of {listing(LONELY_PSU[1:])}."
                ) from None
            cause = as_message(error).template
            raise DesignError(f"survey cannot give this design's variance. {cause}") from None
        if not np.isfinite(covariance).all() and (self.rows is None or self.df > 0):
            raise DesignError(
                "survey gives no finite variance for this design. That happens when every "
                "stratum has one cluster, and when rows of zero weight were raked or calibrated."
            )
        return covariance * np.outer(unit, unit)

    def variances(self, z: Floats, denominators: Floats | None = None) -> Floats:
        """The diagonal of `covariance`, a few columns at a time."""
        return in_parts(lambda *part: self.covariance(*part).diagonal(), z, denominators)


@dataclass(frozen=True)
class ImportedDesign:
    """An R design's rows, with what the folds need. Rows outside a subset have weight 0."""

    data: pd.DataFrame
    weights: Floats
    strata: pd.Series | None
    cluster: pd.Series | None  # The user's own first-stage ids.
    cluster_prob: Floats | None
    certain: Mask
    variance: SurveyVariance
    origin: Origin
    plain: dict[str, Any] | None  # The rest of a design that a Layout can describe in full.

    def layout(self) -> Layout:
        """What the folds need, and the small-sample correction where it can apply."""
        weights = pd.Series(self.weights, name="weights(design)")
        layout = build_layout(
            read_numbers(weights, "weight", allow_zero=True),
            None if self.strata is None else read_ids(self.strata, "strata"),
            [] if self.cluster is None else [read_ids(self.cluster, "cluster")],
            self.cluster_prob,
        )
        layout = replace(layout, origin=self.origin, certain_in_r=self.certain)
        if self.plain is None:
            return layout
        return replace(
            layout,
            stages=(layout.cluster, *(unit - 1 for unit in self.plain["units"][1:])),
            population=tuple(self.plain["population"]),
            lonely_psu=self.plain["lonely_psu"][0],
        )


def design_from_r(obj: Any, lonely_psu: str | None) -> ImportedDesign:
    """Read a live design. Without `lonely_psu`, the R session's option holds."""
    if lonely_psu is not None:
        require_choice("lonely_psu", lonely_psu, LONELY_PSU)
    require("survey")
    if not (is_r_object(obj) or isinstance(obj, Handle)):
        raise DesignError(
            f"{method('Design.from_r')} needs an R survey design held through rpy2, not "
            f"{type(obj).__name__}. "
            "An active pandas2ri or numpy2ri converter turns designs into plain containers: fetch "
            "it inside `with rpy2.robjects.default_converter.context():`. For a saved design, use "
            f"{method('Design.from_rds')}."
        )
    found = call("describe_design", obj, lonely_psu)
    details = "; ".join([found["kind"][0], *found["changed"]])
    variance = SurveyVariance(
        found["design"],
        found["settings"],
        float(found["df"][0]),
        _description(f"a {details}"),
        len(found["weights"]),
    )
    if call("ignores_calibration", variance.design)[0]:
        raise DesignError(
            f"survey {package_version('survey')} leaves the calibration out of the variance of a "
            "calibrated design of class 'pps'. Build it with pps='brewer' instead."
        )
    return ImportedDesign(
        read_frame(found["data"]),
        found["weights"],
        _ids(found.get("strata")),
        _ids(found.get("cluster")),
        found.get("cluster_prob"),
        found["certain"],
        variance,
        _origin(found),
        found.get("plain"),
    )


def design_from_rds(path: str | os.PathLike[str], lonely_psu: str | None) -> ImportedDesign:
    """Read a design saved with `saveRDS`."""
    return design_from_r(read_rds(path), lonely_psu)


def design_to_r(layout: Layout, frames: Sequence[pd.DataFrame]) -> Any:
    """A Python design as a `survey` object; a svyimputationList if it has imputed copies."""
    require("survey")
    _warn_of_old_adjustment(layout)
    copies = [_build(layout, frame) for frame in frames]
    if layout.lonely_psu not in ("fail", call("session_lonely_psu")[0]):
        warn(
            f"An R design cannot carry {option('lonely_psu', of='Design')}. For the same "
            "variances there, set "
            f'options(survey.lonely.psu = "{layout.lonely_psu}").',
            stacklevel=3,
        )
    return (copies[0] if len(copies) == 1 else call("imputed_designs", copies)).for_user()


def survey_variance(layout: Layout) -> SurveyVariance:
    """A Python design's variance through R, whatever options the R session has set."""
    if layout.census:
        raise OptionError(
            f"{option('variance', 'survey')} has nothing to compute, since cells and margins have "
            "no sampling variance. Leave it out."
        )
    require("survey")
    _warn_of_old_adjustment(layout)
    built = _build(layout, pd.DataFrame({"weight": layout.weights}))
    return SurveyVariance(
        built,
        call("variance_settings", layout.lonely_psu),
        float(call("design_df", built)[0]),
        _description("the same design in R"),
        len(layout.weights),
    )


def _warn_of_old_adjustment(layout: Layout) -> None:
    adjusts = layout.lonely_psu == "adjust" and any(stage.lonely.any() for stage in layout.sampling)
    if adjusts and call("centres_lonely_on_zero")[0]:
        warn(
            f"survey {package_version('survey')} centres a lonely cluster on zero, where current "
            "survey and pysurvdml centre it on the mean of all clusters. Its standard errors "
            f"under {option('lonely_psu', 'adjust', of='Design')} differ from theirs: "
            "update survey.",
            stacklevel=4,
        )


def _description(subject: str) -> str:
    return f"R package survey {package_version('survey')}, on {subject}"


def _origin(found: dict[str, Any]) -> Origin:
    if "svyrep.design" in found["kind"][0]:
        return "R replicates"
    if found["calibrated"][0]:
        return "R calibrated"
    return "R in part" if found["plain"] is None else "R"


def _ids(found: dict[str, Any] | None) -> pd.Series | None:
    return None if found is None else read_column(found["column"]).rename(found["name"][0])


def _build(layout: Layout, frame: pd.DataFrame) -> Handle:
    data = frame_to_r(frame)
    if spec := layout.replicates:
        settings = (spec.weights, spec.scale, spec.rscales, spec.mse, spec.df)
        return call("replicate_design", data, layout.weights, *settings)
    ids = strata = fpc = None
    if layout.cluster_name is not None:
        # Codes that are already nested, since nest=TRUE's pasted labels can collide.
        names = [layout.cluster_name, *(f"stage{k}" for k in range(2, len(layout.stages) + 1))]
        ids = frame_to_r(pd.DataFrame(np.column_stack(layout.stages) + 1, columns=names))
    if layout.strata:
        labels = pd.Categorical.from_codes(layout.stratum, list(layout.strata.labels))
        strata = frame_to_r(pd.DataFrame({layout.strata.name: labels}))
    if layout.population:
        fpc = frame_to_r(pd.DataFrame(np.column_stack(layout.population)))
    steps = layout.calibrations
    weights = steps[0].before if steps else layout.weights
    design = call("cluster_design", data, ids, strata, weights, fpc)
    for step in steps:
        design = call("with_calibration", design, step.x.toarray(), step.after)
    return design
