"""Gaps, `source.where`, `source.bounds`, outposts, and sources that pool unlike values."""

import json
import random
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pydantic import ValidationError

from pipeline.catalog import read_catalog
from stages.contract import InputError
from stages.ingest import STAGE
from stages.ingest.bulk import Bulk, count_blocks
from stages.ingest.mixtures import Mixture, place_hashes
from stages.ingest.pooling import check_pooling, watched_columns
from stages.ingest.selection import is_outside, rows_where
from stages.ingest.source import Source
from stages.parsing.units import unit_key
from stages.projection import System
from stages.readers.table import Batch, Decimals
from tests.stages.ingest_project import COLUMNS, Project, panel

ROWS = panel().assign(price=lambda rows: (40 + np.log(rows.price)).round(2))
FIFTH = ROWS.site.astype(int) % 5 == 0


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


def test_rows_with_no_value_are_gaps_whatever_else_they_lack(project):
    gaps = ["a,2001,1,2,", "b,2001,1,2,NA", "c,2001,1,2,-9.0", "d,2001,1,999,n.d.", "e,,,,"]
    text = "\n".join(["site,year,x,y,price", *gaps * 4, "f,2001,1,2,5"])
    keys = {"missing": [-9, "n.d."], "crs": "EPSG:4326"}
    assert project.put("p.csv", text).ingest(max_rejected=0, **keys).read().value.tolist() == [5]
    assert "21 rows read, 1 kept, 20 rejected: 16 where price is missing" in project.notices
    with pytest.raises(InputError, match=r"1 of 2 rows \(50.0%\) are faulty.* line 23"):
        project.put("p.csv", text + "\ng,2001,1,2,inf").ingest(**keys)
    with pytest.raises(InputError, match="None of the 20 rows can be used: 16 where price is miss"):
        project.put("p.csv", text.rpartition("\n")[0]).ingest(**keys)


def test_a_code_that_is_not_declared_gets_a_notice(project):
    project.put("p.csv", ROWS.assign(price=ROWS.price.mask(FIFTH, -9))).ingest()
    assert "set source.missing to [-9]" in project.notices
    project.put("p.csv", ROWS.assign(price=(ROWS.price - 45).round().mask(FIFTH, -9))).ingest()
    assert "source.missing" not in project.notices


@pytest.mark.parametrize(
    ("cells", "wanted", "kept"),
    [
        (["mg/L", " MG/l", "mg / L", "µg/L", ""], ["mg/l"], [0, 1, 2]),
        (["1", "1,0", "01", "10"], ["1"], [0, 1]),
        (["1", "01", "001"], ["01"], [1]),
        (pa.array([0.1, 2, None], pa.float32()), ["0.1", ""], [0, 2]),
        ([44201, 42602], ["44201.0"], [0]),
        ([True, False], ["true"], [0]),
        (pa.array(["cod", "ling", None]).dictionary_encode(), ["Ling", "cod"], [0, 1]),
        (["cod", ""], ["*"], [0, 1]),
    ],
)
def test_where_matches_a_value_however_it_is_stored(cells, wanted, kept):
    batch = Batch(pa.table({"k": cells}), np.arange(len(cells)), decimals=Decimals(","))
    assert np.flatnonzero(rows_where(batch, "k", wanted)[0]).tolist() == kept


def test_values_under_where_are_the_text_that_was_typed(tmp_path):
    where = "{gas: NO, code: [00010, 1.10], day: 2013-04-15, flag: null, 3: 12:30}"
    path = tmp_path / "catalog.yaml"
    path.write_text(f"version: 1\nsource: {{path: p, columns: {{value: v}}, where: {where}}}")
    assert read_catalog(path, [STAGE]).settings["ingest"].where == {
        "gas": ("NO",),
        "code": ("00010", "1.10"),
        "day": ("2013-04-15",),
        "flag": ("",),
        "3": ("12:30",),
    }


def test_where_gives_the_points_of_a_file_with_only_those_rows(tmp_path):
    alone = Project(tmp_path / "alone").put("p.csv", ROWS[FIFTH]).ingest()
    mixed = ROWS.assign(Gas=np.where(FIFTH, "O3", "CO"), price=ROWS.price.astype(str))
    mixed.loc[~FIFTH, "price"] += " ppm"
    project = Project(tmp_path / "mixed").put("p.csv", mixed)
    project.ingest(10**4, where={"gas": ["O3", "SO2"]}, max_rejected=0)
    assert project.contents()["points"] == alone.contents()["points"]
    assert project.read("rejected").cell.tolist() == ["CO"] * (~FIFTH).sum()
    assert "No row has 'SO2' in gas" in project.notices
    with pytest.raises(InputError, match=r"No row has 'NO' in gas\..* 'CO', 'O3'\. Correct"):
        project.ingest(where={"gas": "NO"})
    with pytest.raises(InputError, match=r"no column 'kind'.* source\.where"):
        project.ingest(where={"kind": "NO"})


def test_where_may_name_a_column_of_the_sites_or_of_a_wide_table(project):
    project.put("s.txt", "site,x,y,type\na,0,0,rural\nb,1,1,urban\n")
    project.put("p.csv", "site,gas,2001,2002\na,O3,1,2\na,CO,3,4\nb,O3,5,6\n")
    where, columns = {"type": "rural", "gas": "O3"}, {"site": "site", "value": "{year}"}
    assert project.ingest(sites="s.txt", columns=columns, where=where).read().value.tolist() == [
        1,
        2,
    ]


def test_bounds_keep_a_region_with_its_edges(project):
    west, east = ROWS.x.iloc[[3, 4]].sort_values()
    rows = pd.concat([ROWS, ROWS.head(1).assign(y=999)])
    project.put("p.csv", rows).ingest(crs="EPSG:4326", bounds=(west, 35, east, 36), max_rejected=0)
    assert sorted(project.read().x) == sorted(ROWS.x[ROWS.x.between(west, east)])
    assert set(project.reasons().values()) == {"the place is outside source.bounds"}
    with pytest.raises(InputError, match=r"None of the .* Check source\.bounds"):
        project.ingest(bounds=(0, 0, 1, 1))
    with pytest.raises(ValidationError, match="south below the north"):
        project.ingest(bounds=(139, 36, 140, 35))


@pytest.mark.parametrize(
    ("west", "east", "kept"),
    [
        (170, -170, [175, -175, 185]),
        (170, 190, [175, -175, 185]),
        (-20, 20, [0, 350]),
        (0, 360, None),
    ],
)
def test_bounds_in_degrees_know_no_seam(west, east, kept):
    x = np.array([175, -175, 185, 0, 350, 90.0])
    inside = x[~is_outside((west, -1, east, 1), x, 0 * x, in_degrees=True)]
    assert inside.tolist() == (kept or x.tolist())


def network(box, outposts, sites=200):
    main = np.random.default_rng(0).uniform(box[:2], box[2:], (sites, 2))
    return np.vstack([main, outposts]).T


FRANCE = (-4, 43, 8, 51)
OVERSEAS = [(-61.5, 16.2), (-61, 14.6), (-52.3, 4.9), (55.5, -21.1), (166.4, -22.3)]


@pytest.mark.parametrize(
    ("box", "outposts"),
    [
        (FRANCE, OVERSEAS * 4),
        ((-124, 26, -68, 48), [(-150, 61), (-157.9, 21.3), (144.8, 13.5), (-170.7, -14.3)] * 4),
        ((167, -46, 178, -35), [(77.9, -68.6), (-0.1, 51.5)] * 8),
    ],
)
def test_outposts_beyond_the_limit_are_set_aside(box, outposts):
    x, y = network(box, outposts)
    system = System.named("EPSG:4326")
    bulk = Bulk.of(count_blocks(x, y, system), system)
    assert bulk.is_stray(x, y).tolist() == [False] * 200 + [True] * len(outposts)
    assert np.hypot(*bulk.projection.forward(x[:200], y[:200])).max() < 3.5e6


def test_outposts_are_named_and_a_refusal_gives_bounds_that_work(project):
    def put(outposts):
        x, y = network(FRANCE, outposts, 60)
        sites = [f"{'main' if number < 60 else 'far'}{number}" for number in range(len(x))]
        return project.put(
            "p.csv", pd.DataFrame({"site": sites, "x": x, "y": y, "year": 2001, "price": 1})
        )

    assert len(put(OVERSEAS).ingest(crs="EPSG:4326").read()) == 60
    assert "set aside: 'far60', 'far61', 'far62', 'far63', 'far64'." in project.notices
    with pytest.raises(InputError, match="limited to 4,000 km") as refusal:
        put(OVERSEAS * 4).ingest(crs="EPSG:4326")
    bounds = json.loads(re.search(r"bounds: (\[.*\])", str(refusal.value))[1])
    assert len(project.ingest(crs="EPSG:4326", bounds=bounds).read()) == 60


def verdict(rows, **keys):
    """What is said of pooling, without a run."""
    source = Source(path="p", **{"columns": COLUMNS} | keys)
    by_site = source.transformation.is_change
    axes = [rows[name].to_numpy() for name in ("x", "y", "year")[: 3 - by_site]]
    cells, values = pa.table(rows), rows[source.columns.value].to_numpy()
    mixtures = {
        name: Mixture.of(
            cells[name], values, place_hashes(*axes), cells["site"] if by_site else None
        )
        for name in watched_columns(list(rows), source)
    }
    try:
        return "notice" if list(check_pooling(mixtures, source)) else "nothing"
    except InputError:
        return "stop"


def two_labels(name, labels, factor, others=FIFTH):
    return ROWS.assign(
        **{name: np.where(others, *labels[::-1])},
        price=ROWS.price.mask(others, ROWS.price * factor),
    )


def at_each_place(name, labels, factor=1.1):
    return pd.concat(
        [
            ROWS.assign(**{name: label}, price=ROWS.price * factor**at)
            for at, label in enumerate(labels)
        ],
        ignore_index=True,
    )


@pytest.mark.parametrize(
    ("name", "labels", "factor", "expected"),
    [
        ("unit", ("ug/m3", "ppm"), 0.0005, "stop"),
        ("Units of Measure", ("Degrees Centigrade", "Degrees Fahrenheit"), 2.5, "stop"),
        ("ResultMeasure/MeasureUnitCode", ("mg/l", "ug/l"), 1000, "stop"),
        ("price_unit", ("m", "ft"), 3.28, "stop"),
        ("Einheit", ("µg/m³", "ppb"), 0.5, "stop"),
        ("currency", ("EUR", "SEK"), 11, "stop"),
        ("Parameter Name", ("Ozone", "Lead"), 0.01, "stop"),
        ("unit", ("ug/m3", "ppm"), 1, "notice"),  # The values were converted.
        ("species", ("oak", "birch"), 0.5, "notice"),  # Each tree has its own place.
        ("unit", ("µg/m³", "UG/M3"), 2, "nothing"),
        ("unit", ("mg/L", "ppm"), 2, "nothing"),
        ("unit", ("mg/L", "NA"), 2, "nothing"),
        ("unit", ("4B", "12"), 2, "nothing"),
        ("Unit", ("Sandstone", "Shale"), 9, "nothing"),
        ("depth_unit", ("m", "ft"), 2, "nothing"),
        ("species_count", (3, 4), 2, "nothing"),
    ],
)
def test_a_stop_needs_values_that_bear_the_column_out(name, labels, factor, expected):
    assert verdict(two_labels(name, labels, factor)) == expected


@pytest.mark.parametrize("name", ["species", "ScientificName", "Valid_Aphia", "variable", "魚種"])
def test_several_kinds_at_one_place_stop_the_run(name):
    rows = at_each_place(name, ["cod", "ling", "hake"])
    assert verdict(rows) == "stop"
    assert verdict(at_each_place(name, ["cod", "ling"], factor=1)) == "notice"
    for way_on in (
        {"where": {name: "*"}},
        {"where": {name: ["cod", "ling"]}},
        {"covariates": [name]},
    ):
        assert verdict(rows.assign(taxon_id=rows[name].str[0]), **way_on) == "nothing"


def test_results_that_were_right_are_not_refused():
    units = ("unit", ("ug/m3", "ppm"), 0.0005)
    assert verdict(two_labels(*units, others=ROWS.index == 7)) == "notice"
    assert verdict(two_labels(*units), transform="log_return") == "notice"
    assert verdict(two_labels(*units, others=ROWS.year > 2003), transform="log_return") == "stop"
    converted = two_labels("currency", ("USD", "CHF"), 2).rename(columns={"price": "price_usd"})
    assert verdict(converted, columns=COLUMNS | {"value": "price_usd"}) == "notice"


def test_a_refusal_names_the_values_and_both_remedies_work(project):
    rows = two_labels("unit", ("ug/m3", "ppm"), 0.0005)
    project.put("a.csv", rows[~FIFTH]).put("b.parquet", rows[FIFTH].rename(columns=str.title))
    counts = rf"'ug/m3' \({(~FIFTH).sum()} rows\), 'ppm' \({FIFTH.sum()} rows\)"
    with pytest.raises(InputError, match=rf"price in several units.* {counts}.*{{unit: ug/m3}}"):
        project.ingest()
    assert len(project.ingest(where={"unit": "ug/m3"}).read()) == (~FIFTH).sum()
    assert len(project.ingest(where={"unit": "*"}).read()) == len(rows)


def test_a_new_file_is_judged_with_those_of_the_last_run(project):
    rows = at_each_place("species", ["cod", "ling"])
    project.put("a.csv", rows[rows.species == "cod"]).ingest()
    with pytest.raises(InputError, match=r"several kinds.* 'cod' .* 'ling'"):
        project.put("b.csv", rows[rows.species == "ling"]).ingest()


def test_mixtures_are_the_same_for_any_order_and_split():
    rows = at_each_place("kind", [f"k{number}" for number in range(7)])

    def of(part):
        places = place_hashes(part.x.to_numpy(), part.y.to_numpy())
        return Mixture.of(pa.table(part)["kind"], part.price.to_numpy(), places, None)

    for seed in range(5):
        shuffled, merged = rows.sample(frac=1, random_state=seed), Mixture()
        for start in range(seed + 2):
            merged.add(of(shuffled[start :: seed + 2]))
        assert merged == of(rows), seed


def test_units_in_random_spellings_are_told_apart():
    amounts = [["ug", "µg", "μg", "micrograms"], ["mg", "Milligram"], ["kg", "kilograms"]]
    sizes = [["/m3", "/m³", " m-3", " / m^3", " per cubic metre"], ["/L", " l-1", " per liter"]]
    chance, meanings = random.Random(0), {}
    for _ in range(300):
        meaning = chance.randrange(3), chance.randrange(2)
        text = chance.choice(amounts[meaning[0]]) + chance.choice(sizes[meaning[1]])
        key = unit_key(chance.choice([str, str.upper, " {} ".format])(text))
        assert meanings.setdefault(key, meaning) == meaning, text
    assert len(meanings) == 6
