"""The `messages` dataset: the method's one pass up the trees, which all predictions share.

It has a file for each window of years and each tree. Its attrs give each window's tiles.
"""

from haarcast.methods.interface import group_years
from stages.contract import Context
from stages.facts.messages import MessageFacts, WindowFacts
from stages.models.stored import StoredModel, group_key
from stages.models.tilings import MESSAGE_SCHEMA, filter_tilings, plan_tiling, stored_tiling
from stages.storage import write_table
from stages.tasks import key_of
from stages.tiling.tiles import index_of


def write_messages(fitted: StoredModel, context: Context) -> MessageFacts:
    """Write each window's messages, or keep them if nothing that they depend on has changed."""
    out, years = context.destination("messages"), fitted.method.summary.years
    groups = group_years(fitted.method, lambda: fitted.forecaster, [*years, years[-1] + 1])
    keys = [key_of(group_key(fitted, group, context), context.task_bytes) for group in groups]
    stored, points = context.previous.get("messages"), index_of(context.inputs["screened"].files)
    kept = {each.key: each for each in MessageFacts.of(stored).windows} if stored else {}
    tilings = [
        stored_tiling(fitted, group, points, stored, kept[key])
        if stored and key in kept
        else plan_tiling(fitted, group, points, context)
        for group, key in zip(groups, keys, strict=True)
    ]
    tilings = filter_tilings(tilings, out, context)
    if not any(each.files for each in tilings):
        write_table(MESSAGE_SCHEMA.empty_table(), out.file())
    windows = tuple(
        WindowFacts(
            years=each.group.used,
            outlook=each.group.by_forecaster,
            key=key,
            tiles=tuple(tile.path for tile in each.tiles),
            files=tuple(path.name for path in each.files),
        )
        for each, key in zip(tilings, keys, strict=True)
    )
    return MessageFacts(windows=windows, task_bytes=context.task_bytes)
