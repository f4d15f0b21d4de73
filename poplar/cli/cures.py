"""What to tell a collector whose batch is held up."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from poplar.client.fetcher import BatchStatus


def accept(config: Path) -> str:
    return f"`poplar collect {shlex.quote(str(config))} --accept-dropped` counts the rest"


def advice(batch: "BatchStatus", config: Path) -> str:
    """The commands that lead on from here, as they can be typed."""
    collect, abort = (f"poplar {verb} {shlex.quote(str(config))}" for verb in ("collect", "abort"))
    if batch.cure == "collect --accept-dropped":
        go_on = accept(config)
    elif batch.stalled:
        go_on = f"mend that, and {'the leader' if batch.window else f'`{collect}`'} goes on"
    else:
        go_on = f"the leader keeps trying, and `{collect}` waits for it again"
    if not batch.abortable:
        return go_on
    spends = batch.state == "running" or batch.window
    cost = "which spends its reports" if spends else "and its reports wait"
    return f"{go_on}; or `{abort}` gives the batch up, {cost}"


def history(config: Path) -> str:
    return f"`poplar history {shlex.quote(str(config))}` shows the results that are kept"
