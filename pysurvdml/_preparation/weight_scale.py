"""Whether the weights count people, or only compare them."""

from dataclasses import dataclass

from pysurvdml._base.errors import OptionError
from pysurvdml._base.notes import NONPROB, Remarks
from pysurvdml._preparation.options import Options
from pysurvdml._preparation.references import Reference

_VAST = 1e9  # A "very large" population is this many times the nonprobability sample.


@dataclass(frozen=True)
class WeightScale:
    """The design's weights, times `factor`, sum to the population that the fits assume."""

    factor: float = 1.0
    rescaled: bool = False  # To `population_size`, so that their sum no longer varies.
    unbounded: bool = False  # The population is taken as very large.


def weight_scale(
    reference: Reference, represented: float, nonprob_rows: int, options: Options, remarks: Remarks
) -> WeightScale:
    """`represented` is the sum of the weights in use, which the nonprobability rows come from."""
    weights = reference.layout.weights
    total, size = float(weights.sum()), options.population_size
    mean = total / int((weights > 0).sum())
    too_small = represented < nonprob_rows
    relative = options.weight_scale == "relative" or (
        options.weight_scale == "auto" and reference.looks_relative(mean, too_small)
    )
    census = reference.layout.census
    subject = f"The {reference.kind}" if census else f"The weights (mean {mean:.3g})"
    if relative and size is None:
        remarks.note(
            f"{subject} are read as relative: they do not sum to the population, which is taken to "
            "be very large. The ratio estimators are reported; population_size= adds the others."
            + " weight_scale='population' gives the other reading."
            * (not too_small)
        )
        return WeightScale(_VAST * nonprob_rows / represented, unbounded=True)
    scale = WeightScale(size / total, rescaled=True) if relative and size else WeightScale()
    if min(represented * scale.factor, size or represented) < nonprob_rows:
        raise OptionError(
            f"By the weights and population_size, the population in use is smaller than the "
            f"{nonprob_rows:,} rows of the {NONPROB}. Check population_size= and weight_scale=."
        )
    if scale.rescaled:
        remarks.note(
            f"{subject} were rescaled to sum to population_size, so the "
            "estimators that use it equal the ratio estimators."
        )
    elif size and not 0.8 < total / size < 1.25:
        remarks.warn(
            f"The weights sum to {total:,.0f}, far from population_size={size:,.0f}, which "
            "distorts dr1, tmle1 and ht. It is the size of all that the design covers; give a "
            "domain's as domain_size=, or rescale the weights with weight_scale='relative'."
        )
    return scale
