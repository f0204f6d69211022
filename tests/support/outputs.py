"""The daemon's outputs, fed with hand-made sets; and a plain client that shares no code with them."""

import socket
import struct
from binascii import crc_hqx
from dataclasses import replace

import numpy as np

from phasord.daemon._alarms.engine import AlarmEngine
from phasord.daemon._analytic import Sample
from phasord.daemon._concentrator.aligner import AlignedSet
from phasord.daemon._concentrator.decoding import SetDecoder
from phasord.daemon._concentrator.layout import SourceLayout
from phasord.daemon._loading import load_site
from phasord.daemon._outputs.manager import Outputs
from phasord.daemon._settings.root import Settings
from phasord.daemon._timeline import Timeline
from tests.support.frames import SOC


def site_with(idcodes, grid=None, **tables):
    """`idcodes` are those of the sources, by name."""
    sources = [{"name": name, "url": "tcp://127.0.0.1", "idcode": idcode} for name, idcode in idcodes.items()]
    return replace(load_site(None), settings=Settings(source=sources, **tables), grid=grid)


class Sets:
    """Makes set number `index` of sources with these configurations, given by name."""

    def __init__(self, site, rate=50, **configurations):
        self._decoder, self._rate = SetDecoder(site), rate
        self.sources = tuple(SourceLayout(name, each) for name, each in configurations.items())

    def make(self, index, frames, state=None):
        time_ns = SOC * 10**9 + round(index * 10**9 / self._rate)
        due = np.ones(len(frames), bool)
        aligned = AlignedSet(
            time_ns, 1 / self._rate, self.sources, frames, due, all(frames), 1 + index / self._rate
        )
        return aligned, Sample(time_ns, aligned.period_s, *self._decoder.decode(aligned), state)


class WatchedOutputs(Outputs):
    def __init__(self, folder):
        self.changes, timeline = [], Timeline()
        self.engine = AlarmEngine({}, timeline.format, self._on_change)
        super().__init__(timeline, self.engine, folder)

    def metric(self, name, label=""):
        lines = (series.text().decode() for series in self.collect() if series.metric.name == name)
        return sum(float(line.split()[-1]) for line in lines if label in line)

    def _on_change(self, alarm):
        self.changes.append(alarm)
        self.on_alarm(alarm)


def command(idcode, code):
    frame = struct.pack(">HHHIIH", 0xAA41, 18, idcode, 0, 0, code)
    return frame + crc_hqx(frame, 0xFFFF).to_bytes(2)


class PlainClient:
    """It sends "send CFG-2" and "data on" at once, and cuts what comes by FRAMESIZE."""

    def __init__(self, port, idcode):
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        self.socket.sendall(command(idcode, 5) + command(idcode, 2))

    def read_all(self):
        frames = []
        with self.socket, self.socket.makefile("rb") as file:
            while len(head := file.read(4)) == 4:
                frames.append(head + file.read(int.from_bytes(head[2:]) - 4))
        return frames
