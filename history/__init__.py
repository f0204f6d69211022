"""The history: every signal at full rate, in Parquet files, and the means to read and export it."""

from phasord.history._export import export
from phasord.history._plots import draw
from phasord.history._reader import History, Overview, Traces

__all__ = ["History", "Overview", "Traces", "draw", "export"]
