"""A progress bar with the time left, on standard error, and only if that is a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

# Takes the name of a stage and how much of it is done, from 0 to 1. Any thread may call it.
Update: TypeAlias = Callable[[str, float], None]


@contextmanager
def progress_bar(wanted: bool = True) -> Iterator[Update]:
    """Show one bar, which starts again with each new stage and leaves no trace at the end."""
    if not (wanted and sys.stderr.isatty()):
        yield lambda stage, fraction: None
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TextColumn("{task.percentage:3.0f}%"),
        TimeRemainingColumn(compact=True),
        TextColumn("left"),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    )
    task = bar.add_task("", total=1, visible=False)

    def update(stage: str, fraction: float) -> None:
        if stage != bar.tasks[0].description:
            bar.reset(task, description=stage, visible=True)
        bar.update(task, completed=fraction)

    with bar:
        yield update
