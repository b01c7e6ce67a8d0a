"""Coverage and width of the usual and the small-sample interval, for a weighted mean.

    python studies/small_sample.py [replicates]

The population is the 6,194 California schools of R's survey package, in 757 districts of 1 to 552
schools. No model is fitted, so this measures the reference sample's part of an interval alone.
"""

import io
import subprocess
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pysurvdml._base.arrays import Floats, Ints
from pysurvdml._designs.calibrated_variance import CalibratedVariance
from pysurvdml._designs.calibration import calibrated
from pysurvdml._designs.cluster_variance import ClusterVariance
from pysurvdml._designs.design_variance import DesignVariance
from pysurvdml._designs.layout import Ids, Layout, build_layout
from pysurvdml._designs.margin_input import read_margins
from pysurvdml._designs.small_sample import dominance, is_dominated, small_sample


@dataclass(frozen=True)
class Plan:
    """Districts at random within strata, and then schools at random within districts."""

    name: str
    districts: tuple[int, ...]  # In each stratum.
    strata: str = "everyone"
    schools: int = 10
    largest: int = 1000  # Larger districts are left out of the population.
    outcome: str = "api00"
    fpc: bool = False
    calibrate: bool = False
    domains: bool = False


PLANS = (
    Plan("100 districts", (100,), domains=True),
    Plan("30 districts", (30,), domains=True),
    Plan("100, with fpc", (100,), fpc=True),
    Plan("100, binary outcome", (100,), outcome="met_target"),
    Plan("100, raked to school type", (100,), calibrate=True),
    Plan("4 regions of 15", (15,) * 4, "region", domains=True),
    Plan("15 regions of 2", (2,) * 15, "area"),
    Plan("3 size classes of 10, with fpc", (10,) * 3, "size_class", fpc=True, domains=True),
    Plan("100 of up to 100 schools", (100,), largest=100),
    Plan("30 of up to 100 schools", (30,), largest=100),
    Plan("40 of up to 30 schools", (40,), largest=30, domains=True),
    Plan("12 of up to 30 schools", (12,), largest=30),
    Plan("30 of up to 10 schools", (30,), largest=10),
    Plan("15 regions of 2, up to 10 schools", (2,) * 15, "area", largest=10),
)


def schools() -> pd.DataFrame:
    code = "data(api, package = 'survey'); write.csv(apipop, row.names = FALSE)"
    text = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=True)
    found = pd.read_csv(io.StringIO(text.stdout))
    size = found.groupby("dnum").snum.transform("size")
    county = found.groupby("dnum").cnum.transform("first")
    place = (county * 1000 + found.dnum).rank(method="dense") - 1
    return found[["dnum", "snum", "stype", "api00"]].assign(
        met_target=(found["sch.wide"] == "Yes") * 1.0,
        size=size,
        everyone=0,
        region=place * 4 // 757,
        area=place * 15 // 757,
        size_class=np.digitize(size, [6, 21]),
    )


def samples(population: pd.DataFrame, plan: Plan, count: int) -> Iterator[tuple[Ints, Layout]]:
    """Each sample's schools, and its design as `Design` would lay it out."""
    rng = np.random.default_rng(2002)
    members = population.groupby("dnum").indices
    strata = [group.unique() for _, group in population.groupby(plan.strata).dnum]
    stratum, district, size = population[[plan.strata, "dnum", "size"]].to_numpy(int).T
    listed = np.array([len(districts) for districts in strata], dtype=float)[stratum]
    weight = listed / np.array(plan.districts)[stratum] * np.maximum(size / plan.schools, 1)
    margins = read_margins({"stype": population.stype.value_counts()})
    for _ in range(count):
        rows = np.concatenate(
            [
                rng.permutation(members[drawn])[: plan.schools]
                for districts, n in zip(strata, plan.districts, strict=True)
                for drawn in rng.choice(districts, n, replace=False)
            ]
        )
        stages = [Ids("district", district[rows], ()), Ids("school", rows, ())]
        layout = build_layout(weight[rows], Ids("stratum", stratum[rows], ()), stages, None)
        if plan.fpc:
            layout = replace(layout, population=(listed[rows], 1.0 * size[rows]))
        if plan.calibrate:
            types = population[["stype"]].iloc[rows]
            layout = calibrated(layout, types.__getitem__, margins, "raking", None)
        yield rows, layout


def intervals(
    variance: DesignVariance, z: Floats, domains: Sequence[Ints], correlation: float, most_df: float
) -> Floats:
    """Half-widths for each domain, and then for the difference of the last two."""
    parts = [variance.within(rows) for rows in domains]
    v = np.array([parts[j].variances(z[rows, j, None])[0] for j, rows in enumerate(domains)])
    df = np.array([part.df or np.nan for part in parts])
    if len(domains) > 1:
        welch = v[1:].sum() ** 2 / (v[1:] ** 2 / df[1:]).sum()
        v = np.append(v, v[1:].sum() - 2 * correlation * np.sqrt(v[1] * v[2]))
        df = np.append(df, np.minimum(welch, most_df))
    return stdtrit(df, 0.975) * np.sqrt(v)


def study(population: pd.DataFrame, plan: Plan, count: int) -> Iterator[str]:
    """Rows of a Markdown table. df and the share warned are from the first 200 samples."""
    population = population[population["size"] <= plan.largest].reset_index(drop=True)
    kinds = ["EMH", "E", "H"][: 3 if plan.domains else 1]
    truth = [population[plan.outcome][population.stype.isin(list(k))].mean() for k in kinds]
    member = np.column_stack([population.stype.isin(list(kind)) for kind in kinds])
    outcome = population[[plan.outcome]].to_numpy()
    errors, effective = [], []
    warned: list[list[bool]] = []
    usual: list[Floats] = []
    small: list[Floats] = []
    for drawn, layout in samples(population, plan, count):
        variance: DesignVariance = ClusterVariance(layout)
        if plan.calibrate:
            variance = CalibratedVariance(ClusterVariance(layout))
        y, inside = outcome[drawn], member[drawn]
        sizes = layout.weights @ inside
        means = layout.weights @ (y * inside) / sizes
        z, domains = inside * (y - means) / sizes, [np.flatnonzero(rows) for rows in inside.T]
        error, correlation = means - truth, 0.0
        if plan.domains:
            v = variance.covariance(z)
            error = np.append(error, error[1] - error[2])
            correlation = v[1, 2] / np.sqrt(v[1, 1] * v[2, 2])
        errors.append(np.abs(error))
        for found, each in (usual, variance), (small, small_sample(variance, layout)):
            found.append(intervals(each, z, domains, correlation, variance.df))
        if len(warned) < 200:
            effective.append([dominance(layout, rows) for rows in domains])
            warned.append([is_dominated(layout, rows) for rows in domains])
    for j, target in enumerate(["all", "elementary", "high", "difference"][: len(errors[0])]):
        error, old, new = (np.array(values)[:, j] for values in (errors, usual, small))
        given = np.isfinite(old)
        usual_cover, cover = (100 * np.mean((error <= half)[given]) for half in (old, new))
        width, dominated = np.nanmedian(new) / np.nanmedian(old), " | "
        if j < len(kinds):
            df, share = np.median(effective, axis=0)[j], np.mean(warned, axis=0)[j]
            dominated = f"{df:.1f} | {100 * share:.0f}"
        figures = f"{usual_cover:.1f} | {cover:.1f} | {width:.2f} | {dominated}"
        yield f"| {'' if j else plan.name} | {target} | {figures} |"


if __name__ == "__main__":
    replicates, everyone = int(sys.argv[1]) if sys.argv[1:] else 2000, schools()
    print("| design | mean of | usual % | small_sample % | width | df | warned % |")
    print("|---" * 7 + "|")
    for each in PLANS:
        print(*study(everyone, each, replicates), sep="\n", flush=True)
