"""What the words in a column's name say about it."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches

from stages.readers.header import words_in

LONGITUDE = ("longitude", "lon", "lng", "long", "longitud", "longitudine", "längengrad", "経度")
LATITUDE = ("latitude", "lat", "latitud", "latitudine", "breitengrad", "緯度")
PRICE = ("price", "preis", "kaufpreis", "prix", "precio", "prezzo", "rent", "価格", "地価")
VALUE: tuple[str, ...] = (*PRICE, "value", "wert", "valeur", "valor", "amount", "measurement")
VALUE += ("result", "concentration", "level")
YEARS = ("year", "yr", "fy", "jahr", "année", "annee", "año", "ano", "anno", "年", "年度", "年次")
DATES = ("date", "time", "datetime", "timestamp", "datum", "fecha", "日付", "年月日", "period")
DATE_PARTS = {"month", "day", "quarter", "week", "hour"}
OTHER_TIMES = {"built", "build", "construction", "constructed", "renovated", "birth", "opened"}
OTHER_TIMES |= {"remod", "updated", "modified", "change", "zone"}
CODES = {"id", "code", "cd", "key", "nr", "no", "num", "number", "ref", "番号", "コード"}
CONTEXT = {"elevation", "elev", "altitude", "alt", "z", "höhe", "標高", "aqi", "index", "quality"}
"""What describes a place or a measurement, and is seldom itself the thing to map."""
CONTEXT |= {"bedrooms", "beds", "bathrooms", "baths", "rooms", "floors", "sqft", "count", "age"}
CONTEXT |= {"error", "sd", "uncertainty", "limit", "complete", "distance", *OTHER_TIMES}

COUNTS = {"count", "counts", "abundance", "individuals", "cases", "deaths", "events", "anzahl"}
POSITIVES = {"positive", "positives", "pos", "infected", "inf", "successes", "presence", "present"}
POSITIVES |= {"occurrence", "occupied", "detected"}
AMOUNTS = {"catch", "catches", "biomass", "density", "cpue"}
SURVEYED = COUNTS | POSITIVES | AMOUNTS
"""What a survey finds."""
EXPOSURES: tuple[str, ...] = ("exposure", "effort", "swept", "hooks", "hook", "traps")
EXPOSURES += ("trapnights", "population", "pop")
TRIALS = ("trials", "tested", "examined", "exam", "tests", "sampled")

_AXES = (
    (LONGITUDE, LATITUDE),
    (("x", "xcoord"), ("y", "ycoord")),
    (("easting", "east", "rechtswert"), ("northing", "north", "hochwert")),
    (("col", "column"), ("row",)),
)


def words_of(name: str) -> list[str]:
    """The words of a name, with longitude and latitude spelled right.

    >>> words_of("SalePrice (EUR)"), words_of("Lattitude_DD"), words_of("altitude")
    (['sale', 'price', 'eur'], ['latitude', 'dd'], ['altitude'])
    """
    return [_corrected(word) for word in words_in(name)]


def _corrected(word: str) -> str:
    alike = [each for each in ("longitude", "latitude") if each[0] == word[0]]
    return next(iter(get_close_matches(word, alike, n=1, cutoff=0.8)), word)


def is_called(name: str, words: Collection[str]) -> bool:
    return any(word in words for word in words_of(name))


def ranked(names: Iterable[str], words: tuple[str, ...]) -> dict[str, tuple[int, int]]:
    """The names with one of the words: earlier words first, and then shorter names."""
    ranks = {
        name: (min(words.index(word) for word in own if word in words), len(own))
        for name in names
        if set(own := words_of(name)) & set(words)
    }
    return dict(sorted(ranks.items(), key=lambda entry: entry[1]))


def is_size(name: str) -> bool:
    """Tell whether a name is that of a survey's effort, and not of a catch for each unit of it.

    >>> [is_size(name) for name in ("AreaSwept", "hook_count", "catch_per_effort", "tested_pos")]
    [True, True, False, False]
    """
    return is_called(name, EXPOSURES + TRIALS) and not is_called(
        name, {"per", *POSITIVES, *AMOUNTS}
    )


def named_axes(names: Collection[str]) -> tuple[str, ...]:
    """The two names that are those of coordinates, or nothing."""
    # Whole names come first, so that `long_term` and `lat_error` do not beat `x` and `y`.
    for some in ([name for name in names if len(words_of(name)) == 1], names):
        for across, up in _AXES:
            xs, ys = list(ranked(some, across)), list(ranked(some, up))
            if xs and ys and xs[0] != ys[0]:
                return xs[0], ys[0]
    return ()
