"""Each setting of `pysurvdml estimate`, once: it is both a flag and a key of the TOML file."""

from dataclasses import dataclass
from pathlib import Path

FORMATS = ("table", "csv", "json")


@dataclass(frozen=True)
class Setting:
    """`kind` is a type, or the choices. Where `several`, a flag repeats and a key takes a list."""

    name: str
    kind: type | tuple[str, ...]
    help: str
    metavar: str | None = None
    several: bool = False

    @property
    def flag(self) -> str:
        return flag_of(self.name)


def flag_of(name: str) -> str:
    """The flag that goes with a key."""
    return "--" + name.replace("_", "-")


def format_of(output: Path | None) -> str:
    """The format that a file's ending asks for."""
    ending = output.suffix[1:].lower() if output else ""
    return ending if ending in FORMATS else "table"


def _column(name: str, text: str, *, several: bool = False) -> Setting:
    return Setting(name, str, text, "COLUMN", several)


# fmt: off
QUESTION = (
    Setting("formula", str, 'The outcomes and covariates, as in R: "y ~ age + factor(region)".'),
    Setting("estimand", ("mean", "quantile", "regression"),
            "mean (default), which gives shares for categories; quantile; or regression, for the "
            "coefficients of --formula."),
    Setting("probs", float, "For quantiles: a probability; repeat for more (default: quartiles).",
            several=True),
    Setting("covariates", str, "For a regression: what selection is adjusted for.", "TERMS"),
    Setting("subset", str, "A domain, such as \"sex == 'M' & age < 45\".", "CONDITION"),
    _column("by", "One estimate for each level of this column; repeat to cross.", several=True),
    _column("data_cluster", "The column of --data that holds the design's cluster ids, if any."),
    Setting("population_size", float, "Adds dr1, tmle1, ht and totals. Census counts give it."),
    Setting("weight_scale", ("auto", "population", "relative"),
            "Whether the weights sum to the population."),
    Setting("missing", str, "raise (default), drop, category, mice, or 'Mice(m=20)'.", "RULE"),
    Setting("missing_outcomes", ("auto", "exclude"),
            "exclude: estimate each outcome among those who answer it."),
    _column("data_weights", "The column of --data that holds its own base weights."),
    _column("data_groups", "The column of --data that says who joined together, as a household."),
    _column("benchmarks", "A question in both samples, to measure leftover bias; repeat for more. "
            "'covariates' leaves out each covariate in turn.", several=True),
    Setting("family", ("auto", "gaussian", "binomial", "poisson"), "The outcome's family."),
    Setting("variance", ("auto", "survey", "textbook", "leverage"),
            "survey: take the design variance from R's survey. textbook: make no correction for "
            "leverage, as survey::rake makes none. leverage: make it for any fit."),
    Setting("interval", ("t", "normal", "small_sample"),
            "t (default), normal, or small_sample for few or uneven clusters."),
    Setting("level", float, "The intervals' level (default 0.95)."),
    Setting("max_columns", int, "The most columns that a formula may expand to."),
)
DESIGN = (
    _column("weights", "The sampling weights."),
    _column("strata", "The strata."),
    _column("cluster", "The cluster ids; repeat for later stages.", several=True),
    _column("fpc", "Population counts or sampling fractions; repeat for stages.", several=True),
    _column("cluster_prob", "Each cluster's inclusion probability."),
    Setting("frame", Path, "A file that lists all the population's clusters."),
    Setting("lonely_psu", str, "For a stratum of one cluster: fail (default), remove, certainty, "
            "adjust or average.", "RULE"),
    Setting("replicates", str, "Replicate weights: one regular expression, or repeat for each "
            "column.", "PATTERN", several=True),
    Setting("replicate_type", str, "As in svrepdesign: JK1, JKn, BRR, Fay, bootstrap, ...", "TYPE"),
    Setting("scale", float, "As in svrepdesign."),
    Setting("rscales", float, "As in svrepdesign; one, or repeat for each.", several=True),
    Setting("rho", float, "Fay's coefficient."),
    Setting("mse", bool, "Centre the replicates at the full sample's estimate."),
    Setting("combined_weights", bool, "Whether the replicates include the sampling weights."),
    Setting("design_rds", Path, "A design saved from R's survey package, in place of --reference "
            "and the other design options."),
    _column("count", "--reference is a census table, and this column counts each cell. Where a "
            "variable is spread across columns, write sex=Male,Female."),
    Setting("margins", Path, "Published margins (variable, level, value), in place of --reference "
            "and the other design options."),
    Setting("calibrate", Path, "Such margins, to calibrate the reference's weights to."),
    Setting("calibration_method", ("raking", "linear"), "Default: raking."),
    Setting("calibration_bounds", float, "Give twice: the least and the most by which calibration "
            "may multiply a weight.", several=True),
)
CROSS_FIT = (
    Setting("folds", int, "Folds for cross-fitting (default 5; 1 for glm and kim_haziza)."),
    Setting("repeats", int, "Repeats of the cross-fitting."),
    Setting("groups", int, "Probability groups: sets of similar clusters, spread over the folds."),
    Setting("delta", float, "The share by which the subsample of training clusters falls short."),
    Setting("compensation", ("realised", "paper"), "How subsampled clusters are reweighted."),
)
# These may differ between the fits of one run.
FIT = (
    Setting("learner", str, "auto (default), glm, kim_haziza, xgboost, hal, or a call such as "
            "'SuperLearner(library=[\"SL.glm\", \"SL.ranger\"])'. Repeat to compare.",
            "LEARNER", several=True),
    Setting("outcome_learner", str, "The same, for the outcome model alone.", "LEARNER"),
    Setting("selection_learner", str, "The same, for the selection model alone.", "LEARNER"),
    Setting("selection", str, "Other covariates for the selection model.", "TERMS"),
    *CROSS_FIT,
    Setting("fluctuation", ("auto", "linear", "logistic"), "TMLE's targeting step."),
    Setting("selection_form", ("odds", "approximate"), "How a classifier gives probabilities."),
    Setting("selection_floor", float, "The least selection probability, relative to n_B/Na."),
    Setting("estimators", str, "Show only this estimator; repeat for more.", "NAME", several=True),
)
RUN = (
    Setting("seed", int, "Fixes the folds, the learners and the imputations."),
    Setting("n_jobs", int, "Processes to use; -1 for all cores."),
    Setting("scheduler", str, "Use the workers of a running Dask cluster.", "ADDRESS"),
    Setting("progress", bool, "Show progress on standard error."),
    Setting("checkpoint", Path, "A folder that keeps finished steps, so that a rerun resumes.",
            "FOLDER"),
)
OUTPUT = (
    Setting("format", FORMATS, "Default: by --output's ending, else table."),
    Setting("output", Path, "Write here, not to standard output."),
    Setting("details", bool, "Add tidy()'s further columns."),
    Setting("totals", bool, "Add population totals."),
    Setting("widened", bool, "Add intervals that allow for bias like that of --benchmarks."),
    Setting("report", Path, "Write an HTML report; one for each fit."),
    Setting("workbook", Path, "Write the table and the notes as .xlsx; one for each fit."),
    Setting("augment", Path, "Write --data with a column of weights, as .csv or .parquet; one for "
            "each fit."),
    Setting("trim", float, "The greatest such weight: a multiple of the mean, or a quantile."),
    Setting("save", Path, "Save the result as .json or .rds; one for each fit."),
)
# Options of `read`: keys of [data] and [reference], or KEY=VALUE after --data-option.
READING = (
    Setting("labels", bool, ""), Setting("encoding", str, ""), Setting("sep", str, ""),
    Setting("decimal", (".", ","), ""), Setting("header_row", int, ""),
    Setting("skip_rows", int, "", several=True), Setting("text", str, "", several=True),
    Setting("na_values", str, "", several=True), Setting("zero_values", str, "", several=True),
    Setting("sheet", str, ""), Setting("catalog", Path, ""),
)
# fmt: on
TOP_LEVEL = (*QUESTION, *FIT, *RUN, *OUTPUT)  # The keys above a TOML file's first table.
CLEANING = ("missing_codes", "valid_codes", "recodes")  # For one file, or for both samples.
MAPS = ("rename", "levels")  # For one file.
SAMPLES = ("data", "reference")
TABLES = ("margins", "calibrate", "frame")  # The design's files, which take reading options too.

SECTIONS = {
    "The question": QUESTION,
    "The reference and its design": DESIGN,
    "Learners": FIT,
    "Running": RUN,
    "Output": OUTPUT,
}
