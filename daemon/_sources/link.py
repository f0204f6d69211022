"""One dialogue with one device: frames go to the inlet, and the handshake's commands come back. No I/O."""

import time

from phasord.daemon._concentrator.decoding import fast_checksum
from phasord.daemon._concentrator.inlet import DATA, Inlet, Received, Trouble
from phasord.daemon._settings.sources import SourceSettings
from phasord.protocol import Command, CommandFrame, Framer, Stamp, encode
from phasord.protocol._handshake import Handshake, HandshakeState

_WATCHDOG_S = 3.0


def opening_commands(settings: SourceSettings) -> list[bytes]:
    """What a `Link` starts with, for a caller that cannot yet tell which source it has before it."""
    return _frames(settings, _open(settings, _handshake(settings), 0.0))


class Link:
    """Each method returns the frames to send, one write each."""

    def __init__(self, inlet: Inlet, framer: Framer | None = None) -> None:
        self.inlet = inlet
        self.framer = framer or Framer(fast_checksum)
        self.failure = ""
        """Why the connection should be given up, once it should."""
        self.troubles: tuple[Trouble, ...] = ()
        """What `failure` says, as values."""
        self.data_s = float("-inf")
        """When the last usable data frame came."""
        self._doubt_s = float("-inf")
        self._handshake = _handshake(inlet.settings)

    @property
    def is_streaming(self) -> bool:
        return self._handshake.state is HandshakeState.STREAMING

    def start(self, now_s: float) -> list[bytes]:
        inlet = self.inlet
        inlet.connected = inlet.can_ask = True
        inlet.connections += 1
        inlet.set_status("")
        return _frames(inlet.settings, _open(inlet.settings, self._handshake, now_s))

    def take(self, frames: list[bytes], now_s: float) -> list[bytes]:
        commands = []
        for frame in frames:
            received = self.inlet.receive(frame, now_s)
            if received is DATA:
                self.data_s = now_s
                if self._handshake.deadline_s is not None:
                    self._handshake.data_received()
            elif received is Received.CONFIGURATION:
                self._withdraw_question()
                commands += self._handshake.configuration_received(now_s)
            elif received is Received.DOUBT:
                self._doubt_s = now_s
                commands += self._handshake.configuration_doubted(now_s)
        return _frames(self.inlet.settings, commands) if commands else []

    def steady_signature(self) -> int:
        """The inlet's, while its frames can bypass the framer and the handshake; else 0."""
        is_settled = self.is_streaming and self._handshake.deadline_s is None
        is_only_way = not self.inlet.settings.data_url
        return (
            self.inlet.steady_signature()
            if is_settled and is_only_way and self.framer._is_between_frames()
            else 0
        )

    def poll(self, now_s: float) -> list[bytes]:
        """A few times a second: time-outs, and the data watchdog."""
        inlet, handshake = self.inlet, self._handshake
        count_damage(inlet, self.framer)
        if now_s - self.data_s < _WATCHDOG_S and handshake.deadline_s is None:
            return []  # all is well, which must be quick to tell for a thousand links
        awaits_configuration = handshake.state is HandshakeState.AWAITING_CFG2
        commands = handshake.poll(now_s, inlet.period_s)
        patience_s = max(_WATCHDOG_S, 3 * inlet.period_s)
        if handshake.failure and now_s - max(self.data_s, self._doubt_s) < patience_s:
            # It streams unasked and heeds no command. Its configuration may come only once a minute.
            self._handshake = Handshake(inlet.settings.idcode, data_off_first=False)
            commands = self._handshake.start(now_s, has_configuration=self.data_s > self._doubt_s)
        elif handshake.failure:
            self.failure = handshake.failure
            self.troubles = ("unanswered",) if awaits_configuration else ()
        elif commands and handshake.state is HandshakeState.AWAITING_CFG2 and not inlet.status:
            # In time for the alarm, which comes before we give up.
            question = f"it sends no configuration; is the stream's IDCODE {inlet.settings.idcode}?"
            inlet.set_status(question, "unanswered")
        elif self.is_streaming and now_s - self.data_s > patience_s:
            self.failure = f"connected, but no usable data came for {now_s - self.data_s:.0f} s"
        return _frames(inlet.settings, commands) if commands else []

    def close(self, now_s: float) -> list[bytes]:
        self.take(self.framer.flush(), now_s)
        count_damage(self.inlet, self.framer)
        self.inlet.connected = False
        self._withdraw_question()
        # Nothing else tells a UDP device that we have gone.
        return _frames(self.inlet.settings, [Command.DATA_OFF] * self.inlet.settings.data_off_first)

    def _withdraw_question(self) -> None:
        if "unanswered" in self.inlet.troubles:
            self.inlet.set_status("")


def count_damage(inlet: Inlet, framer: Framer) -> None:
    if framer.skipped_bytes or framer.unsupported_frames:
        inlet.count_damage(framer)


def _handshake(settings: SourceSettings) -> Handshake:
    return Handshake(settings.idcode, data_off_first=settings.data_off_first, ask_cfg3=settings.ask_cfg3)


def _open(settings: SourceSettings, handshake: Handshake, now_s: float) -> list[Command]:
    if settings.configuration_file:  # ask once all the same: the device's own word beats a stored one
        return [Command.SEND_CFG2, *handshake.start(now_s, has_configuration=True)]
    return handshake.start(now_s)


def _frames(settings: SourceSettings, commands: list[Command]) -> list[bytes]:
    stamp = Stamp(int(time.time()))
    return [encode(CommandFrame(settings.idcode, stamp, command)) for command in commands]
