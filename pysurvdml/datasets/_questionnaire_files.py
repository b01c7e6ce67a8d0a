"""The synthetic questionnaire's samples, in the forms in which real ones arrive."""

import csv
import io
import json
import string
from pathlib import Path

import numpy as np
import pandas as pd

from pysurvdml._base.atomic import replacing, write_text

REFUSED = -9
WORDING = {
    "stratum": "Sampling stratum",
    "area": "Sampled area",
    "weight": "Design weight",
    "age": "How old are you?",
    "sex": "What is your sex?",
    "gender": "Are you female or male?",
    "region": "In which region do you live?",
    "education": "What is your highest level of education?",
    "place": "Do you live in an urban or a rural area?",
    "household_size": "How many people, including you, live in your home?",
    "party": "Which party do you feel closest to?",
    "health": "How is your health in general?",
    "smoker": "Do you smoke cigarettes?",
    "cigarettes": "About how many cigarettes do you smoke a day?",
    "income": "What was your household's income last year, before tax?",
    "economy": "How would you rate the economy today?",
    "will_vote": "Will you vote in the next election?",
    "four_day_week": "Do you support or oppose a four-day working week?",
    "news_source": "Where do you get most of your news?",
    "life_satisfaction": "From 0 to 10, how satisfied are you with your life?",
    "tenure": "Do you own or rent your home?",
    "marital": "What is your marital status?",
    "employed": "Did you do any paid work last week?",
    "drives": "Do you have a driving licence?",
    "passport": "Do you have a valid passport?",
    "volunteered": "Have you volunteered in the last 12 months?",
    "worship": "How often do you attend religious services?",
}


def write_qualtrics(panel: pd.DataFrame, path: Path) -> None:
    """A CSV export with choice text: names, wording and import ids, then the responses."""
    rng, n = np.random.default_rng(0), len(panel)
    offsets = pd.to_timedelta(np.sort(rng.integers(14 * 86_400, size=n)), unit="s")
    start, seconds = pd.Timestamp("2024-05-01") + offsets, rng.lognormal(5.8, 0.4, n).astype(int)
    end = start + pd.to_timedelta(seconds, unit="s")
    letters = rng.choice(list(string.ascii_letters + string.digits), (n, 15))
    recorded = {
        ("StartDate", "Start Date", "startDate"): start,
        ("EndDate", "End Date", "endDate"): end,
        ("Status", "Response Type", "status"): "IP Address",
        ("Progress", "Progress", "progress"): 100,
        ("Duration (in seconds)", "Duration (in seconds)", "duration"): seconds,
        ("Finished", "Finished", "finished"): "True",
        ("RecordedDate", "Recorded Date", "recordedDate"): end,
        ("ResponseId", "Response ID", "_recordId"): ["R_" + "".join(row) for row in letters],
        ("DistributionChannel", "Distribution Channel", "distributionChannel"): "anonymous",
        ("UserLanguage", "User Language", "userLanguage"): "EN",
    }
    answers = {
        (name, WORDING.get(name, name), f"QID{number}"): panel[name].array
        for number, name in enumerate(panel.columns, 1)
    }
    columns = recorded | answers
    names, wording, ids = zip(*columns, strict=True)
    imports = [json.dumps({"ImportId": name}, separators=(",", ":")) for name in ids]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([names, wording, imports])
    rows = pd.DataFrame(dict(enumerate(columns.values())))
    rows.to_csv(text, header=False, index=False, float_format="%.15g", lineterminator="\n")
    write_text(path, text.getvalue())


def write_stata(survey: pd.DataFrame, refusable: list[str], path: Path) -> None:
    """Numeric codes with value labels. A refusal is labelled, but not declared missing."""
    import pyreadstat

    coded = survey.copy()
    labels: dict[str, dict[int | float, str]] = {}
    for name in survey.select_dtypes("category"):
        labels[name] = dict(enumerate(survey[name].cat.categories, 1))
        coded[name] = (survey[name].cat.codes + 1).where(survey[name].notna())
    for name in refusable:
        labels[name] = labels.get(name, {}) | {REFUSED: "Refused"}
        coded[name] = coded[name].fillna(REFUSED)
    wording = [WORDING.get(name, name) for name in survey.columns]
    with replacing(path) as scratch:
        pyreadstat.write_dta(
            coded, scratch, "Synthetic data", column_labels=wording, variable_value_labels=labels
        )
