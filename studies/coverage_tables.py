"""Print the tables of the paper's scenarios, from the studies in runs/.

python studies/coverage_tables.py
"""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import click
import pandas as pd

from pysurvdml.simulation import Study

RUNS = Path("runs")
PARAMETRIC = ["DR1", "DR2clw", "DR2", "TMLE1", "TMLE2", "KH"]


@cache
def load(name: str) -> Study:
    """A saved study."""
    return Study.load(RUNS / name)


@cache
def measures(name: str) -> pd.DataFrame:
    """A study's table by scenario and estimator, with the ratios that the page shows."""
    study, cell = load(name), ["scenario", "estimator"]
    table = study.table().assign(normal=study.table("normal")["coverage"]).set_index(cell)
    return table.assign(
        relative_bias=table["bias"] / table["empirical_se"],
        se_ratio=table["mean_se"] / table["empirical_se"],
        size_ratio=study.replicates.groupby(cell)["size_ratio"].mean(),
    )


COLUMNS = {
    "replicates": ("Replicates", "{:.0f}"),
    "failed": ("Failed", "{:.0f}"),
    "warned": ("Warned", "{:.0f}"),
    "relative_bias": ("Bias / SE", "{:+.2f}"),
    "empirical_se": ("SE", "{:#.3g}"),
    "efficiency": ("SE / parametric", "{:.2f}"),
    "se_ratio": ("Estimated / SE", "{:.2f}"),
    "coverage": ("Coverage", "{:.1%}"),
    "normal": ("Normal interval", "{:.1%}"),
    "size_ratio": ("Nb / Na", "{:.3f}"),
}
USUAL = ["relative_bias", "empirical_se", "se_ratio", "coverage"]


def shown(value: float, column: str) -> str:
    """A measure as the page writes it."""
    return "" if pd.isna(value) else COLUMNS[column][1].format(value).removesuffix("%")


def markdown(cells: pd.DataFrame) -> str:
    """A table of text, with its index as the first columns."""
    cells = cells.reset_index().rename(columns=lambda name: name[0].upper() + name[1:])
    lines = [list(cells.columns), ["---"] * cells.shape[1], *cells.astype(str).to_numpy()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def paired(table: pd.DataFrame, columns: list[str]) -> str:
    """A row for each scenario and method, with TMLE2's figure after DR2's where both exist."""
    if table["failed"].any():
        columns = [*columns, "failed"]
    table = table[~table.index.get_level_values(1).str.match(r"DR1|TMLE1")]
    text = pd.DataFrame({COLUMNS[c][0]: [shown(v, c) for v in table[c]] for c in columns})
    methods = table.index.get_level_values(1).str.replace(r"^(DR2|TMLE2)\.", "", regex=True)
    rows = text.groupby([table.index.get_level_values(0), methods.rename("method")], sort=False)
    cells = rows.agg(lambda pair: ", ".join(filter(None, pair)))
    counts = [COLUMNS[c][0] for c in ("replicates", "failed", "warned", "size_ratio")]
    cells.update(rows.first().filter(counts))
    return markdown(cells.droplevel(1) if methods.nunique() == 1 else cells)


def by_method(table: pd.DataFrame) -> str:
    """A row for each method, with its scenarios' coverage and SE side by side."""
    dr2 = table[table.index.get_level_values(1).str.startswith("DR2")]
    cells = {
        f"Scenario {scenario}: {COLUMNS[column][0]}": rows[column]
        .droplevel(0)
        .apply(shown, args=(column,))
        for scenario, rows in dr2.groupby("scenario", sort=False)
        for column in ("empirical_se", "se_ratio", "coverage")
    }
    return markdown(pd.DataFrame(cells))


def span(values: pd.Series, column: str) -> str:
    """The mean, with the least and the greatest."""
    mean, low, high = (shown(value, column) for value in values.agg(["mean", "min", "max"]))
    return f"{mean} ({low} to {high})"


def block_of(scenario: str) -> str:
    """The dozen scenarios that share this one's models."""
    suffix = "b" if scenario.endswith("b") else ""
    first, last = (1, 12) if int(scenario.removesuffix("b")) <= 12 else (13, 24)
    return f"{first}{suffix}-{last}{suffix}"


def parametric() -> str:
    """Each estimator's coverage, and DR2's other measures, over each dozen scenarios."""
    table = measures("parametric")
    blocks = table.groupby([table.index.get_level_values(0).map(block_of), "estimator"], sort=False)
    rows = {
        f"Coverage of {label}": blocks["coverage"].agg(span, "coverage").xs(label, level=1)
        for label in ["HT", "Hajek", *PARAMETRIC]
    }
    for column in ("normal", "relative_bias", "se_ratio"):
        rows[f"DR2: {COLUMNS[column][0]}"] = blocks[column].agg(span, column).xs("DR2", level=1)
    failed = blocks["failed"].sum().astype(str)
    rows["Failed: glm, KH"] = failed.xs("DR2", level=1) + ", " + failed.xs("KH", level=1)
    return markdown(pd.DataFrame(rows).T.rename_axis("Scenarios"))


def default_learner() -> str:
    """Over each dozen scenarios: the mean, with the least and the greatest."""
    table = measures("auto").query("estimator in ['DR2.auto', 'TMLE2.auto']")
    dozen = table.index.get_level_values(0).map(block_of)
    blocks = table.groupby([dozen, "estimator"], sort=False)
    counts = {COLUMNS[c][0]: blocks[c].sum() for c in ("replicates", "failed")}
    columns = ["coverage", "relative_bias", "se_ratio"]
    spans = {COLUMNS[c][0]: blocks[c].agg(span, c) for c in columns}
    return markdown(pd.DataFrame(counts | spans))


def claims() -> str:
    """The figures that stand beside the paper's statements."""
    table = measures("parametric")

    def wide(column: str, first: int, last: int) -> pd.DataFrame:
        return table[column].unstack().loc[[str(n) for n in range(first, last + 1)]]

    unbiased = ["HT", "Hajek", *PARAMETRIC]
    se, bias = wide("empirical_se", 1, 24), wide("bias", 1, 24)
    apart = (bias["DR2"] - bias["DR2clw"]).abs()
    lines = [
        f"{first}-{last}, {column}: {span(wide(column, first, last)[labels].stack(), column)}"
        for first, last, labels in [
            (1, 4, unbiased), (5, 12, unbiased), (13, 24, PARAMETRIC), (13, 13, PARAMETRIC),
        ]
        for column in ("relative_bias", "normal")
    ]  # fmt: skip
    for ratio, plain, last in [
        ("Hajek", "HT", 4), ("DR2", "DR1", 4), ("TMLE2", "TMLE1", 4), ("DR2", "DR2clw", 24),
    ]:  # fmt: skip
        ratios = (se[ratio] / se[plain]).head(last)
        lines.append(f"1-{last}, SE of {ratio} / {plain}: {span(ratios, 'efficiency')}")
    lines.append(f"1-24, DR2's bias less DR2clw's: mean {apart.mean():.4f}, most {apart.max():.4f}")
    return "\n".join(lines)


def against_parametric(name: str) -> pd.DataFrame:
    """Adds the empirical SE over that of the right parametric model, on the same samples."""
    rows = load(name).replicates.dropna(subset="estimate")
    right = load("parametric").replicates
    right = right[right["scenario"].isin([str(number) for number in range(1, 13)])]
    both = rows.assign(stem=rows["estimator"].str.partition(".")[0]).merge(
        right.rename(columns={"estimator": "stem"}), on=["scenario", "stem", "replicate", "truth"]
    )
    errors = both[["estimate_x", "estimate_y"]].sub(both["truth"], axis=0)
    se = errors.groupby([both["scenario"], both["estimator"]]).std()
    return measures(name).assign(efficiency=se["estimate_x"] / se["estimate_y"])


def learner(name: str, suffix: str) -> str:
    """A learner in each scenario, and its mean coverage."""
    table = against_parametric(name)
    table = table[table.index.get_level_values(1).str.endswith(suffix)]
    means = table.groupby("estimator")[["coverage", "normal"]].mean().round(4)
    return f"{paired(table, ['replicates', *USUAL, 'efficiency'])}\n\n{means}"


def cross_fitting(name: str) -> str:
    """A learner with and without folds, over the scenarios."""
    methods = measures(name).groupby("estimator", sort=False)
    columns = ["relative_bias", "se_ratio", "coverage"]
    cells = pd.DataFrame({COLUMNS[c][0]: methods[c].agg(span, c) for c in columns})
    se = measures(name)["empirical_se"].unstack()
    cells["SE / with folds"] = [
        span(se[label] / se[f"{label[:-1]}5"], "efficiency") for label in cells.index
    ]
    return markdown(cells)


def engines() -> str:
    """DR2 with hal9001 and with the native HAL, on the samples that hal9001 has seen."""
    rows = pd.concat([load(name).replicates for name in ("hal9001", "twin", "hal")])
    rows = rows[rows["estimator"].str.startswith("DR2")].assign(folds=lambda r: r.estimator.str[-1])
    in_r = rows[rows["estimator"].str.contains(".hal", regex=False)]
    rows = rows.merge(in_r, on=["scenario", "replicate", "truth", "folds"], suffixes=("", "_r"))
    rows["covered"] = rows["truth"].between(rows["conf_low"], rows["conf_high"])
    rows["difference"] = (rows["estimate"] - rows["estimate_r"]) / rows["std_error_r"]
    methods = rows.groupby("estimator", sort=False)
    cells = {
        "Replicates": methods["estimate"].count(),
        "Intervals that cover": methods["covered"].sum(),
        "Estimated": methods["std_error"].mean().apply(shown, args=("empirical_se",)),
        "Less hal9001's estimate, in its SEs": methods["difference"].agg(span, "relative_bias"),
    }
    return markdown(pd.DataFrame(cells))


def plain(name: str, *more: str) -> Callable[[], str]:
    """A study's usual measures, and some more."""
    return lambda: paired(measures(name), [*USUAL, *more])


TABLES: dict[str, Callable[[], str]] = {
    "auto": default_learner,
    "xgboost": lambda: learner("xgboost", ".xgb5"),
    "xgboost-folds": lambda: cross_fitting("xgboost"),
    "hal": lambda: learner("hal", ""),
    "hal-folds": lambda: cross_fitting("hal"),
    "twin": plain("twin", "replicates"),
    "hal9001": engines,
    "parametric": parametric,
    "claims": claims,
    "strata": plain("strata", "normal"),
    "lonely": plain("lonely", "normal"),
    "withheld": lambda: by_method(measures("withheld")),
    "compensation": plain("compensation", "size_ratio"),
    "odds": plain("odds", "size_ratio"),
    "rare": plain("rare", "normal"),
    "schools": plain("schools"),
}


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(TABLES)))
def main(names: tuple[str, ...]) -> None:
    for name in names or TABLES:
        click.echo(f"## {name}\n\n{TABLES[name]()}\n")


if __name__ == "__main__":
    main()
