"""The concentrator on a made-up clock."""

from phasord.daemon._alarms.engine import AlarmEngine
from phasord.daemon._concentrator.concentrator import Concentrator
from phasord.daemon._settings.root import AlignSettings
from phasord.daemon._settings.sources import SourceSettings
from phasord.daemon._timeline import Timeline

STEP_S = 0.005


class Bench:
    """Time 0 is `SOC`. The host's clock is `host_error_s` ahead of that."""

    def __init__(self, *devices, host_error_s=0.0, **align):
        self.devices, self.sets, self.alarms, self.timeline = devices, [], [], Timeline()
        settings = AlignSettings(**align)
        self.concentrator = Concentrator(
            settings, self.timeline, AlarmEngine({}, self.timeline.format, self.alarms.append)
        )
        sources = [
            SourceSettings(name=f"s{n}", url="tcp://127.0.0.1:1", idcode=each.idcode)
            for n, each in enumerate(devices)
        ]
        self.concentrator.configure(settings, sources, 0.0)
        self.inlets = list(self.concentrator.inlets.values())
        self._unix_s = devices[0].soc + host_error_s
        self._arrivals = [(0.0, n, device.cfg()) for n, device in enumerate(devices)]

    def send(self, source, at_s, frame):
        self._arrivals.append((at_s, source, frame))

    def stream(self, source, start_s, end_s, delay_s=0.02, **options):
        device = self.devices[source]
        rate = device.configuration.rate_hz
        for index in range(round(start_s * rate), round(end_s * rate)):
            self.send(source, float(index / rate) + delay_s, device.data(index, **options))

    def run(self, duration_s, drain=True):
        arrivals = sorted(self._arrivals, key=lambda arrival: arrival[0])
        concentrator = self.concentrator
        for step in range(round(duration_s / STEP_S) + 1):
            now_s = step * STEP_S
            while arrivals and arrivals[0][0] <= now_s + 1e-9:
                _, source, frame = arrivals.pop(0)
                self.inlets[source].receive(frame, now_s)
            if step % 50 == 0 or concentrator.aligner.clock.offset_s is None:
                concentrator.review(now_s, self._unix_s + now_s)
                concentrator.raise_alarms(now_s)
            concentrator.aligner.poll(now_s)
            while drain and (aligned := concentrator.take(now_s)):
                self.sets.append(aligned)
        for inlet in self.inlets:
            waiting = sum(inlet in slot.frames for slot in concentrator.aligner._pending.values())
            if resampler := concentrator.aligner._roster.resamplers.get(inlet):
                waiting += len(resampler._unused)
            assert inlet.received == inlet.used + inlet.dropped.total() + waiting, "a frame went uncounted"
        return self

    def times_s(self):
        return [round(aligned.time_ns / 1e9 - self.devices[0].soc, 3) for aligned in self.sets]

    def dropped(self):
        return [+inlet.dropped for inlet in self.inlets]

    def changes(self):
        return [(alarm.kind, alarm.subject, alarm.state) for alarm in self.alarms]


def grid_s(start_s, end_s, rate=50):
    return [round(index / rate, 3) for index in range(round(start_s * rate), round(end_s * rate))]
