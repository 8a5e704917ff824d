"""Whether a source pools values that do not belong on one map: two units, or several species.

A column is watched because of its name. The run stops only if the values bear the name out, and
otherwise says what it pooled.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from enum import Enum, auto

from stages.contract import InputError
from stages.ingest.mixtures import MOST_GROUPS, Group, Mixture
from stages.ingest.selection import where_key
from stages.ingest.source import ANY_VALUE, Source
from stages.parsing.cells import BLANKS, category_key
from stages.parsing.units import is_unit, unit_key
from stages.readers.header import words_in


class Topic(Enum):
    """What a column's name says that it holds."""

    UNIT = auto()
    SUBSTANCE = auto()
    """What was measured, so that a difference in size is enough to show pooling."""
    KIND = auto()
    """This may only describe a row, as a tree's species does in a table of heights."""


_TOPIC_WORDS = {
    Topic.UNIT: "unit units uom currency einheit maßeinheit unité unite unidad unidade unità 単位",
    Topic.SUBSTANCE: "parameter param pollutant analyte determinand characteristic substance "
    "compound measurand schadstoff polluant paramètre contaminante 測定項目",
    Topic.KIND: "species spp spec speccode taxon taxa scientific scientificname sciname aphia "
    "aphiaid common commonname art espèce espece especie 種名 魚種 "
    "variable element component komponente indicator 項目",
}
_MEASURE_WORDS = {"measure", "measurement", "uom", "result", "value", "concentration", "mesure"}
_PLAIN_WORDS = {
    "name",
    "code",
    "cd",
    "id",
    "label",
    "of",
    "de",
    "valid",
    "latin",
    "air",
    "reported",
}
_LEAST_RATIO, _LEAST_Z = 1.25, 4.0
_LEAST_SHARE = 0.01
"""Fewer rows in another unit are slips, which the screen lists."""
_SHARED_PLACES = 0.25
_KNOWN_UNITS = 0.9
_SHOWN = 8


def topic_of(name: str, value: str) -> Topic | None:
    """What a column tells of the value, by its name. `depth_unit` tells nothing of a catch.

    >>> [topic_of(name, "catch") for name in ("CatchUnit", "depth_unit", "Species code")]
    [<Topic.UNIT: 1>, None, <Topic.KIND: 3>]
    """
    words = set(words_in(name))
    for topic, listed in _TOPIC_WORDS.items():
        own = set(listed.casefold().split())
        if words & own and words <= own | _MEASURE_WORDS | _PLAIN_WORDS | set(words_in(value)):
            return topic
    return None


def watched_columns(names: Sequence[str], source: Source) -> list[str]:
    """The columns that may name units or species, and that the catalog does not mention."""
    return [
        name
        for name in names
        if name not in source.column_names and names.count(name) == 1
        if topic_of(name, source.columns.value)
    ]


def groups_of(name: str, mixture: Mixture, source: Source) -> dict[str, Group]:
    """A watched column's units or kinds, from the commonest, each in its commonest spelling."""
    key_of = _key_function(name, source)
    spellings: dict[str, str] = {}
    groups: dict[str, Group] = defaultdict(Group)
    for label, group in sorted(mixture.groups.items(), key=lambda entry: -entry[1].rows):
        if label.lower() not in BLANKS:
            groups[spellings.setdefault(key_of(label), label)] += group
    if key_of is unit_key and not _MEASURE_WORDS & set(words_in(name)):
        # A unit may also be a flat or a layer of rock.
        known = sum(group.rows for label, group in groups.items() if is_unit(label))
        if known < _KNOWN_UNITS * sum(group.rows for group in groups.values()):
            return {}
    return dict(sorted(groups.items(), key=lambda entry: -entry[1].rows))


def describe_groups(name: str, groups: Mapping[str, Group]) -> str:
    shown = [f"'{label}' ({group.rows:,} rows)" for label, group in groups.items()][:_SHOWN]
    if (more := len(groups) - _SHOWN) > 0:
        shown.append(f"and {'at least ' * (len(groups) >= MOST_GROUPS)}{more:,} more")
    return f"{name} has {', '.join(shown)}"


def check_pooling(mixtures: Mapping[str, Mixture], source: Source) -> Iterator[str]:
    """Refuse values that are plainly of different things. Yields notices on those that may be."""
    value = source.columns.quantity
    # A second unit is often a second substance's, and then choosing the substance settles both.
    for name in sorted(mixtures, key=lambda name: _is_of_units(name, source)):
        groups = groups_of(name, mixtures[name], source)
        if len(groups) < 2 or _is_accepted(name, source):
            continue
        found, keep_one = describe_groups(name, groups), where_key(name, next(iter(groups)))
        what = "in several units" if _is_of_units(name, source) else "of several kinds"
        if _is_pooled(name, mixtures[name], groups, source):
            raise InputError(
                f"The source has {value} {what}, which one map cannot pool: {found}. Keep one "
                f"with source.where, as in `{keep_one}`. If they do belong together, list them "
                f"there, or write `{where_key(name, ANY_VALUE)}`."
            )
        yield f"Rows {what} are pooled: {found}. To keep one, set `{keep_one}` in source."


def _is_of_units(name: str, source: Source) -> bool:
    return topic_of(name, source.columns.value) is Topic.UNIT


def _key_function(name: str, source: Source) -> Callable[[str], str]:
    return unit_key if _is_of_units(name, source) else category_key


def _is_accepted(name: str, source: Source) -> bool:
    """Whether the catalog asks for several under another column, as by code and not by name."""
    several = [each for each, kept in source.where.items() if len(kept) > 1 or ANY_VALUE in kept]
    return any(
        topic_of(each, source.columns.value)
        and _is_of_units(each, source) == _is_of_units(name, source)
        for each in (*several, *source.covariates)
    )


def _is_pooled(name: str, mixture: Mixture, groups: dict[str, Group], source: Source) -> bool:
    value = source.columns.value
    topic, shared = topic_of(name, value), _share_mixed(mixture, _key_function(name, source))
    if topic is not Topic.UNIT and shared >= _SHARED_PLACES:
        return True
    if topic is Topic.KIND or not _differ_in_size(list(groups.values())):
        return False
    # The model tells the units apart if each species has its own and the species is a covariate.
    if any(topic_of(each, value) for each in source.covariates):
        return False
    # `price_usd` beside a column of currencies has been converted.
    if topic is Topic.UNIT and {*map(unit_key, groups)} & {*map(unit_key, words_in(value)[1:])}:
        return False
    # A unit cancels from a return, as long as each site keeps its own.
    return shared > 0 or not source.transformation.is_change


def _share_mixed(mixture: Mixture, key_of: Callable[[str], str]) -> float:
    """The share of places that have different values under different labels.

    A haul's temperature that is repeated for each species caught is no mixture.
    """
    places = defaultdict(list)
    for place, site, label, value in mixture.sample:
        if label.lower() not in BLANKS:
            places[place, site].append((key_of(label), value))
    mixed = sum(
        all(len({*part}) > 1 for part in zip(*rows, strict=True)) for rows in places.values()
    )
    return mixed / max(len(places), 1)


def _differ_in_size(groups: list[Group]) -> bool:
    """Whether enough rows are in groups whose values are clearly unlike the commonest group's."""
    sized = [group for group in groups if group.nonzero]
    freedom = sum(group.nonzero - 1 for group in sized)
    if not freedom:
        return False
    main, variance = sized[0], sum(group.squares_about_mean for group in sized) / freedom

    def differs(group: Group) -> bool:
        error = math.sqrt(max(variance, 0) * (1 / main.nonzero + 1 / group.nonzero))
        return abs(group.mean_log - main.mean_log) > max(math.log(_LEAST_RATIO), _LEAST_Z * error)

    unlike = sum(group.rows for group in sized[1:] if differs(group))
    return unlike >= _LEAST_SHARE * sum(group.rows for group in groups)
