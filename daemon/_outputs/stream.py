"""One `[[output]]`: it follows the layout of the sets, and hands their frames to its server."""

import logging
from fractions import Fraction

from phasord.daemon._analytic import Sample
from phasord.daemon._concentrator.aligner import AlignedSet
from phasord.daemon._concentrator.layout import Layout
from phasord.daemon._outputs.blocks import estimated_blocks
from phasord.daemon._outputs.composer import Composer, Unservable, check_rate, check_size
from phasord.daemon._outputs.server import Server
from phasord.daemon._settings.outputs import OutputSettings
from phasord.daemon._site import Site
from phasord.daemon._sources.sockets import tls_context
from phasord.daemon._timeline import Timeline
from phasord.grid._input.errors import InputError, Problems, nearest

_log = logging.getLogger(__name__)
_AWAIT_SOURCES_S = 2.0
_ANNOUNCE_CHANGE_S = 1.0
_LAST_IDCODE = 65534


class OutputStream:
    def __init__(self, server: Server, timeline: Timeline) -> None:
        self.server = server
        self.frame_count = 0
        self._timeline = timeline
        self._composer: Composer | None = None
        self._layout: Layout | None = None
        self._first_set_s: float | None = None
        self._changed_s = float("-inf")

    def adopt(self, settings: OutputSettings, site: Site) -> None:
        self.server.adopt(settings)
        self._site, self._layout = site, None

    def on_set(self, aligned: AlignedSet, sample: Sample) -> None:
        try:
            if sample.frames.layout is not self._layout:
                self._lay_out(aligned, sample)
            if self._composer:
                announces_change = aligned.ready_s - self._changed_s < _ANNOUNCE_CHANGE_S
                for frame in self._composer.frames(aligned, sample, announces_change):
                    self.frame_count += 1
                    self.server.send(frame)
        except Unservable as error:
            _log.error("output %s is not served: %s", self.server.name, error)
            self.server.configure(None)
        except Exception:
            _log.exception("output %s failed on a set", self.server.name)

    def _lay_out(self, aligned: AlignedSet, sample: Sample) -> None:
        """The sources get a moment to configure themselves, so that clients see one layout and not many."""
        settings, site = self.server.settings, self._site
        previous, self._composer = self._composer, None
        self._first_set_s = self._first_set_s or aligned.ready_s
        awaited = set(settings.sources or (source.name for source in site.settings.source))
        is_whole = awaited <= {source.name for source in aligned.sources}
        if not aligned.sources or not (is_whole or aligned.ready_s - self._first_set_s > _AWAIT_SOURCES_S):
            return
        self._layout = sample.frames.layout
        self._composer = Composer(settings, site, self._timeline, aligned, sample)
        if previous:
            self._composer.continue_from(previous)
        if self.server.configure(self._composer.configuration):
            self._changed_s = aligned.ready_s


def check_outputs(site: Site) -> None:
    """Raises `InputError` with every fault that shows before any source has spoken."""
    problems, names = Problems(site.path), set()
    for number, settings in enumerate(site.settings.output, start=1):
        faults = [f"another output already uses {settings.endpoint}"] * (settings.name in names)
        names.add(settings.name)
        known = [source.name for source in site.settings.source]
        faults += [
            f"there is no source {name!r}{nearest(name, known)}"
            for name in settings.sources or ()
            if name not in known
        ]
        for check in (_check_contents, _check_rate_and_tls):
            try:
                check(settings, site)
            except (Unservable, InputError, OSError) as error:
                faults.append(str(error))
        for fault in faults:
            problems.add(fault, field=f"output[{number}]")
    problems.raise_any()


def _check_contents(settings: OutputSettings, site: Site) -> None:
    if not site.grid:
        if settings.estimated_buses:
            raise Unservable("`estimated_buses` needs a [grid] table")
        return
    virtual = estimated_blocks(settings, site.grid, 60)
    if virtual and virtual[-1].configuration.idcode > _LAST_IDCODE:
        raise Unservable(f"the virtual PMUs' IDCODEs pass {_LAST_IDCODE}; lower `first_estimated_idcode`")
    for block in virtual:
        if site.grid.network.buses.base_kv[block.bus] <= 0:
            number = site.grid.network.buses.number[block.bus]
            raise Unservable(
                f"bus {number} has no base kV to give its estimate in volts; set `default_base_kv`"
            )
    pmus = channels = len(virtual)
    if settings.pmus is None and settings.sources is None:  # then it carries all that is mapped, or more
        mapped = site.grid.channels
        pmus += len(mapped.pmus)
        channels += sum(channel.kind != "breaker" for channel in mapped.channels)
    check_size(settings, pmus, channels)


def _check_rate_and_tls(settings: OutputSettings, site: Site) -> None:
    if site.settings.align.rate:
        check_rate(settings, Fraction(site.settings.align.rate))
    if settings.tls:
        tls_context(settings.tls, is_server=settings.endpoint.listens)
