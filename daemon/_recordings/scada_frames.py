"""SCADA rows inside a recording, as C37.118 header frames, which any reader may pass over.

The text is a line that names the format, and then JSON: `set_ns`, the time of the set that took the rows;
`feed`; and the parallel arrays `points`, `time_ns`, `value` and `sigma`. A point is its kind, bus, far bus,
circuit and name.
"""

import json
import logging
import re
from collections.abc import Iterator
from functools import cache

import numpy as np

from phasord.daemon._scada_inbox import Delivery
from phasord.grid._hybrid.scada_rows import KINDS, ScadaRows
from phasord.protocol import Decoder, FrameType, HeaderFrame, ProtocolError
from phasord.protocol._envelope import frame_type

FORMAT_VERSION = 1
_log = logging.getLogger(__name__)
_TITLE = re.compile(r"phasord SCADA rows, format (\d+)\n")
_MOST_ROWS, _MOST_CHARACTERS = 500, 65_000


def scada_texts(delivery: Delivery) -> Iterator[str]:
    """Each fits in one frame."""
    rows = delivery.rows
    if (count := len(rows.keys)) <= _MOST_ROWS:
        fields = {"set_ns": delivery.time_ns, "feed": delivery.feed, "points": rows.keys}
        fields["time_ns"] = rows.time_ns.tolist()
        for name, column in (("value", rows.value), ("sigma", rows.sigma)):
            fields[name] = np.where(np.isfinite(column), column, np.array(None)).tolist()
        text = f"phasord SCADA rows, format {FORMAT_VERSION}\n{json.dumps(fields, separators=(',', ':'))}"
        if len(text) <= _MOST_CHARACTERS:
            yield text
            return
    if count > 1:
        for half in (slice(count // 2), slice(count // 2, None)):
            yield from scada_texts(delivery._replace(rows=rows.select(half)))


def read_scada_frame(frame: bytes) -> Delivery | None:
    """None for any other frame."""
    if frame_type(frame) is not FrameType.HEADER:
        return None
    try:
        header = Decoder().decode(frame)
        if not (isinstance(header, HeaderFrame) and (title := _TITLE.match(header.text))):
            return None
        if int(title[1]) > FORMAT_VERSION:
            _warn_once("the recording's SCADA rows were written by a newer phasord; upgrade this one")
            return None
        fields = json.loads(header.text[title.end() :])
        keys = [(str(a), str(b), str(c), str(d), str(e)) for a, b, c, d, e in fields["points"]]
        value, sigma = np.array([fields["value"], fields["sigma"]], np.float64).reshape(2, len(keys))
        rows = ScadaRows(keys, np.array(fields["time_ns"], np.int64).reshape(len(keys)), value, sigma)
        if all(key[0] in KINDS for key in keys):
            return Delivery(int(fields["set_ns"]), str(fields["feed"]), rows)
    except (ProtocolError, ValueError, KeyError, TypeError, OverflowError):
        pass
    _warn_once("some of the recording's SCADA rows are damaged, and are passed over")
    return None


@cache
def _warn_once(message: str) -> None:
    _log.warning("%s", message)
