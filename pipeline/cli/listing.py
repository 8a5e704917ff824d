"""What `status` and `catalog` print: plain data for `--json`, and the same as text."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pipeline.errors import abridge, suggest
from pipeline.store import Store
from stages.contract import InputError

Entry = dict[str, Any]


def stage_entries(reasons: Mapping[str, list[str]]) -> dict[str, Entry]:
    return {name: {"stale": bool(why), "reasons": why} for name, why in reasons.items()}


def format_stages(entries: Mapping[str, Entry]) -> str:
    rows = [
        (name, "stale" if entry["stale"] else "current", "; ".join(entry["reasons"]))
        for name, entry in entries.items()
    ]
    return "\n".join(_align(rows))


def dataset_entries(store: Store, only: str | None, *, verify: bool) -> dict[str, Entry]:
    """The lock file's records with units resolved and, if verified, each one's `problems`."""
    built = store.record.datasets
    if only is not None and only not in built:
        remedy = suggest(only, built) if built else "Run `haarcast run` first."
        raise InputError(f"No dataset {only!r} has been built. {remedy}")
    return {name: _entry(store, name, verify) for name in built if only in (None, name)}


def format_datasets(entries: Mapping[str, Entry]) -> str:
    """One line for each dataset."""
    if not entries:
        return "Nothing has been built. Run `haarcast run` first."
    rows = [
        (name, e["stage"], f"{e['rows']:,}", str(len(e["files"])), _years(e), _sources(e))
        for name, e in entries.items()
    ]
    return "\n".join(_align([("dataset", "stage", "rows", "files", "years", "from"), *rows]))


def format_dataset(name: str, entry: Entry) -> str:
    """Everything about one dataset."""
    facts = [("stage", entry["stage"]), ("rows", f"{entry['rows']:,}"), ("from", _sources(entry))]
    sections: dict[str, Sequence[Sequence[str]]] = {
        f"{name}: {entry['summary']}": facts,
        "Columns": [(c["name"], c["type"], c["units"], c["meaning"]) for c in entry["columns"]],
        "Files": [(f["path"], f"{f['rows']:,} rows", f["sha256"][:12]) for f in entry["files"]],
        "Settings": [(key, str(value)) for key, value in entry["settings"].items()],
        "Notices": [(notice,) for notice in entry["notices"]],
    }
    blocks = ("\n  ".join([title, *_align(rows)]) for title, rows in sections.items() if rows)
    return "\n\n".join(blocks)


def _entry(store: Store, name: str, verify: bool) -> Entry:
    record = store.record.datasets[name]
    entry = record.model_dump()
    entry["columns"] = [column.model_dump() for column in store.record.columns(name)]
    if verify:
        damage = {file.path: store.damage(file, reread=True) for file in record.files}
        entry["strays"] = store.stray_tables(name)
        entry["problems"] = [f"{path} is {how}" for path, how in damage.items() if how]
        entry["problems"] += [f"{path} is not on record" for path in entry["strays"]]
    return entry


def _years(entry: Entry) -> str:
    years = {file["year"] for file in entry["files"]} - {None}
    return "-".join(map(str, sorted({min(years), max(years)}))) if years else ""


def _sources(entry: Entry) -> str:
    return ", ".join(filter(None, [*entry["inputs"], abridge(entry["user_files"], limit=1)]))


def _align(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(map(str.ljust, row, widths)).rstrip()
