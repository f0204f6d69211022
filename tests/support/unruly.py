"""Simulated devices that misbehave on demand."""

from contextlib import contextmanager
from dataclasses import replace

from phasord.protocol import ConfigurationFrame, FrameType, Stamp, encode
from phasord.protocol._envelope import frame_stamp, is_data, wrap

MISCHIEF = [
    "flap", "stall", "reorder", "repeat", "damage", "jump", "reconfigure",
    "claim_another_rate", "lag", "backfill", "stray_from_the_grid",
]  # fmt: skip
_LAG_S = 3


class UnrulyDevice:
    """One simulated stream. Each mischief takes the frame that is due, and gives those to send instead."""

    def __init__(self, device):
        self.name = device.stream.name
        self.mischief = None
        self.sent = 0
        """Data frames that have left for a client."""
        self.due = []
        """Every frame that it should have sent."""
        self._held = []
        self._device, self._stream = device, device.stream
        self._rate = device.stream.configuration.data_rate
        self._send, device.send = device.send, self._take

    @property
    def client_count(self):
        return sum(responder.wants_data for responder, _ in list(self._device._clients.values()))

    @contextmanager
    def doing(self, mischief):
        self.mischief = getattr(self, mischief)
        yield
        self.mischief = None

    def _take(self, frame):
        self.due.append(frame)
        for each in (self.mischief or self._behave)(frame):
            self.sent += self.client_count * is_data(each)
            self._send(each)

    def _behave(self, frame):
        held, self._held = self._held, []
        return [*self._configure(data_rate=self._rate), *held, frame]

    def _configure(self, **changes):
        old, self._stream.configuration = (
            self._stream.configuration,
            replace(self._stream.configuration, **changes),
        )
        if old == self._stream.configuration:
            return []
        return [encode(ConfigurationFrame(self._stream.idcode, Stamp(), self._stream.configuration))]

    def _restamped(self, frame, **steps):
        stamp = frame_stamp(frame)
        moved = stamp._replace(**{field: getattr(stamp, field) + step for field, step in steps.items()})
        return wrap(FrameType.DATA, self._stream.idcode, moved, frame[14:-2])

    def flap(self, frame):
        for transport in self._device._transports:
            transport.close()
        self._device._clients.clear()
        return []

    def stall(self, frame):
        self._held.append(frame)
        return []

    def reorder(self, frame):
        self._held.append(frame)
        return [self._held.pop() for _ in range(3)] if len(self._held) >= 3 else []

    def repeat(self, frame):
        return [frame, frame]

    def damage(self, frame):
        return [frame[:-1] + bytes([frame[-1] ^ 1])]

    def jump(self, frame):
        return [self._restamped(frame, soc=3600)]

    def reconfigure(self, frame):
        first, *rest = self._stream.configuration.pmus
        self.mischief = None
        return [*self._configure(pmus=(replace(first, change_count=first.change_count + 1), *rest)), frame]

    def claim_another_rate(self, frame):
        return self._configure(data_rate=self._rate * 5 // 2)  # on whose grid half the others' frames are not

    def lag(self, frame):
        return [self._restamped(frame, soc=-_LAG_S)]

    def backfill(self, frame):
        return [frame, self._restamped(frame, soc=-600)]

    def stray_from_the_grid(self, frame):
        return [self._restamped(frame, fracsec=7000)]
