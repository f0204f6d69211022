"""Tables and COMTRADE records, read as a replay reads them."""

from phasord.daemon._recordings.frames import TableOptions
from phasord.daemon._recordings.listing import decode_recording
from phasord.protocol import DataFrame
from tests.support.data import ROOT

SAMPLES = ROOT / "tests/data/recordings"


def read(path, **options):
    """The data frames. A file that names no IDCODE gets 5."""
    decoded = decode_recording(path, TableOptions(idcode=5, **options))
    return [frame for _, frame in decoded if isinstance(frame, DataFrame)]
