"""What the comparison of one column finds: a row of its summary, its levels and its mismatches."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Floats
from pysurvdml._base.errors import DataError
from pysurvdml._base.notes import NONPROB, REFERENCE, Remarks, listing
from pysurvdml._columns.columns import Column, as_categories, harmonise, suspect_codes
from pysurvdml._columns.no_answers import says_no_answer
from pysurvdml._harmonising.label_matching import match_labels
from pysurvdml._harmonising.profile import MOST_LEVELS, TIMES, Profile, quantiles

SIDES = {"panel": NONPROB, "reference": REFERENCE}
_HELD = {
    "number": "numbers",
    "date": "dates",
    "time": "times",
    "category": "labels",
    "text": "free text",
}
_BEYOND = 0.05  # The share of a sample that may lie outside the other's range.
_OTHER_UNITS = 5  # A ratio of typical values that no selection bias explains.
# An answer is "almost never" given if its share is under 2%, and under a tenth of its share in the
# other sample. That must be 5% or more, and enough to expect 10 such respondents.
_RARE, _TIMES_RARER, _COMMON, _FEWEST_EXPECTED = 0.02, 10, 0.05, 10
_MOST_SCALE_POINTS = 12


@dataclass
class Findings:
    """One column. `proposals` are keyed by the panel's own values."""

    name: str
    summary: dict[str, Any] = field(default_factory=dict)
    levels: list[tuple[str, str | None, str | None, float, float]] = field(default_factory=list)
    mismatches: list[tuple[str, str, str]] = field(default_factory=list)
    proposals: dict[Any, str] = field(default_factory=dict)

    def report(self, kind: str, detail: str) -> None:
        self.mismatches.append((self.name, kind, detail))


def examine(name: str, panel: Profile, reference: Profile) -> Findings:
    """Compare a column, going on past each problem as far as its values allow."""
    found, both = Findings(name), {"panel": panel, "reference": reference}
    found.summary = {f"{side}_missing": each.missing for side, each in both.items()}
    found.summary["type"] = _examine(found, both)
    if doubt := coding_doubt(panel, reference):
        found.report("codes", doubt)
    for side, each in both.items():
        if codes := _non_answers(each):
            found.report(
                "missing codes",
                f"{listing(codes, 20)} in the {side} may stand for no answer. If so, make "
                f"{'it' if len(codes) == 1 else 'them'} missing.",
            )
    return found


def coding_doubt(panel: Profile, reference: Profile) -> str | None:
    """What is wrong, if one sample's file coded yes as 0 and the other holds bare 0s and 1s.

    `estimate` takes a bare 1 for yes. If the two files share their codes, that inverts the answer.
    """
    both = {"panel": panel, "reference": reference}
    for (side, labelled), (other_side, bare) in permutations(both.items()):
        if labelled.yes_coded_zero is None or pd.api.types.infer_dtype(bare.values) == "boolean":
            continue
        are_codes = bare.mean_only or np.isin(bare.numbers, (0, 1)).all()
        if len(bare.values) and are_codes:
            return (
                f"The {side}'s file codes {labelled.yes_coded_zero!r} as 0, and the {other_side} "
                "holds bare numbers, so it is unclear whether its 1 means yes or no."
            )
    return None


def _examine(found: Findings, both: dict[str, Profile]) -> str:
    """Fill in the findings, and return the column's type."""
    kinds = {each.kind for each in both.values()}
    if kinds & {"empty", "nested"}:
        for side, each in both.items():
            if each.kind == "empty":
                found.report("empty", f"It has no value in the {side}.")
            elif each.kind == "nested":
                found.report("type", f"The {side} has lists or tables in it, not single values.")
        return "unusable"
    try:
        values = _harmonised(found.name, both)
    except DataError as error:
        if not all(each.is_numeric for each in both.values()):
            return _report_clash(found, both, str(error))
        for side, each in both.items():
            if each.words:
                found.report(
                    "stray text",
                    f"The {side} has text among its numbers: {listing(each.words, 20)}. Recode it "
                    "as numbers or as missing.",
                )
        values = np.concatenate([each.numbers for each in both.values()])
    if values is None or isinstance(values, pd.Categorical):
        if kinds != {"category"} and len({each.is_numeric for each in both.values()}) > 1:
            return _report_clash(found, both)
        if values is None or "text" in kinds:
            return "text"
        _compare_levels(found, both, values)
        return "category"
    _compare_numbers(found, both, values)
    return next(iter(kinds & TIMES), "number")


def _harmonised(name: str, both: dict[str, Profile]) -> Column | None:
    """Both samples' distinct values as `estimate` would stack them; None for countless labels."""
    whole = {SIDES[side]: each.values for side, each in both.items()}
    kinds = {each.kind for each in both.values()}
    if kinds <= {"number", *TIMES} or max(map(len, whole.values())) <= MOST_LEVELS:
        return harmonise(name, whole, Remarks())
    examples = {SIDES[side]: each.examples() for side, each in both.items()}
    if isinstance(harmonise(name, examples, Remarks()), pd.Categorical):
        return None
    if kinds & TIMES:
        return harmonise(name, whole, Remarks())
    return np.concatenate([each.numbers for each in both.values()])


def _report_clash(found: Findings, both: dict[str, Profile], refusal: str = "") -> str:
    panel, reference = (
        f"{'numbers' if each.is_numeric else _HELD[each.kind]} in the {side} "
        f"({listing(each.values.head(3).tolist())})"
        for side, each in both.items()
    )
    alike = len({(each.kind, each.is_numeric) for each in both.values()}) == 1
    advice = f"It holds {panel}, but {reference}. Recode one to match the other."
    found.report("type", refusal if alike and refusal else advice)
    return "mixed"


def _compare_levels(found: Findings, both: dict[str, Profile], values: pd.Categorical) -> None:
    panel, reference = both.values()
    codes = np.split(values.codes, [len(panel.values)])
    shares, labels = [], []
    for each, own in zip(both.values(), codes, strict=True):
        shares.append(np.bincount(own + 1, each.shares, len(values.categories) + 1)[1:])
        labels.append({int(code): text for code, text in zip(own, each.labels, strict=True)})
    alone = [
        {text: code for code, text in own.items() if code not in other and code >= 0}
        for own, other in (labels, labels[::-1])
    ]
    taken = [text for code, text in labels[1].items() if code in labels[0]]
    matches = match_labels(list(alone[0]), list(alone[1]), taken)
    partner = {alone[1][target]: alone[0][text] for text, target in matches.sure.items()}
    target_of = {own: labels[1][code] for code, own in partner.items()}
    spellings = zip(panel.values.tolist(), codes[0].tolist(), strict=True)
    in_order = sorted(spellings, key=lambda spelling: spelling[1])
    found.proposals = {value: target_of[code] for value, code in in_order if code in target_of}
    if matches.sure:
        likely = [f"{text!r} for {target!r}" for text, target in matches.sure.items()]
        rest = f" and {len(likely) - 3} more" if len(likely) > 3 else ""
        found.report("labels", f"The panel seems to have {', '.join(likely[:3])}{rest}.")
    paired = set(partner) | set(target_of)
    for side, unshared, share in zip(both, alone, shares, strict=True):
        if left := {text: code for text, code in unshared.items() if code not in paired}:
            doubts = matches.doubtful if side == "panel" else {}
            hints = "".join(f" {t!r} could be {listing(doubts[t])}." for t in list(doubts)[:5])
            found.report(
                "levels",
                f"Only the {side} has {listing(left, 20)} ({share[list(left.values())].sum():.1%} "
                f"of it).{hints} Map, merge or exclude such levels.",
            )
    declared = isinstance(reference.values.dtype, pd.CategoricalDtype)
    for code in dict.fromkeys([*(labels[1] if declared else ()), *range(len(values.categories))]):
        mine = partner.get(code, code)
        if code not in target_of and (code in labels[0] or code in labels[1]):
            row = labels[0].get(mine), labels[1].get(code), shares[0][mine], shares[1][code]
            found.levels.append((found.name, *row))
    in_both = [row for row in found.levels if row[1] is not None and row[2] is not None]
    _report_rare_answers(found, both, {repr(row[2]): row[3:] for row in in_both})


def _report_rare_answers(
    found: Findings, both: dict[str, Profile], shares: Mapping[str, tuple[float, ...]]
) -> None:
    """`shares` has each answer's share of the panel and of the reference."""
    for own, (side, other_side) in enumerate(permutations(both)):
        rare = []
        for answer, pair in shares.items():
            here, there = pair[own], pair[1 - own]
            is_expected = there >= _COMMON and there * both[side].respondents >= _FEWEST_EXPECTED
            if is_expected and here < min(_RARE, there / _TIMES_RARER):
                rare.append(f"{answer} ({here:.1%}, against {there:.1%} of the {other_side})")
        if rare:
            found.report(
                "rare answer",
                f"The {side} almost never answers {' or '.join(rare)}. Check that the question "
                "was asked and coded alike, before you adjust for it or use it as a benchmark.",
            )


def _compare_numbers(found: Findings, both: dict[str, Profile], values: Floats) -> None:
    panel, reference = both.values()
    answers = {}
    for (side, each), own in zip(both.items(), np.split(values, [len(panel.values)]), strict=True):
        if np.isinf(own).any():
            found.report("infinite", f"The {side} has infinite values. Make them missing.")
        numbers, shares = own[np.isfinite(own)], each.shares[np.isfinite(own)]
        if not len(numbers):
            continue
        found.summary[f"{side}_mean"] = np.average(numbers, weights=shares)
        if not each.mean_only:
            found.summary |= {f"{side}_min": numbers.min(), f"{side}_max": numbers.max()}
        real = ~np.isin(numbers, [] if each.mean_only else suspect_codes(numbers))
        answers[side] = (numbers[real], shares[real]) if real.any() else (numbers, shares)
    if len(answers) < 2:
        return
    if reference.mean_only:
        low, high = answers["panel"][0].min(), answers["panel"][0].max()
        if not low <= (mean := answers["reference"][0][0]) <= high:
            found.report(
                "range",
                f"The population's mean, {figure(mean)}, is outside the panel's range of "
                f"{figure(low)} to {figure(high)}. Are the units the same?",
            )
    elif len(values) <= 8 and len(np.unique(values)) <= 2:  # To `estimate`, two levels.
        _compare_levels(found, both, as_categories(values))
    else:
        reported = len(found.mismatches)
        _compare_ranges(found, answers, "date" in (panel.kind, reference.kind))
        if len(found.mismatches) == reported:
            _report_rare_answers(found, both, _shares_of_points(answers))


def _shares_of_points(answers: dict[str, tuple[Floats, Floats]]) -> dict[str, tuple[float, ...]]:
    """Each number's share in each sample, if the numbers are the few points of a scale."""
    points = np.unique(np.concatenate([numbers for numbers, _ in answers.values()]))
    if len(points) > _MOST_SCALE_POINTS:
        return {}
    return {
        figure(point): tuple(shares[numbers == point].sum() for numbers, shares in answers.values())
        for point in points
    }


def _compare_ranges(found: Findings, answers: dict[str, tuple[Floats, Floats]], date: bool) -> None:
    ends = {side: (numbers.min(), numbers.max()) for side, (numbers, _) in answers.items()}
    spans = " and ".join(
        f"from {figure(low)} to {figure(high)} in the {side}" for side, (low, high) in ends.items()
    )
    if not date and _units_differ(*answers.values()):
        found.report(
            "units", f"It runs {spans}, and typical values are far apart. Check the units."
        )
        return
    beyond = []
    for (side, (numbers, shares)), other in zip(answers.items(), reversed(ends), strict=True):
        low, high = ends[other]
        if (share := np.average((numbers < low) | (numbers > high), weights=shares)) > _BEYOND:
            beyond.append(f"{share:.0%} of the {side} lies outside the {other}'s range")
    if beyond:
        opening = "" if date else f"It runs {spans}: "
        found.report("range", f"{opening}{', and '.join(beyond)}. Check coding and coverage.")


def _units_differ(*samples: tuple[Floats, Floats]) -> bool:
    """Whether the bulk of the values is disjoint, or of another size. Zero has no units."""
    sizes = []
    for numbers, shares in samples:
        if not numbers.any():
            return False
        sizes.append(quantiles(abs(numbers[numbers != 0]), shares[numbers != 0], (0.05, 0.5, 0.95)))
    small, large = sorted(sizes, key=lambda size: size[1])
    continuous = min(len(numbers) for numbers, _ in samples) > 10
    return bool(large[1] >= _OTHER_UNITS * small[1] or (continuous and large[0] > small[2]))


def _non_answers(each: Profile) -> list[object]:
    if each.mean_only or not (each.kind == "category" or each.is_numeric):
        return []
    codes = [int(code) for code in suspect_codes(each.numbers)] if each.is_numeric else []
    return [*codes, *filter(says_no_answer, each.words)]


def figure(number: float) -> str:
    """A number to about four digits, and in full from 1,000."""
    if abs(number) < 1000 or abs(number) >= 1e15:
        return f"{number:.4g}"
    return f"{number:.0f}" if 1800 < number < 2100 else f"{number:,.0f}"  # Years take no comma.
