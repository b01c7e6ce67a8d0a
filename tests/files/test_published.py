"""Synthetic census tables, laid out in the styles of statistical offices."""

import csv
import io
import os
import random
import warnings

import openpyxl
import pytest

from pysurvdml import DataError, SurvDMLWarning
from pysurvdml.files import read

LONG = [["North", "Men", 4100], ["North", "Women", 38250], ["South", "Men", 960], ["South", "Women", 7]]  # fmt: skip  # noqa: E501
WIDE = [["North", 4100, 38250], ["South", 960, 7]]
ROWS = "North,Men,4100\nNorth,Women,38250\nSouth,Men,960\nSouth,Women,7\n"
SPREAD = "North,4100,38250\nSouth,960,7\n"
FOUR = [["North", 1, 2, 3, 4], ["South", 5, 6, 7, 8]]
CROSSED = "area,Town - Men,Town - Women,Country - Men,Country - Women"

# The text, the options that it needs, and the names and rows that it stands for.
LAYOUTS = {
    "details above and a credit below": (
        '\n"Sex by area"\n"Crown copyright [on 3 May 2024]"\n"Population :","All residents"\n'
        f'"Date :","2021"\n\narea,sex,n\n\n{ROWS}\n"Counts were changed to protect people."\n',
        {}, "area,sex,n", LONG,
    ),
    "details as wide as the table": (
        'Residents\n"Units :","Persons"\n"Date :","2021"\n\narea,n\nNorth,5\nSouth,6\n',
        {}, "area,n", [["North", 5], ["South", 6]],
    ),
    "a source with commas": (f"area,sex,n\n{ROWS}Source: Census, 2021\n", {}, "area,sex,n", LONG),
    "numbered notes": (
        "Table 1\nThis sheet has one table.\narea,sex,n [note 2]\n"
        + ROWS.replace("North", "North [note 1]") + "\nNotes\n1,Includes the islands.\n",
        {}, "area,sex,n", LONG,
    ),
    "lettered notes": (
        "Table 1\narea,sex,n\n" + ROWS.replace("South", "South(a)").replace("960", "960(b)")
        + "(a) Includes ships.\n(b) Revised.\n\u00a9 The Office 2022\n",
        {}, "area,sex,n", LONG,
    ),
    "raised marks": (
        "area,sex,n\n" + ROWS.replace("Men", "Men\u00b9").replace("4100", "4100*")
        + "\u00b9 Includes boys.\n* Provisional.\n",
        {}, "area,sex,n", LONG,
    ),
    "labels above blanks": (
        "area,sex,n\nNorth,Men,4100\n,Women,38250\nSouth,Men,960\n,Women,7\n",
        {}, "area,sex,n", LONG,
    ),
    "nested labels above blanks": (
        "land,area,sex,n\nA,x,M,1\n,,F,2\n,y,M,3\n,,F,4\nB,z,M,5\n,,F,6\n",
        {}, "land,area,sex,n",
        [[*labels, n] for n, labels in enumerate(["AxM", "AxF", "AyM", "AyF", "BzM", "BzF"], 1)],
    ),
    "an empty margin": (
        "Table 1\n\n,area,sex,n\n,North,Men,4100\n,,Women,38250\n,South,Men,960\n,,Women,7\n",
        {}, "area,sex,n", LONG,
    ),
    "headings in their own column": (
        "area,sex,n\nNorth,,\n,Men,4100\n,Women,38250\nSouth,,\n,Men,960\n,Women,7\n",
        {}, "area,sex,n", LONG,
    ),
    "headings among the labels": (
        "Table 1\nsex,n\nNorth\n  Men,4100\n  Women,38250\nSouth\n  Men,960\n  Women,7\n",
        {}, "sex,n,heading", [[sex, n, area] for area, sex, n in LONG],
    ),
    "a heading over two columns": (f"area,Sex,\n,Men,Women\n{SPREAD}", {}, "area,Men,Women", WIDE),
    "a row of units": (
        f"Table 1\narea,Men,Women\n,no.,no.\n{SPREAD}", {}, "area,Men,Women", WIDE,
    ),
    "crossed headings": (
        "area,Town,,Country,\n,Men,Women,Men,Women\nNorth,1,2,3,4\nSouth,5,6,7,8\n",
        {}, CROSSED, FOUR,
    ),
    "crossed headings, named below": (
        "Table 1\n,Town,,Country,\narea,Men,Women,Men,Women\nNorth,1,2,3,4\nSouth,5,6,7,8\n",
        {}, CROSSED, FOUR,
    ),
    "dimensions named at the left": (
        'Population by sex\nFrequency: Occasional\n\n\nGeography,Land,\nSex,Men,Women\narea,,\n'
        'North,"4,100","38,250"\nSouth,960,7\n\nSymbol legend:\nE,use with caution\n\n'
        'Footnotes:\n1,"Rounded, at random."\n\nHow to cite: The Office. Table 98\n',
        {"decimal": "."}, "area,Men,Women", WIDE,
    ),
    "years as headings, and flags": (
        "Data extracted on 1 May\nDataset:,Population\n\nTime frequency,,Annual\n\n"
        "TIME,2020,2021\narea,,\nNorth,4100 p,38250\nSouth,960,7 e\n\nSpecial value\n"
        ":,not available\n",
        {}, "area,2020,2021", WIDE,
    ),
    "a year and a unit below the names": (
        'Population\n\nGeography,Land,\nSex,Men,Women\narea,2021,2021\n,Persons,\n' + SPREAD,
        {}, "area,Men,Women", WIDE,
    ),
    "counts without a name": (
        "Census\n\nFilters:\nSummation,Persons\n\narea,sex,\n" + ROWS.replace("38250", "38 250"),
        {}, "area,sex,unnamed_3", LONG,
    ),
    "wording below the codes": (
        f"GEO_ID,P1,P2\nGeography,!!Total:!!Male,!!Total:!!Female\n{SPREAD}",
        {}, "GEO_ID,P1,P2", WIDE,
    ),
    "a dash for nil": (
        "Table 1\narea,Men,Women\nNorth,-,38250\nSouth,960,\u2013\n",
        {"zero_values": ["-", "\u2013"]},
        "area,Men,Women", [["North", 0, 38250], ["South", 960, 0]],
    ),
    "a total below a title": (
        f"Table 1\narea,sex,n\n{ROWS}Total,,43317\nSource: the census\n",
        {}, "area,sex,n", [*LONG, ["Total", "", 43317]],
    ),
}  # fmt: skip


@pytest.fixture
def saved(tmp_path):
    def save(text, kind="csv", merged=()):
        path = tmp_path / f"table.{kind}"
        rows = list(csv.reader(io.StringIO(text)))
        if kind == "csv":
            path.write_text(text, encoding="utf-8")
        elif kind == "padded":  # As a spreadsheet saves it, in much of Europe.
            width = max(map(len, rows))
            with path.open("w", newline="", encoding="utf-8") as file:
                csv.writer(file, delimiter=";").writerows(r + [""] * (width - len(r)) for r in rows)
        else:
            book = openpyxl.Workbook()
            for row in rows:
                book.active.append([int(c) if c.isdecimal() else c or None for c in row])
            for cells in merged:
                book.active.merge_cells(cells)
            book.save(path)
        return path

    return save


def read_quietly(path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SurvDMLWarning)
        return read(path, **options)


def rows_of(frame):
    return frame.astype(object).to_numpy(na_value="").tolist()


@pytest.mark.parametrize("kind", ["csv", "padded", "xlsx"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_published_table_gives_its_plain_rows_and_says_so(saved, layout, kind):
    text, options, names, rows = LAYOUTS[layout]
    with pytest.warns(SurvDMLWarning):
        frame = read(saved(text, kind), **options)
    assert (list(frame), rows_of(frame)) == (names.split(","), rows)


def test_a_german_table_with_commas_in_its_titles(saved):
    text = (
        "Tabelle: 12411\nBev\u00f6lkerung: L\u00e4nder, Stichtag\nFortschreibung, Anteile\n"
        ";;Geschlecht;\n;;m\u00e4nnlich;weiblich\n"
        + "".join(f"31.12.2022;Land {i} 1);4{i},5;5{i},25\n" for i in range(9))
        + '__________\n"1) Ohne Inseln,\nvorl\u00e4ufig."\n(C)opyright Amt, 2024\nStand: 1.2.2024'
    )
    frame = read_quietly(saved(text))
    assert list(frame)[2:] == ["m\u00e4nnlich", "weiblich"]
    assert rows_of(frame)[::8] == [
        ["31.12.2022", "Land 0", 40.5, 50.25], ["31.12.2022", "Land 8", 48.5, 58.25],
    ]  # fmt: skip


def test_labels_joined_by_commas_beside_figures_set_off_by_tabs(saved):
    frame = read_quietly(
        saved("sex,geo\\TIME_PERIOD\t2020 \t2021 \nF,AT\t45 \t46 p\nM,AT\t43 b\t44 \n")
    )
    assert rows_of(frame) == [["F", "AT", 45, 46], ["M", "AT", 43, 44]]


def test_merged_labels_are_filled_but_titles_and_counts_are_not(saved):
    text = "Table 1\narea,sex,n\nNorth,Men,4100\n,Women,38250\nSouth,Men,967\n,Women,\nNote: none\n"
    path = saved(text, "xlsx", ["A1:C1", "A3:A4", "A5:A6", "C5:C6", "A7:C7"])
    with pytest.warns(SurvDMLWarning) as said:
        frame = read(path)
    assert rows_of(frame) == [*LONG[:2], ["South", "Men", 967], ["South", "Women", ""]]
    assert sum("merged cells" in str(each.message) for each in said) == 2


@pytest.mark.parametrize(
    "text",
    [
        "sex,area,age\nF,North,30\n,South,41\nM,North,52\nF,South,28\n",
        "income,area,age\n900,North,30\n,South,41\n,East,33\n750,West,52\n,North,28\n",
        "id,sex,age\nR1,F,30\nR2,M,41\nR3,,\n",
        "id,sex,age\nR1,,\nR2,M,41\nR3,,\nR4,F,30\n",
        "town,sex,age\nBath,F,30\nYork,M,41\nMilton Keynes,,\n",
        "comment,sex,age\nfine,F,30\nok,M,31\nNote: none,M,41\nfine,F,52\n",
        "band,sex,age\nChildren (0 to 4),F,3\nOther (a),M,41\n",
        ",sex,age\nr1,F,refused\nr2,M,41\nr3,M,42\n",
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_surveys_blanks_and_odd_rows_stay_as_written(saved, text):
    found = [[str(c).removesuffix(".0") for c in row] for row in rows_of(read(saved(text)))]
    assert found == [line.split(",") for line in text.splitlines()[1:]]


def test_an_empty_skip_rows_keeps_the_rows_as_written(saved):
    frame = read(saved(LAYOUTS["labels above blanks"][0] + "Source: us,,\n"), skip_rows=[])
    assert frame["area"].fillna("").tolist() == ["North", "", "South", "", "Source: us"]


def test_advice_names_every_line_to_skip(saved):
    path = saved("a,b\n1,2\nover\n3,4\nover\n5,6\nTotal,12\n")
    with pytest.raises(DataError, match=r"skip_rows=\[3, 5\]"):
        read(path)
    with pytest.raises(DataError, match=r"skip_rows=\[3, 5\]"):
        read(path, skip_rows=[3])


@pytest.mark.parametrize("note", ["", "Source: Census, 2021\n"])
@pytest.mark.parametrize("once", [False, True])
def test_a_long_table_is_read_as_a_short_one(saved, note, once):
    rows = [[f"Area {i}", sex, i] for i in range(4000) for sex in ("Men", "Women")]
    lines = [f"{'' if once and sex == 'Women' else area},{sex},{n}\n" for area, sex, n in rows]
    assert rows_of(read_quietly(saved("".join(["area,sex,n\n", *lines, note])))) == rows


def test_a_dash_among_units_is_no_nil(saved):
    with pytest.raises(DataError, match=r"units.*skip_rows=\[2\]"):
        read(saved(f"area,n,share\n,-,%\n{SPREAD}"))
    assert rows_of(read(saved(f"a,b,c\nEast,-,-\n{SPREAD}"), zero_values=["-"]))[0][1:] == [0, 0]


@pytest.mark.parametrize("title", ["", "A synthetic survey\n\n"])
def test_no_missing_answer_of_a_generated_survey_is_filled_in(saved, title):
    rng = random.Random(3)
    kinds = [["F", "M"], ["North", "South West", "East"], ["18", "40", "65"], ["Agree", "Not sure"]]
    for _ in range(int(os.environ.get("PYSURVDML_CASES", "20"))):
        columns, missing = rng.choices(kinds, k=rng.randint(2, 4)), rng.choice([0.05, 0.2, 0.4])
        rows = [
            [rng.choice(kind) if rng.random() > missing else "" for kind in columns]
            + [str(rng.randint(1, 9))]
            for _ in range(rng.randint(15, 40))
        ]
        names = [f"q{j}" for j in range(len(columns) + 1)]
        frame = read_quietly(saved(title + "\n".join(map(",".join, [names, *rows]))))
        assert list(frame) == names
        assert [[str(c).removesuffix(".0") for c in row] for row in rows_of(frame)] == rows
