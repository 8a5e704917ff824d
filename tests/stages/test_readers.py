import csv
import gzip
import io

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from stages.contract import InputError
from stages.readers.formats import open_table
from stages.readers.layout import MAX_ROW_BYTES
from stages.readers.paths import find_files, year_in_name


def batches(path, size=10**6):
    table = open_table(path, path.name, size)
    return [batch for piece in table.pieces for batch in piece.batches(table.columns)]


def rows_by_line(path, size=10**6):
    return {
        int(line): list(row.values())
        for batch in batches(path, size)
        for line, row in zip(batch.lines, batch.cells.to_pylist(), strict=True)
    }


@settings(deadline=None, derandomize=True)
@given(
    rows=st.lists(st.lists(st.text('a,"\né ', max_size=4), max_size=3), max_size=12),
    size=st.integers(1, 60),
    line_end=st.sampled_from(["\n", "\r\n"]),
)
def test_csv_rows_and_lines_survive_any_split(tmp_path_factory, rows, size, line_end):
    filled = [row for row in rows if "".join(row).strip()]
    # Otherwise the file's rows end in a delimiter, which is the next test's case.
    assume(2 * sum(len(row) == 3 and not row[2].strip() for row in filled) <= len(filled) + 1)
    text, expected, ragged = io.StringIO(), {}, []
    writer = csv.writer(text, lineterminator=line_end)
    writer.writerow(["a", "b"])
    for row in [*rows, ["last", "row"]]:
        line, start = text.getvalue().count("\n") + 1, text.tell()
        writer.writerow(row)
        if len(row) == 2 and "".join(row).strip(" "):
            expected[line] = row
        elif len(row) != 2 and text.getvalue()[start:].strip(", \r\n"):
            ragged.append(line)
    path = tmp_path_factory.mktemp("csv") / "t.csv"
    path.write_bytes(text.getvalue().encode())
    assert rows_by_line(path, size) == expected
    assert [line for batch in batches(path, size) for line in batch.ragged] == ragged


def test_where_most_rows_end_in_a_delimiter_one_without_may_have_lost_a_cell(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("a,b\n1,2,\n3,4,\n6,\n")
    assert rows_by_line(path) == {2: ["1", "2"], 3: ["3", "4"]}
    assert [line for batch in batches(path) for line in batch.ragged] == [4]


@pytest.mark.parametrize("size", [3, 1000])
def test_csv_with_a_bom_a_stray_quote_and_no_last_line_end(tmp_path, size):
    path = tmp_path / "t.csv"
    path.write_bytes(b'\xef\xbb\xbf"a",b\n5" pipe,1\n\n007,2')
    assert open_table(path, "t.csv", size).columns == ("a", "b")
    assert rows_by_line(path, size) == {2: ['5" pipe', "1"], 4: ["007", "2"]}


def test_a_large_csv_is_split_into_pieces_of_the_size_asked(tmp_path):
    (tmp_path / "t.csv").write_text("a,b\n" + "1234,6789\n" * 100)
    assert [len(batch.cells) for batch in batches(tmp_path / "t.csv", 255)] == [25] * 4


@pytest.mark.parametrize("group_rows", [7, 1000])
def test_parquet_is_read_in_small_batches_whatever_its_row_groups(tmp_path, group_rows):
    path = tmp_path / "t.parquet"
    pq.write_table(pa.table({"n": range(1, 1001)}), path, row_group_size=group_rows)
    assert rows_by_line(path, 600) == {number: [number] for number in range(1, 1001)}
    assert max(batch.cells.nbytes for batch in batches(path, 600)) <= 600


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.csv", b"", "t.csv is empty"),
        ("t.csv", b"a,b", "t.csv has a header but no rows"),
        ("t.csv", b"a,b\n\n,\n", "t.csv has a header but no rows"),
        ("t.csv", b"a,b\n\xc3\xa9,2\n\xe9,2\n", "t.csv, line 3: the text is not UTF-8"),
        ("t.csv", b'a,b\n1,2\n"3,4\n5,6\n', "t.csv, line 3: a quote is never closed"),
        pytest.param("t.csv", b"a\n" + b"1" * 2 * MAX_ROW_BYTES, "1,048,576 bytes", id="long"),
        ("t.parquet", b"PAR1\x15\x04\x15", "t.parquet .* truncated"),
        ("t.csv.gz", gzip.compress(b"a,b\n1,2\n", mtime=0)[:-9], "t.csv.gz .* truncated"),
        ("t.csv", "a,b\n1,2\n".encode("utf-16")[:-1], "t.csv, line 2: the text is not UTF-16"),
        ("t.csv", b"PK\x03\x04", "t.csv is not text"),
        ("t.xlsx", b"PK\x03\x04", "t.xlsx cannot be read as a spreadsheet"),
        ("t.docx", b"a,b\n1,2\n", "t.docx is not in a known format"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        batches(tmp_path / name)


def test_a_missing_or_doubled_column_is_named(tmp_path):
    (tmp_path / "t.csv").write_text("lon,price,note,note\n1,2,3,4\n")
    table = open_table(tmp_path / "t.csv", "t.csv", 100)
    with pytest.raises(InputError, match=r"no column 'prise'. It has: lon, price.*mean 'price'"):
        table.require(["lon", "prise"], "")
    with pytest.raises(InputError, match="two columns named 'note'"):
        table.require(["note"], "")


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        (["."], ["a.csv", "b[1].csv", "more/part-00000.parquet", "out/mine.csv"]),
        (["**/*.parquet"], ["more/part-00000.parquet"]),
        (["*.csv", "a.csv"], ["a.csv", "b[1].csv"]),
        (["b[1].csv", "notes.txt"], ["b[1].csv", "notes.txt"]),
        (["out/points"], ["out/points/year=2001/part-00000.parquet"]),
    ],
)
def test_searches_pass_over_hidden_files_and_results(tmp_path, entries, expected):
    ours = ["catalog.lock.json", "points/year=2001/part-00000.parquet", ".haarcast/a.parquet"]
    ours += ["rejected/part-00000.parquet"]
    theirs = [
        "a.csv",
        "b[1].csv",
        ".a.csv",
        "~$a.csv",
        "notes.txt",
        "more/part-00000.parquet",
        "out/mine.csv",
    ]
    for name in [*theirs, *(f"out/{name}" for name in ours)]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    assert find_files(entries, tmp_path) == [tmp_path / name for name in expected]


def test_a_pattern_that_matches_nothing_is_named(tmp_path):
    with pytest.raises(InputError, match=r"matches 'p_\*\.csv'"):
        find_files(["p_*.csv"], tmp_path)


@pytest.mark.parametrize("name", ["a120135.csv", "2013/a.csv", "part-00000.parquet"])
def test_other_digits_are_not_a_year(name):
    assert year_in_name(name) is None
