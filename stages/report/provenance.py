"""What was left out of the source, and the files, settings and notices behind the results."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import pyarrow.compute as pc
import pyarrow.parquet as pq
from dask.delayed import delayed

from stages.contract import Context, StoredFile
from stages.facts.suspects import SuspectFacts
from stages.gaps import UNTIL
from stages.rejections import UNWANTED, no_base, without_year
from stages.report.reading import arrays, batches
from stages.report.words import short_path

_EXAMPLES = 3
_MOST_REASONS = 12
_MOST_FILES = 60
_MOST_NOTICES = 20


def describe_rejected(context: Context) -> dict[str, Any]:
    task = delayed(_tally)(list(context.inputs["rejected"].files))
    [(counts, examples)] = context.compute("rejected rows", [task])
    [kept] = context.compute(
        "kept rows", [delayed(_count_kept)(list(context.inputs["points"].files))]
    )
    read = counts.total() + kept
    # Nothing is wrong with these two kinds.
    bases = counts.pop(without_year(no_base(0)), 0)
    unwanted = sum(counts.pop(reason, 0) for reason in UNWANTED)
    ranked = sorted(counts, key=lambda reason: (-counts[reason], reason))
    return {
        "total": counts.total(),
        "read": read,
        "bases": bases,
        "unwanted": unwanted,
        "reasons": [(each, counts[each], examples[each]) for each in ranked[:_MOST_REASONS]],
        "others": sum(counts[each] for each in ranked[_MOST_REASONS:]),
    }


def describe_suspects(context: Context) -> dict[str, Any]:
    facts = SuspectFacts.of(context.inputs["suspects"])
    return {
        "total": sum(each.rows for each in facts.reasons),
        "left_out": sum(each.rows for each in facts.reasons if not each.used),
        "is_off": context.origins["suspects"].settings["action"] == "off",
        **dict(facts),
    }


def describe_origins(context: Context) -> dict[str, Any]:
    origins = {origin.stage: origin for origin in context.origins.values()}
    files = {path: sha for each in origins.values() for path, sha in each.user_files.items()}
    return {
        "source_files": len(origins["ingest"].user_files),
        "files": list(files.items())[:_MOST_FILES],
        "more_files": max(len(files) - _MOST_FILES, 0),
        "stages": {
            stage: {
                "settings": {key: _setting(key, value) for key, value in each.settings.items()},
                "notices": [_shorten(text, files) for text in each.notices[:_MOST_NOTICES]],
                "more_notices": max(len(each.notices) - _MOST_NOTICES, 0),
            }
            for stage, each in origins.items()
        },
    }


def _count_kept(files: Sequence[StoredFile]) -> int:
    """Count the source's rows among the points. A year inside a gap has no row of its own."""
    if UNTIL not in pq.read_schema(files[0].path).names:
        return sum(file.rows for file in files)
    return sum(int((until == f.year).sum()) for f in files for [until] in arrays([f], [UNTIL]))


def _tally(files: Sequence[StoredFile]) -> tuple[Counter[str], dict[str, list[dict[str, Any]]]]:
    """Counts and the first rows by reason, merging those that differ only after a comma."""
    counts: Counter[str] = Counter()
    examples: dict[str, list[dict[str, Any]]] = {}
    for batch in batches(files, ("file", "line", "reason", "cell")):
        reasons = pc.list_element(pc.split_pattern(batch["reason"], ",", max_splits=1), 0)
        for each in reasons.value_counts().to_pylist():
            reason = each["values"]
            counts[reason] += each["counts"]
            if wanted := _EXAMPLES - len(examples.setdefault(reason, [])):
                examples[reason] += batch.filter(pc.equal(reasons, reason))[:wanted].to_pylist()
    return counts, examples


def _setting(key: str, value: Any) -> str:
    value = _with_short_paths(key, value)
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _with_short_paths(key: str, value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _with_short_paths(name, each) for name, each in value.items()}
    if key != "path" or value is None:
        return value
    if isinstance(value, str):
        return short_path(value)
    return [*map(short_path, value[:_MOST_FILES]), *["…"] * (len(value) > _MOST_FILES)]


def _shorten(text: str, paths: Iterable[str]) -> str:
    for path in paths:
        if path in text:
            text = text.replace(path, short_path(path))
    return text
