"""Spreadsheets, and tables with one column a year."""

import zipfile
from datetime import date

import openpyxl
import pytest
from pydantic import ValidationError

from stages.contract import InputError
from stages.ingest.source import Columns
from stages.readers.formats import open_table
from tests.stages.ingest_project import Project, panel

HEADER = ["site", "year", "x", "y", "price"]
PLACES = {"x": "x", "y": "y", "site": "site"}


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def put_workbook(project, sheets):
    book = openpyxl.Workbook()  # Its first sheet stays empty.
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(project.folder / "p.xlsx")
    return project


def points(project):
    return project.read().sort_values("x")[["site", "year", "x", "value"]].to_numpy().tolist()


def test_a_sheet_is_read_as_its_author_sees_it(project):
    rows = [
        ["Prices"],
        [" Site", "YEAR", "x", "y", "price"],
        ["001", 2013, 1.234, 0, 1.234],
        [],
        [1, date(2014, 4, 15), 2, 0, "1.234,5"],
        [12345678901234, "15/04/2015", 3, 0, "2.500"],
        ["d", 2013, 4, 0, "#DIV/0!"],
    ]
    sheets = {"Notes": [["price", "in yen"]], "Data": [[], [], *([None, *row] for row in rows)]}
    put_workbook(project, sheets).put("~$p.xlsx", "locked").ingest(2000, max_rejected=1)
    assert points(project) == [
        ["001", 2013, 1.234, 1.234],
        ["1", 2014, 2, 1234.5],
        ["12345678901234", 2015, 3, 2500],
    ]
    assert project.reasons() == {9: "price is missing"}
    assert open_table(project.folder / "p.xlsx", "p.xlsx", 100).columns[:2] == ("Site", "YEAR")


def test_several_sheets_with_the_table_need_the_key(project):
    put_workbook(project, {str(year): [HEADER, ["a", year, 0, 0, 1]] for year in (2013, 2014)})
    with pytest.raises(InputError, match=r"p\.xlsx .*: 2013, 2014\. Set source\.sheet"):
        project.ingest()
    with pytest.raises(InputError, match=r"no sheet 'Data'\. It has: Sheet, 2013, 2014"):
        project.ingest(sheet="Data")
    assert points(project.ingest(sheet=2014)) == [["a", 2014, 0, 1]]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([], "is empty"),
        ([HEADER], "has a header but no rows"),
        ([HEADER[:4], ["a", 1, 0, 0]], "has no column 'price'. It has: site, year, x, y"),
        ([HEADER, ["a", 1, 0.5, 0, "1,234"]], r"line 2: price is '1,234'.* source\.decimal"),
    ],
)
def test_a_bad_sheet_is_named_with_its_fault(project, rows, message):
    with pytest.raises(InputError, match=rf"p\.xlsx,? {message}"):
        put_workbook(project, {"Data": rows}).ingest()


def test_an_opendocument_sheet(project):
    text = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    number = '<table:table-cell office:value-type="float" office:value="{}"/>'
    rows = [map(text.format, HEADER), [text.format("001"), *map(number.format, [2013, 1, 2, 3.5])]]
    table = "".join(f"<table:table-row>{''.join(row)}</table:table-row>" for row in rows)
    table += '<table:table-row table:number-rows-repeated="1048000">'
    table += "<table:table-cell/></table:table-row>"
    table += '<table:table-row><table:table-cell table:number-columns-repeated="900"/>'
    table += f"{text.format('stray')}</table:table-row>"
    with zipfile.ZipFile(project.folder / "p.ods", "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        file.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        file.writestr("content.xml", f'<table:table table:name="Data">{table}</table:table>')
    assert points(project.ingest(max_rejected=1)) == [["001", 2013, 1, 3.5]]
    assert project.reasons() == {1_048_003: "year is missing"}


@pytest.mark.parametrize(
    ("name", "value"), [("w.csv", "price_{year}"), ("w.parquet", "{year} m2"), ("w.xlsx", "{year}")]
)
def test_a_column_a_year_gives_the_points_of_the_long_table(tmp_path, name, value):
    rows = panel().round(6).iloc[::2]
    long = Project(tmp_path / "long").put("p.csv", rows).ingest(transform="log_return")
    table = rows.pivot_table(index=list(PLACES), columns="year", values="price")
    wide = Project(tmp_path / "wide")
    if name.endswith("xlsx"):
        table.reset_index().to_excel(wide.folder / name, index=False)
    else:
        wide.put(name, table.rename(columns=lambda y: value.format(year=y).upper()).reset_index())
    wide.ingest(10**4, columns=PLACES | {"value": value}, transform="log_return", max_rejected=0)
    assert wide.read().equals(long.read())
    assert wide.notices == long.notices
    assert wide.attrs["quantity"] == {"w.csv": "price", "w.parquet": "m2", "w.xlsx": "value"}[name]


def test_each_filled_cell_of_a_wide_table_is_kept_or_rejected(project):
    lines = ["a,0,0,1,2", "b,1,0,,NA", "c,2,0,-9,soon", "d,,0,3,4", "e,4,0"]
    project.put("p_2020.csv", "site,x,y,2001,2002\n" + "\n".join(lines))
    project.ingest(columns=PLACES | {"value": "{year}"}, missing=[-9], max_rejected=1)
    assert sorted(points(project)) == [["a", 2001, 0, 1], ["a", 2002, 0, 2]]
    assert project.read("rejected").line.tolist() == [4, 5, 5, 6]
    assert project.reasons()[4] == "2002 is not a finite number"
    assert "6 rows read, 2 kept, 4 rejected" in project.notices


def test_a_wide_table_needs_year_columns_and_no_other_year(project):
    with pytest.raises(InputError, match=r"no column like 'p_\{year\}'.* It has: site, x, y, p_3"):
        project.put("p.csv", "site,x,y,p_3\na,0,0,1\n").ingest(
            columns=PLACES | {"value": "p_{year}"}
        )
    with pytest.raises(ValidationError, match="give the year once"):
        Columns(**PLACES, value="p_{year}", year="year")
