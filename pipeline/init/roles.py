"""Which column plays which role, from its name and what it holds."""

import re
from collections import defaultdict
from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from pipeline.errors import abridge
from pipeline.init.draft import Guess
from pipeline.init.names import (
    CODES,
    CONTEXT,
    DATE_PARTS,
    DATES,
    OTHER_TIMES,
    PRICE,
    SURVEYED,
    VALUE,
    YEARS,
    is_called,
    is_size,
    named_axes,
    ranked,
    words_of,
)
from pipeline.init.sample import Sample
from pipeline.init.site_ids import guess_site
from stages.contract import InputError
from stages.ingest.source import is_reserved
from stages.readers.decimals import CURRENCY
from stages.readers.header import YEAR, matching

_LABEL = {"fid", "gid", "objectid", "unnamed", "row", "zip", "zipcode", "postcode", "fips", "huc"}
_LABEL |= {"geoid", "poc", "flag", *CODES, *DATE_PARTS}
_ROW_COUNTER = {"", "index", "no", "n", "number", "column"}
_YEAR_IN_NAME = re.compile(r"(?<!\d)(?:1[89]|20)\d\d(?!\d)")
_TWO_DIGITS = re.compile(r"(?<!\d)\d\d(?!\d)")
_BY_NAME = "by its name"
_MOST_LEVELS = 50
_LEAST_SHORT_YEARS = 3
_LONG_CODE = 100_000

Given = Mapping[str, str | None]
"""The columns that the user set, by role. None says that there is none."""


def guess_axes(sample: Sample, has_geometry: bool, given: Given) -> list[Guess]:
    if has_geometry:
        return [Guess(f"columns.{a}", given.get(a) or a, "from the file's geometry") for a in "xy"]
    numeric = [name for name in sample.columns if sample.holds_coordinates(name)]
    named = named_axes(numeric)
    numeric = [name for name in numeric if not is_called(name, {*YEARS, *DATES, *VALUE, "id"})]
    if not named and len(numeric) < 2 and not given.keys() >= {"x", "y"}:
        raise InputError(
            f"{sample.file} has no two columns of coordinates. It has: "
            f"{', '.join(sample.columns)}. If they are in another file, set source.sites."
        )
    return [
        _set(sample, axis, given)
        or (Guess(f"columns.{axis}", name, _BY_NAME) if name else _unsure(axis, numeric))
        for axis, name in zip("xy", named or ("", ""), strict=True)
    ]


def guess_others(
    sample: Sample, axes: list[Guess], given: Given, site: Guess | None
) -> list[Guess]:
    """The value, the year and the site, and any other role that the user set.

    `site` is given if a table of sites has shown which column it is.
    """
    chosen = {role: _set(sample, role, given) for role in given if role not in ("x", "y")}
    value, year = chosen.pop("value", None), chosen.pop("year", None)
    site, others = chosen.pop("site", site), list(filter(None, chosen.values()))
    taken = {each.value for each in (*axes, value, year, site, *others) if each}
    free = [name for name in sample.columns if name not in taken]
    numeric = [name for name in free if sample.holds_numbers(name)]
    is_wide = value is not None and YEAR in str(value.value)
    year = year or (Guess("columns.year", None, "") if is_wide else _year(free, numeric, sample))
    free = [name for name in free if name != year.value]
    site = site or guess_site(free, sample, _places(sample, axes, year))
    # A second pair of coordinates is no value either.
    taken |= {year.value, site.value, *year.candidates, *named_axes(list(sample.columns))}
    values = [name for name in numeric if name not in taken]
    if not value and year.value is None and (value := _wide(values)):
        is_wide = True
    value = value or _value(values, [name for name in free if name not in numeric], sample)
    return [value, *([] if is_wide else [year]), site, *others]


def _places(sample: Sample, axes: list[Guess], year: Guess) -> pd.DataFrame | None:
    """The place, year and period of each row. Each date is a period of its own."""
    names = sample.points or [str(axis.value) for axis in axes]
    if not (sample.points or set(names) <= set(sample.columns)):
        return None
    x, y = map(sample.coordinates, names)
    dates = year.value or next(iter(year.candidates), None)
    places = pd.DataFrame({"x": x, "y": y, "year": 0, "period": 0})
    if dates:
        places["year"] = np.nan_to_num(sample.years(str(dates)))
        places["period"] = pd.factorize(sample.labels(str(dates)).to_pandas())[0]
    return places


def suggest_covariates(sample: Sample, roles: list[Guess]) -> list[str]:
    """The other columns that vary and hold measurements or a few categories."""
    taken = {name for each in roles for name in matching(sample.columns, str(each.value))}
    taken |= set(named_axes(list(sample.columns)))
    rows = sum(len(batch.lines) for batch in sample.batches)
    return [
        name
        for name in sample.columns
        if name not in taken and not is_reserved(name) and not _is_label(name, sample)
        if (distinct := sample.count_distinct(name)) > 1
        if sample.holds_numbers(name) or distinct <= min(_MOST_LEVELS, rows / 2)
    ]


def _set(sample: Sample, role: str, given: Given) -> Guess | None:
    if role not in given:
        return None
    if (name := given[role]) and not (found := matching(sample.columns, name)):
        raise InputError(
            f"{sample.file} has no column '{name}' for {role}. It has: {', '.join(sample.columns)}."
        )
    if name and YEAR not in name and name not in found:
        name = found[0]
    return Guess(f"columns.{role}", name, "as you set it")


def _unsure(role: str, candidates: list[str]) -> Guess:
    return Guess(f"columns.{role}", None, "UNSURE", tuple(candidates))


def _year(names: list[str], numeric: list[str], sample: Sample) -> Guess:
    names = [name for name in names if not is_called(name, OTHER_TIMES)]
    ranks = ranked((name for name in names if not _YEAR_IN_NAME.search(name)), (*YEARS, *DATES))
    dated: list[str] = []
    how = _BY_NAME
    for name, rank in ranks.items():
        if dated and rank != ranks[dated[0]]:
            break
        # A column called just `year` may count from 1.
        least = 0 if name.casefold() in YEARS else 1000
        if np.mean(((years := sample.years(name)) >= least) & (years < 2200)) > 0.5:
            dated.append(name)
    if not dated:
        dated = [name for name in names if name not in numeric and sample.holds_full_dates(name)]
        how = "it holds dates"
    if dated and all(np.array_equal(sample.years(dated[0]), sample.years(n), True) for n in dated):
        return Guess("columns.year", dated[0], how)
    # Whole numbers that all could be years may be so under any name.
    alike = [name for name in numeric if not sample.is_doubtful(name) and _are_years(name, sample)]
    if doubtful := dated or [name for name in ranks if ranks[name][1] == 1] or alike:
        return _unsure("year", doubtful)
    return Guess("columns.year", None, "none found; each file is one year")


def _are_years(name: str, sample: Sample) -> bool:
    numbers = sample.numbers(name)
    could_be = np.isin(numbers[~np.isnan(numbers)], np.arange(1900, 2040)).all()
    return bool(could_be) and not is_called(name, {*OTHER_TIMES, *VALUE, *CONTEXT})


def _wide(names: list[str]) -> Guess | None:
    by_template = _years_by_template(names, _YEAR_IN_NAME, 2)
    if not by_template:
        short = _years_by_template(names, _TWO_DIGITS, _LEAST_SHORT_YEARS)
        by_template = {each: years for each, years in short.items() if _follow_as_years(years)}
    if not by_template:
        return None
    template, *others = (
        ranked(by_template, VALUE) or _beside_a_size(list(by_template)) or by_template
    )
    if others:
        return _unsure("value", list(by_template))
    years = by_template[template]
    first, last = (min(years), max(years)) if len(years[0]) == 4 else (years[0], years[-1])
    return Guess("columns.value", template, f"one column a year, {first} to {last}")


def _years_by_template(names: list[str], year: re.Pattern[str], least: int) -> dict[str, list[str]]:
    by_template = defaultdict(list)
    for name in names:
        for found in year.finditer(name):
            by_template[name[: found.start()] + YEAR + name[found.end() :]].append(found[0])
    return {template: years for template, years in by_template.items() if len(years) >= least}


def _follow_as_years(digits: list[str]) -> bool:
    """Whether two-digit numbers are consecutive years, and not months, hours or depths.

    >>> [_follow_as_years(each.split()) for each in ("98 99 00", "01 02 03", "10 20 30")]
    [True, False, False]
    """
    steps = {(int(later) - int(earlier)) % 100 for earlier, later in pairwise(digits)}
    lowest = digits[0] if steps == {1} else digits[-1]
    # Of months or hours that are numbered from 1, those from 10 on have two digits.
    is_count = lowest in ("00", "01") or (
        lowest == "10" and max(digits) in ("12", "23", "24", "31")
    )
    return steps in ({1}, {99}) and not is_count


def _is_label(name: str, sample: Sample) -> bool:
    """Whether a column numbers the rows, or holds ids, codes or parts of a date."""
    words = words_of(name)
    # These words for a code are also the formulas of nitrogen oxides and cadmium.
    if words[-1:] in (["no"], ["cd"]) and (name[-1].isdigit() or sample.has_fractions(name)):
        return False
    if not words or (words[-1] in _LABEL | _ROW_COUNTER - {"index"} and len(words) > 1):
        return not words or words[-2] != "per"
    if sample.is_doubtful(name):
        return False
    steps = np.diff(sample.numbers(name))
    counts_rows = len(steps) > 3 and np.mean(steps == 1) > 0.9
    is_named = name.casefold().strip(" .#_") in _ROW_COUNTER or words[0] in ("unnamed", "column")
    is_named |= len(words) == 1 and words[0] in _LABEL
    return (
        bool(counts_rows) or is_named or (not is_called(name, VALUE) and _holds_codes(name, sample))
    )


def _holds_codes(name: str, sample: Sample) -> bool:
    """Whether whole numbers of one length have leading zeros, or are long, repeated and uneven."""
    labels = sample.labels(name)
    labels = labels.filter(pc.not_equal(labels, ""))
    if not len(labels) or not pc.all(pc.utf8_is_digit(labels)).as_py():
        return False
    lengths, numbers = pc.utf8_length(labels).to_numpy(), sample.numbers(name)
    if lengths.min() != lengths.max():
        return False
    if lengths[0] > 1 and pc.any(pc.starts_with(labels, "0")).as_py():
        return True
    is_repeated = 2 * sample.count_distinct(name) <= len(labels)
    return is_repeated and bool(np.mean((numbers >= _LONG_CODE) & (numbers % 50 > 0)) > 0.5)


def _beside_a_size(names: list[str]) -> list[str]:
    """Those names that say what a survey found, if another says what it took."""
    found = [name for name in names if is_called(name, SURVEYED) and not is_size(name)]
    return found if any(map(is_size, names)) else []


def _surveyed(measured: list[str], numeric: list[str], sample: Sample) -> list[str]:
    """The columns that hold what a survey found.

    Beside another measurement, a `count` with no zeros is likelier to be that of its readings.
    """
    named = _beside_a_size(numeric) or [n for n in measured if set(words_of(n)) <= SURVEYED]
    is_alone = all(name in named or is_size(name) for name in measured)
    return [
        name
        for name in named
        if name in measured
        if is_alone or (not sample.is_doubtful(name) and (sample.numbers(name) == 0).any())
    ]


def _value(numeric: list[str], others: list[str], sample: Sample) -> Guess:
    if not numeric:
        raise InputError(
            f"{sample.file} has no column of numbers to map. It has: {', '.join(sample.columns)}."
        )
    measured = [name for name in numeric if not _is_label(name, sample)]
    varied = [
        name for name in measured if sample.count_distinct(name) > 1 or is_called(name, VALUE)
    ]
    measured = varied or measured
    main = [name for name in measured if not is_called(name, CONTEXT) or is_called(name, PRICE)]
    named = list(ranked(main, VALUE))
    # A column that is named as the value but cannot be read casts doubt on any other.
    unread = [name for name in others if set(words_of(name)[-1:]) & set(VALUE)]
    unread = [
        name for name in unread if re.search(r"\d", "".join(sample.labels(name)[:20].to_pylist()))
    ]
    money = [name for name in main if re.search(CURRENCY, sample.units.get(name, ""))]
    clues = (
        ([name for name in named if len(words_of(name)) == 1], _BY_NAME),
        (named, _BY_NAME),
        ([] if unread else money, "it holds money"),
        ([] if unread else _surveyed(measured, numeric, sample), _BY_NAME),
        ([] if unread else main or measured, "the only measurement"),
    )
    best, how = next(((names, how) for names, how in clues if names), ([], ""))
    if len(best) != 1:
        return _unsure("value", list(dict.fromkeys([*named, *unread, *main, *measured])) or numeric)
    rest = [name for name in measured if name != best[0]]
    return Guess("columns.value", best[0], f"{how}; others: {abridge(rest)}" if rest else how)
