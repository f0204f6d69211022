"""The signals that belong to no analytic: what the PMUs sent, and the live network."""

import numpy as np

from phasord.daemon._analytic import Sample
from phasord.daemon._concentrator.layout import Layout
from phasord.daemon._messages import to_polar
from phasord.daemon._signals import Columns, SignalBoard, SignalTable
from phasord.grid import Network
from phasord.history._derived import (
    BRANCH_MODEL,
    BRANCH_MODEL_TABLE,
    BUS_MODEL,
    MODEL_EVERY_US,
    branch_model,
    bus_model,
)
from phasord.kernels._jit import Ints
from phasord.kernels._screens import FROZEN, IDLE

_TOPIC = "inputs"
_IS_FROZEN, _IS_IDLE = np.eye(3)[[FROZEN, IDLE]]
"""By verdict."""
_UNITS = np.array(["V", "A"], object)


class InputSignals:
    """Naming every channel takes time on a large site, so nothing is published until there is a reader."""

    def __init__(self, board: SignalBoard) -> None:
        self._board = board
        self._layout: Layout | None = None
        self._network: Network | None = None
        self._network_period = 0
        self._network_tables: tuple[object, SignalTable, SignalTable] | None = None

    def warm_up(self) -> None:
        to_polar(np.ones(1, np.complex128))

    def publish(self, sample: Sample, verdicts: Ints, network: Network | None) -> None:
        """`verdicts` are the block screen's."""
        if not self._board.readers:
            self._network = None
            return
        frames, time_ns = sample.frames, sample.time_ns
        if frames.layout is not self._layout:
            self._lay_out(frames.layout)

        def pmus() -> Columns:
            flags = frames.stat.astype(np.float64), _IS_FROZEN.take(verdicts), _IS_IDLE.take(verdicts)
            is_whole = np.count_nonzero(frames.present) == len(verdicts)
            return (
                frames.frequency_hz,
                frames.rocof_hz_s,
                *(flags if is_whole else np.where(frames.present, flags, np.nan)),
            )

        self._board.publish(self._channels, time_ns, lambda: to_polar(frames.phasors))
        self._board.publish(self._pmus, time_ns, pmus)
        if len(frames.analogs):
            self._board.publish(self._analogs, time_ns, [frames.analogs])
        if len(frames.digitals):
            words = np.where(frames.present[self._digital_pmu], frames.digitals, np.nan)
            self._board.publish(self._digitals, time_ns, [words])
        period = time_ns // (1000 * MODEL_EVERY_US)
        if network is not None and (network is not self._network or period != self._network_period):
            self._network, self._network_period = network, period
            self._publish_network(network, time_ns)

    def _publish_network(self, network: Network, time_ns: int) -> None:
        names = network.branch_names, network.buses.number.tolist()
        if not self._network_tables or self._network_tables[0] != names:
            branches, buses = (
                [f"branch:{name}" for name in names[0]],
                [f"bus:{number}" for number in names[1]],
            )
            self._network_tables = (
                names,
                SignalTable(_TOPIC, BRANCH_MODEL_TABLE, branches, BRANCH_MODEL),
                SignalTable(_TOPIC, "shunts", buses, BUS_MODEL),
            )
        self._board.publish(self._network_tables[1], time_ns, branch_model(network))
        self._board.publish(self._network_tables[2], time_ns, bus_model(network))

    def _lay_out(self, layout: Layout) -> None:
        """Where two PMUs share an IDCODE, or two channels a name, the second gets ` #2`."""
        naming, stations = layout.naming, layout.naming.stations.texts
        self._layout, self._digital_pmu = layout, np.repeat(np.arange(len(stations)), layout.counts[:, 2])

        def table(
            name: str, subjects: list[str], quantities: tuple[str, ...], **own: list[object]
        ) -> SignalTable:
            return SignalTable(_TOPIC, name, subjects, quantities, True, attributes=own)

        self._channels = table(
            "channels",
            naming.phasors.distinct(),
            ("magnitude", "angle_deg"),
            station=stations[layout.phasor_pmu].tolist(),
            unit=_UNITS[layout.is_current.astype(np.intp)].tolist(),
        )
        self._pmus = table(
            "pmus",
            layout.pmu_subjects,
            ("frequency_hz", "rocof_hz_s", "stat", "frozen", "idle"),
            station=stations.tolist(),
            nominal_hz=layout.nominal_hz.tolist(),
        )
        self._analogs = table("analogs", naming.analogs.distinct(), ("value",))
        self._digitals = table("digitals", naming.digitals.distinct(), ("word",))
