import pytest

from pysurvdml._harmonising.label_matching import match_labels


@pytest.mark.parametrize(
    ("label", "target"),
    [
        ("E. Nor. Central", "East North Central"),
        ("ENC", "East North Central"),
        ("Mid Atlantic", "Middle Atlantic"),
        ("Mtn", "Mountain"),
        ("NE", "Northeast"),
        ("North-East", "Northeast"),
        ("HS grad", "High school graduate"),
        ("M", "Male"),
        ("Females", "female"),
        ("1. Male", "Male"),
        ("DK", "Don't know"),
        ("U.S.A.", "United States of America"),
        ("Agree strongly", "Strongly agree"),
        ("Disagree, str.", "Strongly disagree"),
        ("White, non-Hispanic", "Non-Hispanic White"),
        ("Yorks & Humber", "Yorks and the Humber"),
        ("Ile de France", "Île-de-France"),
        ("Москва (город)", "город Москва"),
        ("18-24", "18 to 24"),
        ("18 - 24", "Aged 18\u201324 years"),
        ("65+", "65 or older"),
        ("<25", "Under 25"),
        ("$25k-$50k", "$25,000 to $50,000"),
    ],
)
def test_labels_that_say_the_same(label, target):
    assert match_labels([label], [target]).sure == {label: target}
    assert match_labels([target], [label]).sure == {target: label}


@pytest.mark.parametrize(
    ("label", "target"),
    [
        ("male", "female"),
        ("men", "women"),
        ("agree", "disagree"),
        ("Strongly agree", "Disagree strongly"),
        ("Agree", "Strongly agree"),
        ("Employed", "Unemployed"),
        ("Married", "Not married"),
        ("No", "None"),
        ("Some", "Somewhat likely"),
        ("White, non-Hispanic", "Hispanic, non-White"),
        ("More good than bad", "More bad than good"),
        ("Labour to Green", "Green to Labour"),
        ("Niger", "Nigeria"),
        ("Austria", "Australia"),
        ("Iran", "Iraq"),
        ("North", "Northeast"),
        ("Virginia", "West Virginia"),
        ("High", "Highest"),
        ("18-24", "18-25"),
        ("18-25", "(18,25]"),
        ("1-2", "12"),
        ("1.5", "15"),
        ("-1", "1"),
        ("65+", "Over 65"),
        ("Under 25", "Over 25"),
        ("1-2 years", "1-2 months"),
        ("2 years", "2"),
        ("5 a day", "5 a week"),
        ("$100", "£100"),
        ("A+", "A-"),
        ("A", "A-"),
        ("?", "!"),
        ("काम", "कम"),
    ],
)
def test_labels_that_do_not(label, target):
    assert match_labels([label], [target]).sure == match_labels([target], [label]).sure == {}


def test_an_ambiguous_label_is_left_with_its_candidates():
    found = match_labels(["S", "Mar.", "W"], ["Single", "Separated", "Married"], taken=["Widowed"])
    assert found.sure == {"Mar.": "Married"}
    assert found.doubtful == {"S": ["Single", "Separated"], "W": ["Widowed"]}


def test_a_target_goes_to_one_label_or_none():
    assert match_labels(["F", "Fem."], ["Female"]).sure == {}
    assert match_labels(["SE", "self employed"], ["Self-employed"]).sure == {
        "self employed": "Self-employed"
    }
