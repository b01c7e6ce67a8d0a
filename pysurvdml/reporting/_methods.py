"""A methods paragraph, written from the options that a fit really used."""

from collections.abc import Iterator, Sequence

from pysurvdml._base.notes import counted
from pysurvdml._crossfit.method import CALIBRATION, KIM_HAZIZA
from pysurvdml._formulas.formula import split_formula
from pysurvdml._postestimation.benchmarks import ASSUMPTION
from pysurvdml._postestimation.crosstab import family_of, term_label, widened_crosstab
from pysurvdml._postestimation.record import Record
from pysurvdml._postestimation.summary import estimand_name
from pysurvdml.reporting._wording import percent

CITATION = (
    "Seaman SR, Nyberg T, Copas A, Presanis AM (2025). Debiased machine learning for combining "
    "probability and nonprobability survey data. arXiv:2508.08948."
)
_PARAMETRIC = ("glm", KIM_HAZIZA, CALIBRATION)
_MOST_NAMES = 8
_FAMILIES = {"binomial": "logistic", "poisson": "Poisson"}
_SHORTHANDS = {"1": "a constant alone", ".": "all the covariates that the two samples share"}
_LEARNERS = {
    "auto": "a cross-validated stack of a main-effects model, a smooth model and boosted trees",
    "xgboost": "gradient-boosted trees (XGBoost)",
    "HAL": "the highly adaptive lasso",
    "HAL9001": "the highly adaptive lasso (R package hal9001)",
}


def methods_paragraph(record: Record) -> str:
    """The paragraph. It cites `CITATION`."""
    return " ".join(methods_sentences(record))


def methods_sentences(record: Record) -> list[str]:
    parts = (
        _question, _estimand, _models, _cross_fitting, _weights, _missing, _variance, _benchmarks,
        _closing,
    )  # fmt: skip
    return [sentence for part in parts for sentence in part(record)]


def samples_sentence(record: Record) -> str:
    """The two sources, with their sizes."""
    facts = record.facts
    reference = f"a probability survey (n = {facts.reference_rows_used:,})"
    if facts.reference_kind == "cells":
        reference = f"a census table of {counted(facts.reference_rows, 'cell')}"
    elif facts.reference_kind == "margins":
        reference = "the population's known margins"
    panel = f"a nonprobability sample (n = {facts.nonprob_rows_used:,})"
    if facts.samples and len(facts.samples) > 1:
        count, size = len(facts.samples), facts.nonprob_rows_used
        panel = f"each of {count} nonprobability samples (n = {size:,} in all)"
        if len({one["reference"] for one in facts.samples}) > 1:
            reference = "its own reference"
    return f"{panel} with {reference}"


def _series(items: Sequence[str], noun: str = "outcomes") -> str:
    if len(items) > _MOST_NAMES:
        return f"{len(items)} {noun}"
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else items[0]


def _question(record: Record) -> Iterator[str]:
    settings, facts = record.settings, record.facts
    scope = f" among those with {settings['subset']}" if settings["subset"] else ""
    scope += (
        f", for each level of {_series(settings['by'], 'variables')}," if settings["by"] else ""
    )
    if banners := settings.get("banner"):
        scope += f", in total and for each level of {_series(banners, 'variables')},"
    subject = f"{estimand_name(record)} of {_series(record.outcomes)}"
    if record.estimand == "quantile":
        ranks = _series([term_label(record, term) for term in record.terms[0]], "quantiles")
        subject = f"quantiles ({ranks}) of {_series(record.outcomes)}"
    elif record.estimand == "regression":
        kind = _FAMILIES.get(family_of(record), "linear")
        subject = f"coefficients of the {kind} regression {settings['formula']}"
    using = "using" if record.estimand == "mean" else "extending"
    yield (
        f"We estimated the population {subject}{scope} by combining {samples_sentence(record)}, "
        f"{using} the doubly robust estimator in ratio form (DR2) of Seaman, Nyberg, Copas and "
        "Presanis (2025)."
    )
    if facts.reference_kind == "survey":
        is_shared = len({one["reference"] for one in facts.samples or ()}) < 2
        yield f"The survey has {facts.design}." if is_shared else f"There are {facts.design}."
    if facts.samples:
        names = _series([one["name"] for one in facts.samples], "samples")
        yield (
            f"Each level of {settings['separately']} ({names}) was adjusted to the whole "
            "population, by models of its own. Comparisons between them allow for the error of any "
            "reference that they share."
        )


def _estimand(record: Record) -> Iterator[str]:
    if record.estimand == "quantile":
        yield "Each quantile inverts the debiased distribution function."
    elif record.estimand == "regression":
        yield "The coefficients solve the debiased estimating equations of the whole population."
    elif record.has_terms:
        yield (
            "Each level of a categorical outcome was modelled against the rest, and the "
            "predictions were scaled to sum to 1."
        )
    if record.facts.panel_groups:
        yield (
            "Only the nonprobability sample shows who belongs to the domains, so their make-up was "
            "estimated too, and joining that sample must not depend on the domain, given the "
            "covariates."
        )


def _models(record: Record) -> Iterator[str]:
    settings, learners = record.settings, record.facts.learners
    outcome_terms = _terms(record.facts.covariates or split_formula(settings["formula"])[1])
    selection_terms = outcome_terms
    if settings["selection"]:
        selection_terms = _terms(record.facts.selection_covariates or settings["selection"])
    if outcome_terms == selection_terms:
        yield f"The outcome and the probability of selection were modelled on {outcome_terms}."
    else:
        yield (
            f"The outcome was modelled on {outcome_terms}, and the probability of selection on "
            f"{selection_terms}."
        )
    if learners["outcome"] == CALIBRATION:
        yield (
            "A logistic selection model was calibrated so that the weighted sample has the "
            "margins' totals, and the outcome model was linear."
        )
    elif learners["outcome"] == KIM_HAZIZA:
        yield (
            f"The outcome model ({_regression(record)}) and a logistic selection model were fitted "
            "jointly by the method of Kim and Haziza (2014)."
        )
        if not _all_joint(record):
            yield (
                "That method serves a plain mean; for any other estimate, selection was calibrated "
                "to the reference's totals and the outcome was modelled separately."
            )
    else:
        outcome, selection = (_learner(record, role) for role in ("outcome", "selection"))
        yield (
            f"Both models were fitted by {outcome}."
            if outcome == selection
            else f"The outcome model was fitted by {outcome}, and the selection model by "
            f"{selection}."
        )
    if record.facts.balanced:
        yield (
            "The weights were then calibrated to the covariates' main effects and, as far as "
            "precision allowed, to smooth functions of them."
        )
    if settings["by"] or settings.get("banner"):
        each = " for each sample" if record.facts.samples else ""
        yield f"The models were fitted once{each}, on all levels together."
    if settings["selection_form"] == "approximate":
        yield "Odds of selection became probabilities by the approximation for small fractions."
    if not _parametric_selection(record):
        yield (
            f"Selection probabilities were kept between {settings['selection_floor']:g} times "
            "the sampling fraction and 1."
        )


def _all_joint(record: Record) -> bool:
    """Whether Kim and Haziza's equations served every outcome."""
    jointly_fitted = record.facts.jointly_fitted
    if jointly_fitted is not None:
        return all(jointly_fitted)
    # Earlier releases did not store it. There the joint equations served only the mean of a number
    # that everyone gave.
    settings = record.settings
    is_plain_mean = record.estimand == "mean" and not record.has_terms
    routed = settings.get("missing_outcomes") == "exclude" or record.facts.panel_groups
    return is_plain_mean and not routed and settings["family"] != "poisson"


def _terms(right_side: str) -> str:
    text = " ".join(right_side.split()).removeprefix("~").strip()
    return _SHORTHANDS.get(text, text)


def _regression(record: Record) -> str:
    if record.estimand == "quantile":
        return "logistic regression for lying at or below a first estimate of each quantile"
    if record.estimand == "regression":
        return "generalised linear regression"
    links: dict[str, list[str]] = {}
    other = _FAMILIES.get(record.settings["family"], "linear")
    for name, binomial in zip(record.outcomes, record.facts.binomial, strict=True):
        links.setdefault(f"{'logistic' if binomial else other} regression", []).append(name)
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
            "estimate, with a variance that includes the variation between repeats."
        )


def _weights(record: Record) -> Iterator[str]:
    settings, scale = record.settings, record.facts.weight_scale
    subject = (
        "survey's weights" if record.facts.reference_kind == "survey" else "reference's totals"
    )
    if scale == "relative":
        yield (
            f"The {subject} were treated as relative, and the population as very large beside the "
            "nonprobability sample."
        )
    elif scale == "rescaled":
        size = settings["population_size"]
        yield f"The {subject} were rescaled to sum to a population of {size:,.0f}."
    if base := settings.get("data_weights"):
        yield (
            f"The nonprobability sample's own weights ({base}) were used in both models, and "
            "multiplied by the adjustment."
        )


def _missing(record: Record) -> Iterator[str]:
    facts, policy = record.facts, record.settings["missing"]
    copies = facts.imputations
    if record.settings.get("missing_outcomes") == "exclude":
        yield "Each outcome was estimated among the people who answer it."
    if policy == "drop":
        needed = (
            "covariates" if record.settings.get("missing_outcomes") == "exclude" else "variables"
        )
        yield f"Any respondent with a missing value in the {needed} used was left out."
    elif policy == "category":
        yield (
            "Any missing covariate values formed a category of their own or, for a number, were "
            "set to its median and flagged by an indicator."
        )
    if facts.nonprob_rows_dropped or facts.reference_rows_dropped:
        unit = "cell" if facts.reference_kind == "cells" else "row"
        others = f" and {counted(facts.reference_rows_dropped or 0, unit)} of the reference"
        if facts.reference_kind == "margins":
            others = ""
        yield (
            f"Missing values removed {counted(facts.nonprob_rows_dropped or 0, 'row')} of the "
            f"nonprobability sample{others}."
        )
    elif facts.nonprob_rows_dropped is not None:
        yield "No row was dropped for missing values."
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
    fitting = ""
    if _parametric_selection(record):
        joint = facts.learners["selection"] == KIM_HAZIZA and _all_joint(record)
        fitting = (
            f", and allows for the fitting of {'both models' if joint else 'the selection model'}"
        )
    selection = "independent selection into the nonprobability sample"
    if clusters := settings.get("data_groups"):
        selection += f" of the clusters of people who joined together ({clusters})"
    selection += fitting
    if facts.reference_kind == "survey":
        yield (
            f"The variance adds the survey's design variance ({facts.variance}) to that of "
            f"{selection}."
        )
    else:
        yield f"The reference has no sampling error, so the variance is that of {selection}."
    if facts.leverage_corrected:
        degrees = "" if record.rule.normal else ", with Bell and McCaffrey's degrees of freedom"
        yield f"The nonprobability sample's residuals were corrected for leverage{degrees}."
    if settings["interval"] == "normal":
        rule = "the normal distribution"
    else:
        rule = "the t distribution with Satterthwaite's degrees of freedom"
        if facts.imputations > 1:
            rule += ", adjusted by Barnard and Rubin's method"
        if any(record.proportion):
            rule += ", on the logit scale for proportions"
    yield f"The {percent(settings['level'])} confidence intervals use {rule}."
    if not record.rule.normal and any(table.is_skewed for table in record.tables["dr2"]):
        yield "Those of means were lengthened on one side for the residuals' skewness."
    if record.estimand == "quantile":
        yield "They are found for the distribution function, and inverted by Woodruff's method."


def _benchmarks(record: Record) -> Iterator[str]:
    names = list(dict.fromkeys(row["benchmark"] for row in record.benchmarks))
    if not names:
        return
    left_out = ""
    if any(row["covariate"] for row in record.benchmarks):
        left_out = ", with each covariate among them left out of the models in turn"
    yield (
        f"As benchmarks, {_series(names, 'questions')} {'was' if len(names) == 1 else 'were'} "
        f"estimated in the same way and compared with the reference{left_out}."
    )
    if widened_crosstab(record):
        yield (
            "Twice their mean squared error beyond sampling error, relative to the variance of the "
            f"answers, was added to each estimate's variance to widen its interval. {ASSUMPTION}"
        )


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
