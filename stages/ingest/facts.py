"""What is known of each file and year. Kept in the attrs of `readings`, it spares the next run."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pydantic import Field

from stages.contract import InputError
from stages.facts.readings import ReadingFacts
from stages.ingest.bulk import Block
from stages.ingest.families import FamilyFacts
from stages.ingest.mixtures import Mixture
from stages.ingest.seasons import MonthCounts
from stages.ingest.selection import Matches
from stages.ingest.unit_changes import ValueSample, pooled_values
from stages.parsing.cells import category_key
from stages.parsing.gaps import Gaps
from stages.parsing.swaps import PlaceSample, pooled
from stages.projection import Extent, enclosing
from stages.readers.header import matching
from stages.rejections import without_year

MAX_CATEGORIES = 1000
MOST_NEGATIVES = 4
SITES_NAMED = 8


@dataclass
class FileFacts:
    """The outcome of checking a file, or a part of one."""

    read: int = 0
    years: Counter[int] = field(default_factory=Counter)
    """The rows that passed, by year."""
    reasons: Counter[str] = field(default_factory=Counter)
    judged: int = 0
    """The rows that the catalog asks for and that have a value. Only these can be faulty."""
    faults: Counter[str] = field(default_factory=Counter)
    """The reasons for rejecting some of those."""
    first_fault: int | None = None
    example: str = ""
    """What is wrong on that line."""
    blocks: dict[int, Block] = field(default_factory=dict)
    places: dict[int, PlaceSample] = field(default_factory=dict)
    """A few of each year's."""
    values: dict[int, ValueSample] = field(default_factory=dict)
    """Those at a few places in each year."""
    sizes: dict[int, ValueSample] = field(default_factory=dict)
    """Likewise for the exposures or trials."""
    months: MonthCounts = field(default_factory=dict)
    has_fingerprints: bool = False
    """Whether the rows hold anything beyond the model's columns that may tell them apart."""
    censored: Counter[int] = field(default_factory=Counter)
    """The values below (-1) and above (1) a limit."""
    words_over_numbers: Counter[str] = field(default_factory=Counter)
    """For each covariate, how many more of its cells are words than are numbers."""
    categories: dict[str, Counter[str]] = field(default_factory=dict)
    """For each categorical covariate, the rows with each spelling."""
    gaps: dict[str, Gaps] = field(default_factory=dict)
    """For each covariate, the rows that passed without it."""
    units: dict[str, str] = field(default_factory=dict)
    """For each column of amounts, the unit that its cells share, which may be none."""
    notes: list[str] = field(default_factory=list)
    """The readings taken, where a cell was not a plain number or date."""

    matches: dict[str, Matches] = field(default_factory=dict)
    """For each column under `source.where`."""
    mixtures: dict[str, Mixture] = field(default_factory=dict)
    """For each column that may name units or species."""
    negatives: list[tuple[float, int]] = field(default_factory=list)
    """The few lowest values below zero, each with its rows. They may be codes for no data."""
    refused_zeros: int = 0
    """The rows whose value is zero, where the transform cannot take that."""
    family: FamilyFacts = field(default_factory=FamilyFacts)

    def count_categories(self, name: str, rows: Mapping[str, int]) -> None:
        self.categories.setdefault(name, Counter()).update(rows)
        if len(self.categories[name]) > MAX_CATEGORIES:
            checked_categories(name, list(self.spellings(name)))

    def spellings(self, name: str) -> dict[str, str]:
        """The commonest spelling of each category, by its key."""
        counts = self.categories.get(name, Counter())
        rising = sorted(counts, key=lambda category: (counts[category], category))
        return {category_key(category): category for category in rising}

    def respellings(self, name: str) -> dict[str, str]:
        """The spellings of categories that give way to a commoner one, with that one."""
        usual = self.spellings(name)
        spelled = {
            category: usual[category_key(category)]
            for category in sorted(self.categories.get(name, ()))
        }
        return {category: other for category, other in spelled.items() if category != other}

    def add(self, later: "FileFacts") -> None:
        self.read += later.read
        self.years.update(later.years)
        self.reasons.update(later.reasons)
        self.judged += later.judged
        self.faults.update(later.faults)
        self.refused_zeros += later.refused_zeros
        self.family += later.family
        negatives = Counter(dict(self.negatives)) + Counter(dict(later.negatives))
        self.negatives = sorted(negatives.items())[:MOST_NEGATIVES]
        for name, matches in later.matches.items():
            self.matches.setdefault(name, Matches()).add(matches)
        for name, mixture in later.mixtures.items():
            first_spelling = next(iter(matching(list(self.mixtures), name)), name)
            self.mixtures.setdefault(first_spelling, Mixture()).add(mixture)
        if later.first_fault and not (self.first_fault and self.first_fault <= later.first_fault):
            self.first_fault, self.example = later.first_fault, later.example
        for name, rows in later.categories.items():
            self.count_categories(name, rows)
        for name, gaps in later.gaps.items():
            self.gaps[name] = self.gaps.get(name, Gaps()) + gaps
        self.words_over_numbers.update(later.words_over_numbers)
        self.censored.update(later.censored)
        for year, sample in later.places.items():
            self.places[year] = pooled([self.places.get(year, []), sample])
        _pool_by_year(self.values, later.values)
        _pool_by_year(self.sizes, later.sizes)
        for order, months in later.months.items():
            self.months.setdefault(order, Counter()).update(months)
        self.has_fingerprints |= later.has_fingerprints
        for key, block in later.blocks.items():
            self.blocks[key] = self.blocks[key] + block if key in self.blocks else block


@dataclass
class YearFacts:
    """The outcome of transforming and projecting a year, or a part of one."""

    kept: int = 0
    in_gaps: int = 0
    """How many of those are returns for a year in which their site has no row."""
    reasons: Counter[str] = field(default_factory=Counter)
    repeated_sites: int = 0
    stray_sites: list[str] = field(default_factory=list)
    """The first few ids, in alphabetical order, of the sites too far away to keep."""
    has_negatives: bool = False
    extent: Extent | None = None
    source_extent: Extent | None = None
    categories: dict[str, list[str]] = field(default_factory=dict)

    def add(self, other: "YearFacts") -> None:
        self.kept += other.kept
        self.in_gaps += other.in_gaps
        self.reasons.update(other.reasons)
        self.repeated_sites += other.repeated_sites
        self.stray_sites = sorted({*self.stray_sites, *other.stray_sites})[: SITES_NAMED + 1]
        self.has_negatives |= other.has_negatives
        self.extent = _joined(self.extent, other.extent)
        self.source_extent = _joined(self.source_extent, other.source_extent)
        for name, categories in other.categories.items():
            self.categories[name] = checked_categories(
                name, list({*self.categories.get(name, ()), *categories})
            )


class SourceFacts(ReadingFacts):
    """The facts of a whole run. An entry holds for as long as its hash or key does."""

    categorical: list[str] = Field(default_factory=list)
    files: dict[str, FileFacts] = Field(default_factory=dict)
    year_keys: dict[int, str] = Field(default_factory=dict)
    years: dict[int, YearFacts] = Field(default_factory=dict)


def all_reasons(files: FileFacts, years: YearFacts) -> Counter[str]:
    """Counts by reason, with the reasons that name a year merged by dropping their detail."""
    reasons = files.reasons.copy()
    for reason, count in years.reasons.items():
        reasons[without_year(reason)] += count
    return reasons


def checked_categories(name: str, categories: Sequence[str]) -> list[str]:
    if len(categories) > MAX_CATEGORIES:
        raise InputError(
            f"The covariate '{name}' has more than the limit of {MAX_CATEGORIES:,} categories. "
            "Group them, or take it out of source.covariates."
        )
    return sorted(categories)


def _pool_by_year(samples: dict[int, ValueSample], more: Mapping[int, ValueSample]) -> None:
    for year, sample in more.items():
        samples[year] = pooled_values([samples.get(year, []), sample])


def _joined(first: Extent | None, second: Extent | None) -> Extent | None:
    return enclosing([first, second]) if first and second else first or second
