"""Tables with no header, with rows of units under it, or stacked in one file."""

import csv
import gzip
import io
import random

import numpy as np
import openpyxl
import pytest
from pydantic import ValidationError

from stages.contract import InputError
from stages.ingest.source import Source
from stages.ingest.wide import column_years, notes_on_years, value_columns
from stages.parsing.notation import CellReader
from stages.readers.formats import open_table
from stages.readers.reading import Reading
from stages.readers.table import TableFile
from tests.stages.ingest_project import Project

WANTED = ("lon", "lat", "temp")
HEADER = "id,lon,lat,temp\n"
ROWS = "a,1.5,50.5,7.1\nb,2.5,51.5,7.2\nc,3.5,52.5,7.3\n"


def save_sheet(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)


def as_stored(cell):
    try:
        return float(cell)
    except ValueError:
        return cell or None


def read(path, wanted=WANTED, size=10**6, **keys):
    """The last wanted column by line, the lines of another width, and the notes."""
    table = open_table(path, path.name, size, Reading(**keys), wanted)
    values, ragged = {}, []
    for batch in (each for piece in table.pieces for each in piece.batches(wanted)):
        numbers = CellReader(batch).amounts(wanted[-1]).numbers
        values |= dict(zip(batch.lines.tolist(), numbers.tolist(), strict=True))
        ragged += batch.ragged.tolist()
    return values, ragged, " ".join(table.notes)


@pytest.fixture(params=["t.csv", "t.xlsx"])
def written(request, tmp_path):
    def write(text):
        path = tmp_path / request.param
        if path.suffix == ".csv":
            path.write_text(text, encoding="utf-8")
        else:
            save_sheet(path, [list(map(as_stored, row)) for row in csv.reader(io.StringIO(text))])
        return path

    return write


@pytest.mark.parametrize(
    "rows",
    [
        "15s,16s,16s,8n",
        "s,12n,12n,n",
        "A8,F9.4,F9.4,F5.1",
        ",degrees_east,degrees_north,m3/s",
        "-,[°E],[°N],1",
        "varchar(8),decimal(9),decimal(9),float",
        "(1),(2),(3),(4)",
        "Kennung,Länge,Breite,Temperatur\n,deg,deg,°C\n,Smp,Smp,Avg",
    ],
)
def test_units_and_widths_under_the_header_are_no_data(written, rows):
    values, ragged, notes = read(written(f"{HEADER}{rows}\n{ROWS}"))
    assert (list(values.values()), ragged) == ([7.1, 7.2, 7.3], [])
    assert "part of the header (line" in notes


@pytest.mark.parametrize("row", ["z,1°30'E,50°30'N,ND", "z,NA,NA,NA", "z,1.5,50.5,lost", "z,,,"])
def test_a_spoilt_first_row_stays_a_row(written, row):
    values, _, notes = read(written(f"{HEADER}{row}\n{ROWS}"))
    assert (list(values), notes) == ([2, 3, 4, 5], "")


def test_whole_degrees_with_small_letters_are_no_widths(written):
    assert len(read(written("lon,lat,n\n20e,16s,5\n21e,17s,6\n"), ("lon", "lat", "n"))[0]) == 2


@pytest.mark.parametrize(
    "other",
    [
        "id,length,age\na,31,4\nb,28,3\n",
        "id,count,weight,depth\na,3,50.5,70.5\nb,4,51.5,80.5\n",
        "id,lon,lat,salinity\na,1.5,50.5,35.1\n",
        "\nCatches\nnet,mesh,kg,hours\nq,1.5,50.5,70.5\n",
        "net,mesh,kg,hours\n1,15,50,70\n",
    ],
)
def test_tables_with_other_columns_are_left_unread(written, other):
    for text in (HEADER + ROWS + other, other + HEADER + ROWS + other):
        values, ragged, notes = read(written(text))
        assert (list(values.values()), ragged) == ([7.1, 7.2, 7.3], [])
        assert "tables with other columns are not read" in notes


def test_each_table_with_the_columns_is_read_under_its_own_header(written):
    later = "\n# 2014\nTEMP,Lat,Lon,depth,ID\ndegC,deg,deg,m,\n8.1,50.5,1.5,30,a\n"
    values, ragged, notes = read(written(HEADER + ROWS + later + HEADER + "d,1.5,50.5,9.1\n"))
    assert (values, ragged) == ({2: 7.1, 3: 7.2, 4: 7.3, 9: 8.1, 11: 9.1}, [])
    assert "3 tables with the same columns are read as one (lines 1, 7, 10)" in notes


@pytest.mark.parametrize(
    "remark",
    [
        "Note,moved in May",
        "North,,,",
        "x9,moved,shut,dry",
        "\nx9,?,unknown,<5",
        'y,"a\nid,kg\nb,3\nc",5,6',
    ],
)
def test_a_remark_among_the_rows_does_not_end_the_table(written, remark):
    values, _, notes = read(written(f"{HEADER}{ROWS}{remark}\n{ROWS}"))
    assert (list(values.values()).count(7.3), notes) == (2, "")


@pytest.mark.parametrize("extra", ["Na", "2013", "NA"])
def test_a_later_header_may_have_a_name_that_looks_like_data(written, extra):
    values, _, _ = read(written(f"{HEADER}{ROWS}temp,{extra},lat,lon\n8.1,3.5,50.5,1.5\n"))
    assert list(values.values()) == [7.1, 7.2, 7.3, 8.1]


def test_the_wanted_table_may_lie_far_down(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("id;lat;age\n" + "a;3,5;4\n" * 12_000 + (HEADER + ROWS).replace(",", ";"))
    assert read(path)[0] == {12_003: 7.1, 12_004: 7.2, 12_005: 7.3}


def test_a_wide_table_may_go_on_with_other_years(tmp_path):
    text = "site,x,y,2001,2002\na,0,0,1,2\n\nsite,x,y,2003,2004\na,0,0,3,4\n"
    points = Project(tmp_path).put("p.csv", text).ingest(columns={"value": "{year}"}).read()
    assert dict(zip(points.year, points.value, strict=True)) == {2001: 1, 2002: 2, 2003: 3, 2004: 4}


def test_without_a_header_columns_go_by_position(written):
    path = written("# Gauges\n" + "".join(f",{row}\n" for row in ROWS.split()))
    assert read(path, ("3", "4", "5"), header=False) == ({2: 7.1, 3: 7.2, 4: 7.3}, [], "")
    with pytest.raises(InputError, match="set header to false"):
        open_table(path, path.name, 100, wanted=WANTED).require(WANTED, "")


def test_positions_may_be_used_in_spite_of_a_header(written):
    values, _, notes = read(
        written(f"{HEADER}5s,16s,16s,8n\n{ROWS}"), ("2", "3", "4"), header=False
    )
    assert (list(values), notes) == (
        [3, 4, 5],
        "names, units or the like are not read (lines 1, 2)",
    )


def test_shapes_in_text_are_neither_headers_nor_aligned_columns(tmp_path):
    names = ["North", "South", "East", "West", "Port", "Old town", "Hill", "12", "13"]
    rows = "".join(f'{name},"POLYGON ((0 0, 1 0, 1 1, 0 0))"\n' for name in names)
    (tmp_path / "t.csv").write_text("name,wkt\n" + rows)
    table = open_table(tmp_path / "t.csv", "t.csv", 10**6)
    assert next(table.pieces[0].batches(table.columns)).cells["name"].to_pylist() == names


def test_a_stray_cell_far_away_moves_no_position(tmp_path):
    book = openpyxl.Workbook()
    book.active.append([None, 1.5, None, 7.1])
    book.active["XA900000"] = "stray"
    book.save(tmp_path / "t.xlsx")
    assert read(tmp_path / "t.xlsx", ("2", "4"), header=False)[0][1] == 7.1


def test_spaces_may_line_the_columns_up_or_leave_one_empty(tmp_path):
    path = tmp_path / "t.txt"
    path.write_text('   1  "Le  Havre"   0.11  712\n  12  Brest       -4.49   69\n')
    assert read(path, ("3", "4"), header=False)[0] == {1: 712, 2: 69}
    path.write_text("lon note lat temp\n1.5  50.5 7.1\n2.5 a 51.5 7.2\n")
    assert read(path, delimiter=" ")[0] == {2: 7.1, 3: 7.2}


def test_a_catalog_names_positions_only_without_a_header(tmp_path):
    project = Project(tmp_path).put("p.csv", "01;2013;5;6;7,5;3\n02;2013;6;7;8,5;4\n")
    keys = {"columns": {"site": 1, "year": 2, "x": 3, "y": 4, "value": 5}, "covariates": [6]}
    points = project.ingest(header=False, **keys).read().sort_values("x")
    assert points[["site", "value", "6"]].to_numpy().tolist() == [["01", 7.5, 3], ["02", 8.5, 4]]
    with pytest.raises(ValidationError, match="set header to false"):
        project.ingest(**keys)
    with pytest.raises(ValidationError, match="'3' names both a coordinate in sites"):
        project.ingest(header=False, sites="s.csv", columns={"site": 1, "x": 2, "y": 3, "value": 3})


@pytest.mark.parametrize(
    ("names", "template", "keys", "years"),
    [
        ("p98 p99 p00 p01", "p{year}", {}, [1998, 1999, 2000, 2001]),
        ("Jun07_pm Jun08_pm Jul07_pm", "Jun{year}_pm", {}, [2007, 2008]),
        ("'28 '29 '30", "'{year}", {"years": (1928, 1930)}, [1928, 1929, 1930]),
        ("01 02", "{year}", {"dates": "years"}, [1, 2]),
        ("pm10 pm2019 pm2020", "pm{year}", {}, [2019, 2020]),
    ],
)
def test_a_wide_table_may_have_years_of_two_digits(names, template, keys, years):
    source = Source(path="t", columns={"value": template}, **keys)
    table = TableFile("t", tuple(names.split()), (), typed=False)
    assert list(column_years(value_columns(table, source), source).values()) == years
    assert names.split()[0] in notes_on_years(table.columns, source)[0]


def test_two_digit_years_reach_the_points_unless_their_century_is_open(tmp_path):
    project = Project(tmp_path).put("p.csv", "x,y,V 29,V 30,se29,se30\n0,0,1,2,0.5,0.25\n")
    columns = {"value": "v_{year}", "standard_error": "se{year}"}
    with pytest.raises(InputError, match=r"century of 'v_30' and 'v_29'.* source\.years"):
        project.ingest(columns=columns)
    points = project.ingest(columns=columns, years=(2029, 2030)).read()
    found = points[["year", "value", "standard_error"]].to_numpy().tolist()
    assert found == [[2029, 1, 0.5], [2030, 2, 0.25]]


def random_stack(chance):
    """The rows of some tables, and the wanted values in order."""
    rows, values = [], []
    kinds = [True, *(chance.random() < 0.5 for _ in range(chance.randint(0, 4)))]
    for is_wanted in chance.sample(kinds, len(kinds)):
        own = WANTED if is_wanted else chance.sample(["kg", "age", "lat", "pm25"], 3)
        names = ["id", *own, *chance.sample(["depth", "note"], chance.randint(0, 2))]
        chance.shuffle(names)
        rows += chance.choice([[], [[]], [[], ["Survey 2013"]], [["# saved", " by us"]]])
        rows.append([chance.choice([str, str.upper])(name) for name in names])
        describe = chance.choice([None, None, "16s", "deg", "F8.3"])
        rows += [[describe] * len(names)] if describe else []
        for _ in range(chance.choice([1, 3, 130])):
            cells = {name: chance.randint(-9999, 9999) / 100 for name in names}
            cells |= {"id": f"s{len(rows)}", "note": chance.choice(["", "a, b\nc, d"])}
            rows.append([cells[name] for name in names])
            values += [cells["temp"]] if is_wanted else []
    return rows, values


def test_random_stacks_of_tables_read_back(tmp_path):
    for seed in range(60):
        chance = random.Random(seed)
        rows, values = random_stack(chance)
        if seed % 10 == 0:
            save_sheet(path := tmp_path / "t.xlsx", rows)
        else:
            width = chance.choice([0, 7])  # A spreadsheet program pads every row.
            text = io.StringIO()
            ending = chance.choice(["\n", "\r\n"])
            writer = csv.writer(text, delimiter=chance.choice(",;\t|"), lineterminator=ending)
            writer.writerows(row + [""] * (width - len(row)) for row in rows)
            content = text.getvalue().encode(chance.choice(["utf-8", "utf-8-sig", "utf-16"]))
            (path := tmp_path / "t.csv").write_bytes(chance.choice([bytes, gzip.compress])(content))
        found, ragged, _ = read(path, size=chance.choice([700, 10**6]))
        assert (list(found.values()), ragged) == (values, []), seed


def test_random_tables_without_a_header_read_back(tmp_path):
    path = tmp_path / "t.txt"
    for seed in range(40):
        chance = random.Random(seed)
        delimiter, width = chance.choice(",;\t| "), chance.choice([0, 9])
        mark = chance.choice(".,") if delimiter in ";\t|" else "."
        numbers = [[chance.randint(-9999, 9999) / 100 for _ in range(3)] for _ in range(8)]
        rows = [[line, "GAUGE", *row] for line, row in enumerate(numbers)]
        lines = [delimiter.join(f"{cell:>{width}}" for cell in row) for row in rows]
        title = chance.choice(["", "# Levels, 2013\n\n"])
        path.write_text(title + "\n".join(lines).replace(".", mark))
        found, ragged, _ = read(path, ("3", "4", "5"), chance.choice([60, 10**6]), header=False)
        assert not ragged, seed
        np.testing.assert_array_equal(list(found.values()), [row[2] for row in numbers], str(seed))
