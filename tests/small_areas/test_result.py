"""What a result gives: combinations of areas, pages, files and the command line."""

import io
import json
import shlex

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.stats import norm

import pysurvdml as sd
from pysurvdml.cli import main
from tests.conftest import ROOT
from tests.small_areas.election import election, fit, rows_of

DATA = election(seats=12, respondents=400)
FORMULA = "vote + score ~ age + degree"


@pytest.fixture(scope="module")
def result():
    return fit(DATA, FORMULA)


def test_a_sum_and_a_difference_of_two_areas_imply_one_covariance(result):
    pair = ["S000", "S004"]
    one, other = (result.diagnostics().query("domain == @area").reset_index() for area in pair)
    share = one.population / (one.population + other.population)
    total, difference = result.aggregate(pair), result.contrast(*pair)
    np.testing.assert_allclose(total.estimate, share * one.estimate + (1 - share) * other.estimate)
    np.testing.assert_allclose(difference.estimate, one.estimate - other.estimate)
    covariance = (one.std_error**2 + other.std_error**2 - difference.std_error**2) / 2
    own = (share * one.std_error) ** 2 + ((1 - share) * other.std_error) ** 2
    np.testing.assert_allclose(total.std_error**2, own + 2 * share * (1 - share) * covariance)
    ratio = result.contrast(*pair, kind="ratio")
    linear = one.std_error**2 + (ratio.estimate * other.std_error) ** 2
    linear -= 2 * ratio.estimate * covariance
    np.testing.assert_allclose(ratio.std_error, np.sqrt(linear) / other.estimate)


def test_regions_come_from_the_area_data(result):
    members = DATA.seats.groupby("region").seat.agg(list).to_dict()
    pd.testing.assert_frame_equal(result.aggregate("region"), result.aggregate(members))
    with pytest.raises(sd.OptionError, match="'S999' is no area"):
        result.aggregate(["S001", "S999"])
    with pytest.raises(sd.OptionError, match="own model"):
        result.contrast(("vote", "Red"), ("score", ""))


def test_the_chance_of_leading_agrees_with_the_contrast(result):
    leads, margin = result.leads(), result.contrast("Blue", "Red")
    blue = leads.query("term == 'Blue'").probability
    np.testing.assert_allclose(blue, norm.cdf(margin.estimate / margin.std_error), atol=0.03)
    np.testing.assert_allclose(leads.groupby("domain").probability.sum(), 1)
    seats = result.seats().set_index("term")
    assert seats.expected["Blue"] == pytest.approx(blue.sum())
    assert seats.leading["Blue"] == (margin.estimate > 0).sum()


def test_the_summary_says_what_is_borrowed_and_what_coverage_means(result):
    text = " ".join(str(result).split())
    assert "median borrowed" in text
    assert "average over the areas" in text


def test_pages_keep_text_as_text_and_withhold_thin_direct_estimates(tmp_path):
    def renamed(frame):
        return frame.replace({"seat": {"S003": "<b>$x$"}})

    panel = renamed(DATA.panel[DATA.panel.seat != "S003"])
    panel = pd.concat([panel, renamed(DATA.panel[DATA.panel.seat == "S003"][:2])])
    census = sd.Design.from_cells(renamed(DATA.cells), "people")
    result = fit(DATA, panel=panel, design=census, area_data=renamed(DATA.seats))
    result.report(tmp_path / "report.html")
    for page in ((tmp_path / "report.html").read_text("utf-8"), result._repr_html_()):
        assert "<b>" not in page
    assert "&lt;b&gt;$x$" in (tmp_path / "report.html").read_text("utf-8")
    table = result.table()
    assert (table.score_direct.isna() == (table.score_respondents < 5)).all()


def test_the_ranked_plot_of_650_areas_fits_a_page():
    figure = fit(election(seats=650, respondents=3000), area_data=None).plot()
    assert figure.get_figheight() < 6
    assert len(figure.axes[0].get_yticklabels()) == 11
    assert len(figure.axes[0].lines[0].get_xdata()) == 650


def test_json_keeps_everything(result):
    opened = sd.SmallAreas.from_json(result.to_json())
    for name in ("tidy", "table", "diagnostics", "contrast", "aggregate", "seats"):
        pd.testing.assert_frame_equal(getattr(opened, name)(), getattr(result, name)())
    assert str(opened) == str(result)
    content = json.loads(result.to_json())
    for change, message in (({"format_version": 99}, "Upgrade"), ({"codes": [1]}, "damaged")):
        with pytest.raises(sd.StorageError, match=message):
            sd.SmallAreas.from_json(json.dumps(content | change))


def test_the_first_format_still_opens():
    path = ROOT / "tests" / "stored" / "small-areas-1.json"
    opened, written = sd.SmallAreas.from_json(path), json.loads(path.read_text("utf-8"))
    expected = pd.DataFrame(written["estimates"]).drop(columns="df")
    pd.testing.assert_frame_equal(opened.tidy().drop(columns="df"), expected)
    assert opened.seats().leading.sum() == len(written["codes"])


@pytest.fixture
def shell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.panel.to_csv("panel.csv", index=False)
    DATA.cells.to_csv("census.csv", index=False)
    DATA.seats.to_csv("last.csv", index=False, sep=";", decimal=",")
    return lambda line: CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


FLAGS = (
    f"small-areas --data panel.csv --reference census.csv --count people --formula '{FORMULA}' "
    "--area seat --area-data last.csv --area-data-option decimal=, --learner glm --seed 1"
)
CONFIG = f"""version = 1
formula = "{FORMULA}"
area = "seat"
learner = "glm"
seed = 1
seats = true
data = "panel.csv"
reference = "census.csv"
[area_data]
path = "last.csv"
decimal = ","
[design]
count = "people"
"""


def test_the_command_gives_python_s_numbers(shell, result):
    done = shell(f"{FLAGS} --format csv --area-table seats.csv --save fit.json")
    found = pd.read_csv(io.StringIO(done.stdout))
    np.testing.assert_allclose(found.estimate, result.tidy().estimate)
    np.testing.assert_allclose(pd.read_csv("seats.csv").vote_Red, result.table().vote_Red)
    np.testing.assert_allclose(
        rows_of(sd.SmallAreas.from_json("fit.json")).estimate, rows_of(result).estimate
    )


def test_the_toml_form(shell, result, tmp_path):
    (tmp_path / "areas.toml").write_text(CONFIG)
    found = json.loads(shell("small-areas --config areas.toml --format json").stdout)
    assert [row["expected"] for row in found["seats"]] == pytest.approx(result.seats().expected)
    text = shell("small-areas --config areas.toml --aggregate region --difference S002 S003").stdout
    assert all(word in text for word in ("Aggregates", "S002 - S003", "ahead in"))
    (tmp_path / "areas.toml").write_text(CONFIG.replace("seats = true", 'by = "age"'))
    assert "cannot honour by" in shell("small-areas --config areas.toml").stderr


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("--area-table last.csv", "--area-table would overwrite last.csv"),
        ("--output last.csv", "--output would overwrite last.csv"),
        ("--save fit.rds", "--save must end in .json"),
        ("--learner auto", "one fit"),
        ("--predictors last:region", "--predictors takes no interaction"),
    ],
)
def test_the_command_refuses_in_its_own_words(shell, more, message):
    done = shell(f"{FLAGS} {more}")
    assert done.exit_code
    assert message in done.stderr
