"""Plots that are saved to files. matplotlib is slow to import, so that waits until one is wanted."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from phasord.grid._input.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOT_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps", ".tif", ".tiff", ".webp")


@contextmanager
def new_figure(width_in: float, height_in: float) -> Iterator["Figure"]:
    """In our style, in which text stays text. Save it within the block."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context({"text.parse_math": False, "axes.grid": True, "grid.alpha": 0.3}):
        yield Figure(figsize=(width_in, height_in), dpi=130, layout="constrained")


@contextmanager
def saved_figure(path: Path, width_in: float, height_in: float) -> Iterator["Figure"]:
    """It is saved to `path`, in the format of its suffix, when the block ends."""
    with new_figure(width_in, height_in) as drawing:
        if path.suffix.lower().lstrip(".") not in drawing.canvas.get_supported_filetypes():
            raise InputError(f"{path}: name the plot with a suffix such as .png, .svg or .pdf")
        yield drawing
        path.parent.mkdir(parents=True, exist_ok=True)
        drawing.savefig(path)
