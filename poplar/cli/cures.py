"""What to tell a collector whose batch is held up."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from poplar.client.collector import BatchStatus


def accept(config: Path) -> str:
    return f"`poplar collect {shlex.quote(str(config))} --accept-dropped` counts the rest"


def advice(batch: "BatchStatus", config: Path) -> str:
    """The commands that lead on from here, as they can be typed."""
    collect, abort = (f"poplar {verb} {shlex.quote(str(config))}" for verb in ("collect", "abort"))
    cost = "which spends its reports" if batch.state == "running" else "and its reports wait"
    give_up = f"`{abort}` gives the batch up, {cost}"
    if batch.cure == "collect --accept-dropped":
        return f"{accept(config)}; {give_up}"
    if batch.stalled:
        return f"mend that, and `{collect}` goes on; or {give_up}"
    return f"the leader keeps trying, and `{collect}` waits for it again; or {give_up}"
