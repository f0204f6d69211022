"""Listening to one device for a moment, by the daemon's own transports, and saying what was heard."""

import asyncio
import io
import re
import statistics
import time
from collections import Counter
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import orjson
from pydantic import ValidationError

from phasord.daemon._concentrator.aligner import AlignedSet
from phasord.daemon._concentrator.decoding import SetDecoder
from phasord.daemon._concentrator.fields import pmu_fields, polar
from phasord.daemon._concentrator.inlet import Inlet, Trouble
from phasord.daemon._concentrator.layout import SourceLayout
from phasord.daemon._loading import load_site
from phasord.daemon._recordings.listing import describe_configuration
from phasord.daemon._settings.sources import SourceSettings
from phasord.daemon._sources.checks import check_sources
from phasord.daemon._sources.manager import Sources
from phasord.daemon._timeline import Timeline
from phasord.grid import Channel
from phasord.grid._channels import write_channels
from phasord.grid._input.errors import InputError, explain
from phasord.grid._phase_names import named_components
from phasord.protocol import Configuration, Stat
from phasord.protocol._envelope import Leap, frame_stamp

_LOOK_EVERY_S = 0.05
_LONGEST_DELAY_S = 0.1  # the default wait of a set
_IMPLAUSIBLE_DELAY_S = 5.0
_PHASES: dict[int | None, Literal["a", "b", "c"]] = {4: "a", 5: "b", 6: "c"}
_ZERO_AND_NEGATIVE_SEQUENCE = (0, 2)


class Fault(NamedTuple):
    where: Literal["connection", "idcode", "configuration", "data"]
    message: str


class _Heard(NamedTuple):
    time_ns: int
    delay_s: float
    frame: bytes


class Probe:
    def __init__(self, keys: dict[str, Any]) -> None:
        """`keys` are those of a `[[source]]` table without its name; a key of `tls` is written `tls.ca`."""
        self._keys, settings = keys, _source_settings(keys)
        self._timeline = Timeline()
        self._inlet = Inlet(settings, self._timeline, self._keep, self._reconfigured, time.monotonic())
        self._heard: list[_Heard] = []
        self._decoder = SetDecoder(load_site(None))
        self._decoder.warm_up()  # a kernel that loads later would show as delay
        self._was_connected = False
        self._status = ""
        self._troubles: tuple[Trouble, ...] = ()

    @property
    def configuration(self) -> Configuration | None:
        return self._inlet.layout.configuration if self._inlet.layout else None

    async def listen(self, duration_s: float, timeout_s: float, stop: asyncio.Event) -> None:
        """Wait up to `timeout_s` for data, or until a call has failed; then listen for `duration_s`."""
        inlet, sources = self._inlet, Sources(lambda: None)

        async def wait(patience_s: float, is_over: Callable[[], object]) -> None:
            start_s = time.monotonic()
            while (
                not (stop.is_set() or is_over()) and time.monotonic() - start_s < patience_s + inlet.period_s
            ):
                await asyncio.sleep(_LOOK_EVERY_S)
                inlet.release(time.monotonic())

        await sources.apply([inlet])
        try:
            await wait(timeout_s, lambda: self._heard or self._has_failed())
            if self._heard:
                await wait(duration_s, lambda: False)
            self._was_connected, self._status, self._troubles = inlet.connected, inlet.status, inlet.troubles
        finally:
            await sources.apply([])

    def fault(self) -> Fault | None:
        inlet, status, settings = self._inlet, self._status, self._inlet.settings
        if self._heard:
            return None
        if "other_idcode" in self._troubles:
            return Fault("idcode", status)
        if inlet.dropped["unsupported"]:
            return Fault("data", inlet.status)
        if inlet.dropped["no_configuration"] or inlet.holds_frames:
            cure = "make the device send its CFG-2, or give a stored one with --configuration-file"
            return Fault("configuration", f"data frames come, but no configuration that fits them; {cure}")
        if "bad_configuration" in self._troubles:
            return Fault("configuration", status)
        if inlet.dropped["clock"]:
            return Fault("data", "data frames come, but their FRACSEC is above the TIME_BASE")
        if inlet.skipped_bytes:
            return Fault(
                "data", f"{inlet.skipped_bytes} bytes came that are no frames of C37.118, or are damaged"
            )
        if inlet.layout and (self._was_connected or not settings.configuration_file):
            cure = "if the device sends it over UDP, give --data-url; if not, enable its stream"
            return Fault("data", f"the configuration is known, but no data comes; {cure}")
        if "unanswered" in self._troubles or (self._was_connected and settings.called):
            message = (
                f"the device does not answer to the IDCODE {settings.idcode}; use its stream's, not a PMU's"
            )
            is_udp = any(endpoint.is_udp for endpoint in settings.called)
            return Fault(
                "idcode", message + "; over UDP, a wrong address or a firewall looks the same" * is_udp
            )
        if "closed" in self._troubles:
            status += "; some do so when they have another client, or on a wrong IDCODE or certificate"
        return Fault("connection", status or "no answer")

    def report(self) -> dict[str, Any]:
        """What cannot be known is None, and `fault` says why."""
        fault, configuration, inlet = self.fault(), self.configuration, self._inlet
        report: dict[str, Any] = {
            "url": inlet.settings.url,
            "idcode": inlet.settings.idcode,
            "fault": fault and fault.where,
            "message": fault and fault.message,
            "configuration": configuration and describe_configuration(configuration),
            "frames": len(self._heard),
            "dropped": {cause: count for cause, count in inlet.dropped.items() if count},
            **dict.fromkeys(("time", "rate_hz", "missing", "delay_ms", "clock", "pmus")),
            "notes": [],
        }
        if self._heard and inlet.layout:
            report |= self._timing() | self._values(inlet.layout)
            report["notes"] = _notes(report)
        return report | {
            "source": configuration and _draft_source(configuration, self._keys),
            "channels": configuration and _draft_channel_table(configuration),
        }

    def _has_failed(self) -> bool:
        inlet = self._inlet
        if inlet.settings.called:
            return bool(inlet.status) and not inlet.connected
        return "cannot_listen" in inlet.troubles

    def _keep(self, inlet: Inlet, time_ns: int, frame: bytes, now_s: float) -> None:
        self._heard.append(_Heard(time_ns, self._timeline.from_unix_s(time.time()) - time_ns / 1e9, frame))

    def _reconfigured(self, inlet: Inlet, previous: SourceLayout | None) -> None:
        if inlet.layout is not previous:
            self._heard.clear()

    def _timing(self) -> dict[str, Any]:
        times_ns = sorted({heard.time_ns for heard in self._heard})
        span_s = (times_ns[-1] - times_ns[0]) / 1e9
        delays_ms = [1000 * heard.delay_s for heard in self._heard]
        quality = frame_stamp(self._heard[-1].frame).time_quality
        return {
            "time": self._timeline.format(self._heard[-1].time_ns),
            "rate_hz": (len(times_ns) - 1) / span_s if span_s else None,
            "missing": round(span_s / self._inlet.period_s) + 1 - len(times_ns),
            "delay_ms": {
                "min": min(delays_ms),
                "median": statistics.median(delays_ms),
                "max": max(delays_ms),
            },
            "clock": {
                "locked": quality & 0xF == 0,
                "time_quality": quality & 0xF,
                "leap_second_pending": bool(quality & Leap.PENDING),
            },
        }

    def _values(self, source: SourceLayout) -> dict[str, Any]:
        """Those of the last frame, with the flags of all."""
        sources, due = (source,), np.ones(1, np.bool_)
        flags = np.zeros(len(source.formats), np.int64)
        for heard in self._heard:
            frames, _ = self._decoder.decode(
                AlignedSet(heard.time_ns, 1.0, sources, [heard.frame], due, True, 0.0)
            )
            flags |= frames.stat
        layout, pmus = frames.layout, []
        for index, pmu in enumerate(source.configuration.pmus):
            phasors, analogs, digitals = (
                slice(*starts[index : index + 2])
                for starts in (layout.phasor_starts, layout.analog_starts, layout.digital_starts)
            )
            fields = pmu_fields(
                pmu,
                int(frames.stat[index]),
                float(frames.frequency_hz[index]),
                float(frames.rocof_hz_s[index]),
                polar(frames.phasors[phasors]),
                frames.analogs[analogs].tolist(),
                frames.digitals[digitals].tolist(),
            )
            fields["flags"] = [str(flag.name).lower() for flag in Stat if flags[index] & flag]
            fields["synchronised"] = bool(frames.synchronised[index])
            pmus.append(fields)
        return {"pmus": pmus}


def _source_settings(keys: dict[str, Any]) -> SourceSettings:
    plain = {key: value for key, value in keys.items() if "." not in key}
    tls = {key.removeprefix("tls."): keys[key] for key in keys.keys() - plain.keys()}
    try:
        settings = SourceSettings.model_validate({"name": "probe", "tls": tls or None, **plain})
    except ValidationError as error:
        raise InputError(*(": ".join([*map(str, at["loc"]), explain(at)]) for at in error.errors())) from None
    if settings.is_from_redis:
        raise InputError("probe the device itself, from its edge's host")
    check_sources([settings])
    return settings


def _draft_source(configuration: Configuration, keys: dict[str, Any]) -> str:
    station = configuration.pmus[0].station if len(configuration.pmus) == 1 else ""
    name = re.sub(r"\W+", "-", station.lower()).strip("-")[:100] or f"stream-{keys['idcode']}"
    lines = (f"{key} = {orjson.dumps(value).decode()}\n" for key, value in {"name": name, **keys}.items())
    return "[[source]]\n" + "".join(lines)


def _draft_channel_table(configuration: Configuration) -> str:
    write_channels(text := io.StringIO(), draft_channels(configuration))
    return text.getvalue()


def draft_channels(configuration: Configuration) -> list[Channel]:
    """A row for each phasor that can be mapped. Where it measures, only the user knows."""
    uses = Counter(pmu.idcode for pmu in configuration.pmus)
    rows = []
    for pmu in configuration.pmus:
        named = named_components([channel.name for channel in pmu.phasors])
        for channel, by_name in zip(pmu.phasors, named, strict=True):
            component = by_name if channel.component is None else channel.component
            if component in _ZERO_AND_NEGATIVE_SEQUENCE:
                continue
            fields: dict[str, Any] = {
                "pmu": str(pmu.idcode) if uses[pmu.idcode] == 1 else pmu.station,
                "channel": channel.name,
                "kind": "current" if channel.is_current else "voltage",
                "to_bus": None,
                "phase": _PHASES.get(component),
            }
            rows.append(Channel.model_construct(**fields))
    return rows


def _notes(report: dict[str, Any]) -> list[str]:
    notes, delay_s = [], report["delay_ms"]["median"] / 1000
    if not -_LONGEST_DELAY_S < delay_s < _IMPLAUSIBLE_DELAY_S:
        notes.append(
            f"The timestamps are {-delay_s:+.1f} s from this host's clock: one of the two clocks is wrong."
        )
    elif delay_s > _LONGEST_DELAY_S:
        notes.append(f"Beside quicker sources, set [align] wait_ms above {report['delay_ms']['max']:.0f}.")
    if unusable := sum(not pmu["synchronised"] for pmu in report["pmus"]):
        notes.append(f"{unusable} PMUs flag their data or their clock, so their angles would not be used.")
    if any(abs(pmu["frequency_hz"]) < 5 and pmu["synchronised"] for pmu in report["pmus"]):
        notes.append(
            "A frequency is near 0. If the device sends deviations, set frequency_is_deviation = true."
        )
    if report["missing"]:
        notes.append(f"{report['missing']} frames were missing at the configured rate.")
    return notes
