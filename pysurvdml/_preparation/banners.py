"""Each banner as another division of the same rows into domains.

A banner's `Samples` shares its rows, weights and model matrices with the total's. So the estimators
see an analysis with `by=`, whose models happen to be fitted already.
"""

from dataclasses import replace

import numpy as np

from pysurvdml._base.arrays import Mask
from pysurvdml._base.notes import Remarks
from pysurvdml._preparation.domains import find_domains
from pysurvdml._preparation.regressors import read_regressors
from pysurvdml._preparation.samples import Samples
from pysurvdml._preparation.stacked import Stacked


def divided_by_banner(
    total: Samples, name: str, stacked: Stacked, used: Mask, remarks: Remarks
) -> Samples:
    """The same samples, with the levels of one banner as their domains."""
    spec, options = total.spec.of_banner(name), total.options
    stacked = replace(stacked, spec=spec)
    # Someone who skipped a banner's question still counts in the total and in the other banners.
    skipping = options.missing_outcomes if options.missing == "category" else "exclude"
    domains = find_domains(stacked, used, replace(options, missing_outcomes=skipping), remarks)
    samples = replace(total, spec=spec, domains=domains, domain_sizes=(None,) * len(domains.labels))
    if total.regressors is not None and spec.model is not None:
        # The total's coding is kept, so that a coefficient means the same in every column.
        everyone = replace(options, missing_outcomes="auto")
        redundant = read_regressors(spec.model, stacked, used, everyone, Remarks()).redundant
        samples = replace(samples, regressors=replace(total.regressors, redundant=redundant))
    if not spec.own_by:
        return samples
    outcomes = tuple(
        replace(one, y=np.where(samples.in_some_subgroup, one.y, np.nan), reference_y=None)
        for one in total.outcomes
    )
    return replace(samples, outcomes=outcomes)
