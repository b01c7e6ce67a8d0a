"""Names and numbers as the plots and the HTML show them."""

import math

from pysurvdml._preparation.domains import WHOLE

NOTHING = "\N{EN DASH}"


def estimate_name(outcome: str, domain: str, term: str = "") -> str:
    name = f"{outcome}: {term}" if term else outcome
    return name if domain == WHOLE else f"{name} ({domain})"


def model_name(nuisance: str, outcome: object) -> str:
    """A selection model that serves every outcome has none of its own."""
    return f"{nuisance.capitalize()} model" + (f" for {outcome}" if outcome else "")


def fixed(value: float, places: int) -> str:
    """A number to so many decimal places, or a dash for none."""
    return NOTHING if math.isnan(value) else f"{value:z,.{places}f}"


def significant(value: float, digits: int = 3) -> str:
    """A number to at least so many digits, without an exponent where that is readable."""
    if math.isnan(value) or value == 0:
        return fixed(value, 0)
    if not 1e-5 < abs(value) < 1e12:
        return f"{value:.{digits}g}"
    return fixed(value, max(digits - 1 - math.floor(math.log10(abs(value))), 0))


def percent(share: float) -> str:
    """A level such as 0.95 or 0.975."""
    return f"{100 * share:g}%"
