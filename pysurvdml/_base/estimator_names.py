"""The estimators' names, in the order of a result's rows, with what each one is."""

ESTIMATORS = {
    "dr2": "debiased",
    "tmle2": "targeted",
    "dr2_clw": "normalised",
    "dr1": "debiased, known size",
    "tmle1": "targeted, known size",
    "ipw": "weighting",
    "mass_imputation": "prediction",
    "naive": "uncorrected",
    "hajek": "reference only",
    "ht": "reference, known size",
    "combined": "dr2 with hajek",
}
# Each estimator that divides by a known size, with the ratio estimator that it comes from.
KNOWN_SIZE = {"dr1": "dr2", "tmle1": "tmle2", "ht": "hajek"}
TOTALS = {name: f"total_{name}" for name in KNOWN_SIZE}
DR2_MINUS_HAJEK = "dr2_minus_hajek"
