"""The options and the look that the benchmarks with plots share."""

import argparse
from contextlib import contextmanager
from pathlib import Path

from bench import common
from poplar.crypto.core import backend

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
OURS, THEIRS, THIRD = "#0072B2", "#E69F00", "#009E73"

_STYLE = {
    "font.size": 9,
    "axes.titleweight": "bold",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e5e5e5",
    "legend.frameon": False,
    "lines.markersize": 4,
    "svg.fonttype": "none",
    "svg.hashsalt": "poplar",
}


def parser(description: str) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    made.add_argument("--json", type=Path, metavar="FILE", help="write the figures here")
    made.add_argument("--plots", type=Path, metavar="DIR", help="draw the plots here")
    made.add_argument("--format", choices=("svg", "png"), default="svg")
    return made


def machine() -> str:
    return f"{common.machine()}, back end {backend()}"


@contextmanager
def figure(path: Path, panels: int, *notes: str):
    """Axes side by side, saved on exit with the notes beneath them."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE):
        drawing = Figure((3 + 3 * panels, 3.6), 130, layout="constrained")
        yield drawing.subplots(1, panels, squeeze=False)[0]
        drawing.supxlabel("\n".join(notes), fontsize=7.5, color="#555555")
        path.parent.mkdir(parents=True, exist_ok=True)
        drawing.savefig(path, metadata={"Date": None} if path.suffix == ".svg" else None)
