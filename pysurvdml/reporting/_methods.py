"""A methods paragraph, written from the options that a fit really used."""

from collections.abc import Iterator, Sequence

from pysurvdml._crossfit.method import KIM_HAZIZA
from pysurvdml._formulas.formula import split_formula
from pysurvdml._results.record import Record
from pysurvdml.reporting._wording import percent

CITATION = (
    "Seaman SR, Nyberg T, Copas A, Presanis AM (2025). Debiased machine learning for combining "
    "probability and nonprobability survey data. arXiv:2508.08948."
)
_PARAMETRIC = ("glm", KIM_HAZIZA)
_SHORTHANDS = {"1": "a constant alone", ".": "all the covariates that the two samples share"}
_LEARNERS = {
    "auto": "a cross-validated stack of a main-effects model, a smooth model and boosted trees",
    "xgboost": "gradient-boosted trees (XGBoost)",
    "HAL": "the highly adaptive lasso",
    "HAL9001": "the highly adaptive lasso (R package hal9001)",
}


def methods_paragraph(record: Record) -> str:
    """The paragraph. It cites `CITATION`."""
    parts = (_question, _models, _cross_fitting, _weights, _missing, _variance, _closing)
    return " ".join(sentence for part in parts for sentence in part(record))


def _series(items: Sequence[str]) -> str:
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else items[0]


def _question(record: Record) -> Iterator[str]:
    settings, facts = record.settings, record.facts
    scope = f" among those with {settings['subset']}" if settings["subset"] else ""
    scope += f", for each level of {_series(settings['by'])}," if settings["by"] else ""
    yield (
        f"We estimated the population mean{'s' * (len(record.outcomes) > 1)} of "
        f"{_series(record.outcomes)}{scope} by combining a nonprobability sample "
        f"(n = {facts.nonprob_rows_used:,}) with a probability survey "
        f"(n = {facts.reference_rows_used:,}), using the doubly robust estimator in ratio form "
        "(DR2) of Seaman, Nyberg, Copas and Presanis (2025)."
    )


def _models(record: Record) -> Iterator[str]:
    settings, learners = record.settings, record.facts.learners
    outcome_terms = _terms(split_formula(settings["formula"])[1])
    selection_terms = _terms(settings["selection"]) if settings["selection"] else outcome_terms
    if outcome_terms == selection_terms:
        yield f"The outcome and the probability of selection were modelled on {outcome_terms}."
    else:
        yield (
            f"The outcome was modelled on {outcome_terms}, and the probability of selection on "
            f"{selection_terms}."
        )
    if learners["outcome"] == KIM_HAZIZA:
        yield (
            f"The outcome model ({_regression(record)}) and a logistic selection model were fitted "
            "jointly by the method of Kim and Haziza (2014)."
        )
    else:
        outcome, selection = (_learner(record, role) for role in ("outcome", "selection"))
        yield (
            f"Both models were fitted by {outcome}."
            if outcome == selection
            else f"The outcome model was fitted by {outcome}, and the selection model by "
            f"{selection}."
        )
    if settings["by"]:
        yield "The models were fitted once, on all levels together."
    if settings["selection_form"] == "approximate":
        yield "Odds of selection became probabilities by the approximation for small fractions."
    if not _parametric_selection(record):
        yield (
            f"Selection probabilities were kept between {settings['selection_floor']:g} times "
            "the sampling fraction and 1."
        )


def _terms(right_side: str) -> str:
    text = " ".join(right_side.split()).removeprefix("~").strip()
    return _SHORTHANDS.get(text, text)


def _regression(record: Record) -> str:
    links: dict[str, list[str]] = {}
    for name, binomial in zip(record.outcomes, record.facts.binomial, strict=True):
        links.setdefault("logistic regression" if binomial else "linear regression", []).append(
            name
        )
    if len(links) == 1:
        return next(iter(links))
    return " and ".join(f"{link} for {_series(names)}" for link, names in links.items())


def _learner(record: Record, role: str) -> str:
    label: str = record.facts.learners[role]
    if label != "glm":
        return _LEARNERS.get(label, label)
    if role == "outcome":
        return _regression(record)
    return "logistic regression on the survey-weighted pseudo-likelihood"


def _parametric_selection(record: Record) -> bool:
    parametric = record.facts.learners["selection"] in _PARAMETRIC
    return parametric and record.settings["folds"] == 1


def _cross_fitting(record: Record) -> Iterator[str]:
    settings = record.settings
    if settings["folds"] == 1:
        yield "No cross-fitting was used."
        return
    first, *others = record.facts.fold_rules
    rules = "; ".join([first[0].lower() + first[1:], *others])
    yield f"The models were cross-fitted in {settings['folds']} folds ({rules})."
    if settings["repeats"] > 1:
        yield (
            f"Cross-fitting was repeated {settings['repeats']} times; we report the median "
            "estimate, with a variance that includes the spread between repeats."
        )


def _weights(record: Record) -> Iterator[str]:
    scale, size = record.facts.weight_scale, record.settings["population_size"]
    if scale == "relative":
        yield (
            "The survey's weights were treated as relative, and the population as very large "
            "beside the nonprobability sample."
        )
    elif scale == "rescaled":
        yield f"The survey's weights were rescaled to sum to a population of {size:,.0f}."


def _missing(record: Record) -> Iterator[str]:
    copies, policy = record.facts.imputations, record.settings["missing"]
    if policy == "drop":
        yield "Any respondent with a missing value in the variables used was left out."
    elif policy == "category":
        yield (
            "Any missing covariate values formed a category of their own or, for a number, were "
            "set to its median and flagged by an indicator."
        )
    if copies > 1:
        source = (
            f"The analysis was run on {copies} imputed copies of the data"
            if policy in ("raise", "drop", "category")
            else f"Missing values were imputed {copies} times by chained equations (R package "
            "mice), separately in each sample"
        )
        yield f"{source}, and the results were pooled by Rubin's rules."


def _variance(record: Record) -> Iterator[str]:
    settings, facts = record.settings, record.facts
    design = "R package " * facts.variance.startswith("survey ") + facts.variance
    fitting = ""
    if _parametric_selection(record):
        joint = facts.learners["selection"] == KIM_HAZIZA
        fitting = (
            f", and allows for the fitting of {'both models' if joint else 'the selection model'}"
        )
    yield (
        f"The variance adds the survey's design variance ({design}) to that of "
        f"independent selection into the nonprobability sample{fitting}."
    )
    if settings["interval"] == "normal":
        rule = "the normal distribution"
    else:
        pooled = ", adjusted by Barnard and Rubin's method" * (facts.imputations > 1)
        rule = f"the t distribution with Satterthwaite's degrees of freedom{pooled}"
        rule += ", on the logit scale for proportions" * any(record.proportion)
    yield f"The {percent(settings['level'])} confidence intervals use {rule}."


def _closing(record: Record) -> Iterator[str]:
    parametric = set(record.facts.learners.values()) <= set(_PARAMETRIC)
    models = (
        "at least one of the two models is correct"
        if parametric
        else "both models are estimated well enough"
    )
    yield (
        "The method assumes that, given the covariates, selection does not depend on the outcome; "
        f"that everyone in the population had some chance of selection; and that {models}."
    )
    yield f"We used pysurvdml {record.versions['pysurvdml']}, with seed {record.settings['seed']}."
