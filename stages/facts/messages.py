"""The attrs of `messages`: how `filter` cut each window of years into tiles."""

from stages.facts.base import Facts


class WindowFacts(Facts):
    years: tuple[int, ...]
    """Those whose data the window uses."""
    outlook: bool
    """Whether the window is that of the forecasts' own fit. Lock files have it by this name."""
    """Whether it belongs to the model for forecasts."""
    key: str
    """Changes with all that its messages depend on."""
    tiles: tuple[str, ...]
    """Each tile's path in the quadtree."""
    files: tuple[str, ...]
    """The name of each tree's file."""


class MessageFacts(Facts):
    windows: tuple[WindowFacts, ...]
    task_bytes: int
    """The memory of a task, which the tiles were planned for."""
