"""Text tables as people and their programs save them."""

import csv
import gzip
import io
import random
import unicodedata

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from stages.contract import InputError
from stages.parsing.cells import as_labels
from stages.parsing.notation import CellReader
from stages.readers.formats import open_table
from stages.readers.reading import Reading
from tests.stages.ingest_project import Project, panel

HEADER = "site,year,x,y,price\n"
WESTERN = ["Zürich", "São João", "L\u2019Haÿ", "Besançon"]
JAPANESE = ["東京", "ポート表", "千代田区"]  # In cp932, two of these hold the bytes of | and \.
ENCODINGS = dict.fromkeys(
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"], WESTERN + JAPANESE
) | {"cp1252": WESTERN, "cp932": JAPANESE}
DATES = ["%Y", "%Y.0", "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y %H:%M", "%d.%m.%Y", "%b %d, %Y", "%Y%m%d"]


@pytest.fixture
def read(tmp_path):
    def read(content, wanted=("x", "price"), size=10**6, **keys):
        path = tmp_path / "t.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = open_table(path, "t.csv", size, Reading(**keys), wanted)
        return [batch for piece in table.pieces for batch in piece.batches(table.columns)]

    return read


def numbers_in(batch, name):
    return CellReader(batch).amounts(name).numbers


def years_in(batch, name):
    return CellReader(batch).years(name).numbers


def column(batches, name, convert=numbers_in):
    return np.concatenate([convert(batch, name) for batch in batches]).tolist()


def labels_in(batch, name):
    return as_labels(batch.cells[name]).to_numpy()


def random_rows(chance, words):
    sites = ["001", "01", 'a "b", c; d', "two\nlines", *words]
    return [
        {
            "site": site,
            "année" if "Zürich" in words else "年": pd.Timestamp(chance.randint(1990, 2030), 4, 15),
            "x": chance.randint(-(10**7), 10**7) / 100,
            "price": chance.choice([chance.randint(1, 10**7), chance.randint(1, 10**7) / 1000]),
        }
        for site in chance.sample(sites, len(sites))
    ]


def in_random_dialect(chance, rows, encoding):
    delimiter, mark, date = chance.choice(",;\t|"), chance.choice(".,"), chance.choice(DATES)
    gaps = ["", " ", "'", "." if mark == "," else ","] + ["\xa0"] * (encoding != "cp932")
    signs = str.maketrans({",": chance.choice(gaps), ".": mark})
    spell = {str: str, pd.Timestamp: lambda cell: cell.strftime(date.replace(".0", f"{mark}0"))}
    names = chance.sample(list(rows[0]), len(rows[0]))
    form = "NFD" if encoding.startswith("utf") else "NFC"
    styles = [str, str.upper, " {} ".format, lambda name: unicodedata.normalize(form, name)]
    text, padding = io.StringIO(), [""] * chance.randint(0, 2)
    text.write(chance.choice(["", f"sep={delimiter}\n"]))
    text.write(chance.choice(["", "Prices, by site; 2013\n\n", f"Saved{delimiter}2024\n"]))
    quoting = chance.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n", quoting=quoting)
    writer.writerow([chance.choice(styles)(name) for name in names] + chance.choice([[], padding]))
    for row in rows:
        cells = [row[name] for name in names]
        cells = [spell.get(type(cell), lambda n: f"{n:,}".translate(signs))(cell) for cell in cells]
        writer.writerow(cells + padding)
        text.write(chance.choice(["", "", "\n", delimiter * 3 + "\n"]))
    content = text.getvalue().replace("\n", chance.choice(["\n", "\r\n", "\r"])).encode(encoding)
    return gzip.compress(content) if chance.random() < 0.3 else content


def test_tables_in_random_dialects_read_back(tmp_path):
    for seed in range(100):
        chance = random.Random(seed)
        encoding = chance.choice(list(ENCODINGS))
        rows = random_rows(chance, ENCODINGS[encoding])
        path, (_, year, *_) = tmp_path / "t.txt", rows[0]
        path.write_bytes(in_random_dialect(chance, rows, encoding))
        size, wanted = chance.choice([40, 10**6]), chance.choice([(), ("x", "price")])
        table = open_table(path, "t.txt", size, wanted=wanted).respelled(list(rows[0]))
        assert set(table.columns) == set(rows[0]), seed
        batches = [batch for piece in table.pieces for batch in piece.batches(table.columns)]
        sites = [site.replace("\r", "") for site in column(batches, "site", labels_in)]
        assert sites == [row["site"] for row in rows], seed
        assert column(batches, year, years_in) == [row[year].year for row in rows], seed
        for name in ("x", "price"):
            assert column(batches, name) == [row[name] for row in rows], seed
        assert not any(batch.ragged.size for batch in batches), seed


def angle(chance, letters):
    """A way to write degrees, to a tenth of a second."""
    template = chance.choice(
        [
            "{d}°{m}'{s}\"{h}",
            "{h} {d} {m:02} {s}",
            "{sign}{d}:{m:02}:{s}",
            "{d}d{m}m{s}s{h}",
            "{all}{h}",
        ]
    )

    def spell(degrees, mark):
        minutes, tenths = divmod(round(abs(degrees) * 36_000), 600)
        parts = {"d": minutes // 60, "m": minutes % 60, "s": tenths / 10, "all": abs(degrees)}
        text = template.format(**parts, h=letters[degrees < 0], sign="-" * (degrees < 0))
        return text.replace(".", mark)

    return spell


YEAR_SPELLINGS = [
    lambda day: f"{day.year}/{(day.year + 1) % 100:02}",
    lambda day: f"FY{day.year}",
    lambda day: f"平成{day.year - 1988}年{day.month}月{day.day}日",
    lambda day: f"H{day.year - 1988}.{day.month}.{day.day}",
    lambda day: day.strftime("%d-%b-%y"),
    lambda day: f"{day.month}/{day.day}/{day:%y}",
    lambda day: (day - pd.Timestamp("1899-12-30")).days,
    lambda day: int(day.timestamp()),
    lambda day: int(day.timestamp()) * 1000,
]


@pytest.mark.parametrize("seed", range(30))
def test_cells_in_random_spellings_read_back(tmp_path, seed):
    chance = random.Random(seed)
    mark, delimiter = chance.choice(".,"), chance.choice(",;\t")
    signs = str.maketrans({",": chance.choice(["", " ", "." if mark == "," else ","]), ".": mark})
    amount = chance.choice(["${}", "{} €", "EUR {}", "{}%", "{} mg/L", "{}円/㎡", "{} °C"])
    lon, lat, year = angle(chance, "EW"), angle(chance, "NS"), YEAR_SPELLINGS[seed % 9]
    rows, text = [], io.StringIO()
    writer = csv.writer(text, delimiter=delimiter)
    writer.writerow(HEADER.strip().split(","))
    for site in "abcdefghijkl":
        day = pd.Timestamp(
            chance.randint(1990, 2018), chance.randint(1, 12), chance.randint(13, 28)
        )
        x, y = (chance.randint(-(10**5), 10**5) / 36_000 for _ in "xy")
        price = chance.randint(-(10**7), 10**7) / 100
        cell = amount.format(f"{price:,.2f}".translate(signs))
        writer.writerow([site, year(day), lon(x, mark), lat(y, mark), cell])
        rows.append([day.year, x, y, price])
    project = Project(tmp_path).put("p.csv", text.getvalue())
    points = project.ingest(chance.choice([2000, 10**8]), crs="EPSG:4326").read()
    found = points.sort_values("site")[["year", "x", "y", "value"]]
    np.testing.assert_allclose(found, rows, rtol=0, atol=1e-9)


def test_files_in_mixed_dialects_give_the_points_of_the_clean_one(tmp_path):
    rows = panel()
    clean = Project(tmp_path / "clean").put("p.csv", rows).ingest()
    saved, years = Project(tmp_path / "saved"), dict(list(rows.groupby("year")))
    years[2001].to_csv(saved.folder / "a.csv.gz", sep=";", decimal=",", index=False)
    years[2002].iloc[:, ::-1].to_csv(saved.folder / "b.TSV", sep="\t", encoding="utf-16")
    saved.put("c.parquet", years[2003].rename(columns=str.upper))
    saved.put("d.csv", "Prices\n\n" + years[2004].rename(columns=str.title).to_csv(index=False))
    assert saved.ingest(task_bytes=10**4).contents()["points"] == clean.contents()["points"]


@pytest.mark.parametrize(
    ("rows", "prices"),
    [
        ("1;1,234|2;1,5", [1.234, 1.5]),
        ("1;1,234|2;1,234,567", [1234, 1234567]),
        ("1;1.234|2,5;7", [1234, 7]),
        ("1;1.234|2.5;7", [1.234, 7]),
        ("1;1,234|2;0,234", [1.234, 0.234]),
        ("1.5;2,5|2.5;1.234,5", [2.5, 1234.5]),
        ("1.5;12,34,567|2;\u22121\u202f234.5|3;\uff11\uff12", [1234567, -1234.5, 12]),
        ("1.5;1.5|2;2.5|3;1,23|4;12 34|5;10²", [1.5, 2.5, np.nan, np.nan, np.nan]),
    ],
)
def test_the_decimal_mark_comes_from_the_whole_file(read, rows, prices):
    batches = read("x;price\n" + rows.replace("|", "\n"), size=1)
    np.testing.assert_array_equal(column(batches, "price"), prices)


@pytest.mark.parametrize(
    ("text", "under_point", "under_comma"),
    [
        ("x;price\n1;1,234\n", 1234, 1.234),
        ("x\tprice\n1\t1.234\n", 1.234, 1234),
        ('x,price\n1,"1,234"\n', 1234, 1.234),
        ("x;price\n1.5;1,234\n2.5;2,345\n3.5;12,5\n", 1234, 1.234),
        ("x;price;version\n1;1.234;2.5\n", 1.234, 1234),
    ],
)
def test_a_number_that_could_be_either_needs_the_key(read, text, under_point, under_comma):
    with pytest.raises(InputError, match=r"t\.csv, line 2: price is '1.234'.* source\.decimal"):
        column(read(text), "price")
    assert column(read(text, decimal="."), "price")[0] == under_point
    assert column(read(text, decimal=","), "price")[0] == under_comma


def test_three_decimals_between_commas_are_a_fraction(read):
    assert column(read("x,price\n1,1.234\n"), "price") == [1.234]


def test_ids_do_not_settle_the_decimal_mark(tmp_path):
    with pytest.raises(InputError, match=r"source\.decimal"):
        Project(tmp_path).put("p.csv", "site;year;x;y;price\n1.1;2001;5;5;1.234\n").ingest()


@pytest.mark.parametrize(("delimiter", "last"), [(",", "2.5"), (";", "2,5")])
def test_a_first_decimal_may_come_after_600_000_rows(read, delimiter, last):
    text = ("x|price\n" + "1|2\n" * 600_000 + f"1|{last}\n").replace("|", delimiter)
    assert column(read(text), "price") == [2] * 600_000 + [2.5]


@pytest.mark.parametrize("pack", [lambda text: gzip.compress(text.encode()), str.encode])
def test_text_that_cannot_be_sought_comes_in_small_batches(read, pack):
    batches = read(pack("x,price\r" + "1234,6789\r" * 100), size=255)
    assert [len(batch.cells) for batch in batches] == [25] * 4
    assert batches[-1].lines[-1] == 101


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("Москва", "cp1251"),
        ("北京市", "gbk"),
        ("서울", "cp949"),
        ("Wrocław", "cp1250"),
        ("北", "cp932"),
    ],
)
def test_an_unclear_code_page_needs_the_key(read, word, encoding):
    content = f"site,x,price\na,1,2\n{word},1,2\n".encode(encoding)
    with pytest.raises(InputError, match=r"t\.csv, line 3: .* source\.encoding"):
        read(content)
    assert column(read(content, encoding=encoding), "site", labels_in) == ["a", word]


@pytest.mark.parametrize("word", ["Orléans", "O\u2019Brien", "Šárka", "Ölfus", "5 m²", "Å"])
def test_western_text_that_is_also_valid_cp932_is_western(read, word):
    content = f"site,x,price\n{word},1,2\n".encode("cp1252")
    assert column(read(content), "site", labels_in) == [word]


def test_a_code_page_may_first_show_late_in_the_file(read):
    content = ("site,x,price\n" + "a,1,2\n" * 200_000 + "café,1,2\n").encode("cp1252")
    assert read(content)[-1].cells["site"][-1].as_py() == "café"


def test_an_unusual_delimiter_needs_the_key(read):
    with pytest.raises(InputError, match=r"one column, 'x:price'.* source\.delimiter"):
        read("x:price\n1:2\n")
    assert column(read("x:price\n1:2\n", delimiter=":"), "price") == [2]


@pytest.mark.parametrize("size", [1, 1000])
def test_quotes_may_follow_a_space(read, size):
    batches = read('x, site, price\n1, "a,\n""b"",", 2\n3, "c", 4\n', size=size)
    assert column(batches, "site", labels_in) == ['a,\n"b",', "c"]


def test_a_stray_delimiter_rejects_its_row_even_before_an_empty_cell(read):
    (batch,) = read("Title\nx,price,note\n1,2,,\n3,4,,\n5,6,,\n7,8,5,a\n")
    assert (batch.lines.tolist(), batch.ragged.tolist()) == ([3, 4, 5], [6])
    (batch,) = read("x,price,note\n1,2,\n3,4,\n7,8,5,\n")
    assert batch.ragged.tolist() == [4]


def test_dates_in_the_usual_spellings_give_their_year(read):
    dates = "2013,0|2013/4/15|2013-04-15T23:00:00-05:00|2013-04|201304|2013Q2|Q2 2013|04/2013"
    dates += "|2013年4月15日|2013年度|15-Apr-2013|April 15th, 2013|Mon, 15 Apr 2013 10:00:00 GMT"
    dates += "|15. März 2013|15 de abril de 2013|4/15/2013 3:05 PM|15. 4. 2013|Apr 2013"
    batches = read("x;price;day\n" + "".join(f"1;1;{date}\n" for date in dates.split("|")))
    assert set(column(batches, "day", years_in)) == {2013}


def test_a_stray_date_that_does_not_state_its_year_is_rejected(tmp_path):
    faults = dict.fromkeys(["15/04/13", "13-04-15", "15-Apr-13", "41379"], "source.dates")
    faults |= dict.fromkeys(["2013-15", "2011-2013", "before 2013", "45/45/2013"], "not a year")
    text = HEADER + "".join(f"a,{year},0,0,1\n" for year in [*faults, *["2013"] * 5])
    rejected = Project(tmp_path).put("p.csv", text).ingest(max_rejected=1).read("rejected")
    assert rejected.cell.tolist() == list(faults)
    for fault, reason in zip(faults.values(), rejected.reason, strict=True):
        assert fault in reason


def test_an_accent_stored_apart_is_the_same_site(read):
    batches = read("site,x,price\ncafé,1,2\ncafe\u0301,1,2\n")
    assert column(batches, "site", labels_in) == ["café", "café"]


@pytest.mark.parametrize("keys", [{"encoding": "zip"}, {"delimiter": ";;"}, {"decimal": "x"}])
def test_a_bad_key_is_refused(keys):
    with pytest.raises(ValidationError, match=next(iter(keys))):
        Reading(**keys)
