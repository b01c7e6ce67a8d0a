"""What a banner book says in words: what it covers, how to read it, and how it was made."""

from collections.abc import Iterator, Mapping

import numpy as np

from pysurvdml._postestimation.banner_book import BannerBook
from pysurvdml._postestimation.crosstab import EMPTY, THIN, WITHHELD, family_of
from pysurvdml._postestimation.letters import MOST_COMPARED, least_tested_base
from pysurvdml._postestimation.withholding import LEAST_ROWS
from pysurvdml.reporting._methods import samples_sentence
from pysurvdml.reporting._wording import NOTHING

_FAMILY = "for the number of comparisons within each row of each banner"
_ADJUSTED = {
    "none": "The tests are not adjusted for their number, so about {:g} in 100 comparisons of "
    "equal figures get a letter by chance.",
    "holm": f"The tests are adjusted by Holm's method {_FAMILY}.",
    "bonferroni": f"The tests are adjusted by Bonferroni's method {_FAMILY}.",
    "fdr": f"The tests are adjusted by Benjamini and Hochberg's method {_FAMILY}, which limits the "
    "false discovery rate.",
}


def sample_noun(book: BannerBook) -> str:
    """What the user calls a sample: "wave", for instance."""
    name = str(book.result._record.settings.get("separately"))
    return name.lower() if name.lower() in ("wave", "vendor", "panel", "round") else "sample"


def book_title(book: BannerBook) -> str:
    return book.book.title or "Population estimates"


def about(book: BannerBook) -> dict[str, str]:
    """The facts that stand under the title."""
    settings, record = book.book, book.result._record
    dates = settings.field_dates
    if isinstance(dates, Mapping):
        dates = "; ".join(f"{name}: {text}" for name, text in dates.items())
    sizes = [f"{one['name']}: {one['nonprob_rows_used']:,}" for one in record.facts.samples or ()]
    facts = {
        "Population": settings.population,
        "Limited to": record.settings["subset"],
        "Sources": settings.sources,
        "Field dates": dates,
        "Respondents": "; ".join(sizes),
        "Method": f"Estimated by combining {samples_sentence(record)}.",
    }
    return {label: text for label, text in facts.items() if text}


def legend(book: BannerBook) -> dict[str, str]:
    """How to read the tables."""
    table, record = book.table, book.analysis._record
    is_percent = np.array([line.percent for line in table.lines])
    points = ", in points for a percentage" if is_percent.any() else ""
    figures = f"± is the {100 * record.rule.level:g}% margin of error{points}."
    if is_percent.any():
        figures = f"Each percentage is of its column's base. {figures}"
    if (np.abs(table.estimate[is_percent] - 0.5) > 0.5005).any():
        figures += " With few respondents, an adjusted share can fall below 0% or above 100%."
    if record.estimand == "regression" and family_of(record) != "gaussian":
        scale = "log-odds" if family_of(record) == "binomial" else "log"
        figures += f" The coefficients are on the {scale} scale."
    bases = {
        "Unweighted base": "The unweighted base is the number who answered.",
        "Weighted base": "The weighted base is how many would have, in a sample of this size that "
        "matched the population.",
        "Effective base": "The effective base allows for their unequal weights.",
    }
    marks = {
        THIN: f"* marks a small base: an effective base under {table.small_base}.",
        WITHHELD: f"A figure is withheld if it rests on fewer than {LEAST_ROWS} respondents.",
        EMPTY: f"{NOTHING} means that there is no estimate, as where nobody was asked.",
    }
    texts = {
        "Figures": figures,
        "Letters": " ".join(_letters(book)),
        "Bases": " ".join(bases[name] for name in book.bases(book.questions[0])),
        "Marks": " ".join(text for mark, text in marks.items() if (table.marks == mark).any()),
    }
    return {label: text for label, text in texts.items() if text}


def _letters(book: BannerBook) -> Iterator[str]:
    pages, noun = book.pages, sample_noun(book)
    if any(page.is_lettered for page in (pages[1:] if book.samples else pages)):
        yield (
            "A capital letter means that the figure is significantly higher than that in the "
            "lettered column of the same banner."
        )
    if book.samples and pages[0].is_lettered:
        yield f"A small letter means that it is significantly higher than in the lettered {noun}."
    if any(page.is_lettered for page in pages):
        chance = 100 * (1 - book.table.record.rule.level)
        yield (
            f"Each pair has a two-sided test at the {chance:g}% level, which allows for the "
            "weighting and for the covariance of the two figures."
        )
        yield _ADJUSTED[book.book.adjust].format(chance)
        if least := least_tested_base(book.table):
            yield f"A column with an effective base under {least} is not tested."
    widest = max(len(banner.columns) for page in pages for banner in page.banners)
    if book.book.letters and widest > MOST_COMPARED:
        yield f"A banner of more than {MOST_COMPARED} columns has no letters."


def book_methods(book: BannerBook) -> list[str]:
    """Sentences to follow the methods of the fit."""
    requests, sentences = book.requests.values(), []
    if not all(request.kept.all() for request in requests):
        sentences.append(
            "Where a table leaves answers out, its shares were divided by the share who gave one "
            "of the others."
        )
    if any(request.nets for request in requests):
        sentences.append("A net is the sum of its answers' shares.")
    if any(request.scores is not None for request in requests):
        sentences.append("A mean score weights each answer's score by its share.")
    if requests:
        sentences.append(
            "The standard errors of these figures follow from the covariances of the shares, by "
            "the delta method."
        )
    return [*sentences, *book.book.notes]


def recodes(book: BannerBook) -> list[str]:
    return [f"{name} = {text}" for name, text in book.book.recodes.items()]
