"""The signals that belong to no analytic: what the PMUs sent, and the live network."""

import numpy as np

from phasord.daemon._analytic import Sample
from phasord.daemon._concentrator.layout import Layout
from phasord.daemon._names import distinct_names
from phasord.daemon._signals import Columns, SignalBoard, SignalTable
from phasord.grid import Network
from phasord.kernels._jit import Ints
from phasord.kernels._screens import FROZEN, IDLE

_TOPIC = "inputs"
_BRANCH_QUANTITIES = ("closed", "model_r_pu", "model_x_pu", "model_b_pu", "model_ratio", "model_shift_deg")


class InputSignals:
    """Naming every channel takes time on a large site, so nothing is published until there is a reader."""

    def __init__(self, board: SignalBoard) -> None:
        self._board = board
        self._layout: Layout | None = None
        self._network: Network | None = None

    def publish(self, sample: Sample, verdicts: Ints, network: Network | None) -> None:
        """`verdicts` are the block screen's."""
        if not self._board.readers:
            return
        frames, time_ns = sample.frames, sample.time_ns
        if frames.layout is not self._layout:
            self._lay_out(frames.layout)

        def phasors() -> Columns:
            return np.abs(frames.phasors), np.degrees(np.angle(frames.phasors))

        def pmus() -> Columns:
            flags = np.where(frames.present, [frames.stat, verdicts == FROZEN, verdicts == IDLE], np.nan)
            return frames.frequency_hz, frames.rocof_hz_s, *flags

        self._board.publish(self._channels, time_ns, phasors)
        self._board.publish(self._pmus, time_ns, pmus)
        if network is not None and network is not self._network:
            self._network, branches = network, network.branches
            subjects = [f"branch:{name}" for name in network.branch_names]
            impedances = branches.resistance_pu, branches.reactance_pu, branches.charging_pu
            columns = branches.in_service * 1.0, *impedances, branches.tap, np.degrees(branches.shift_rad)
            self._board.publish(
                SignalTable(_TOPIC, "network", subjects, _BRANCH_QUANTITIES), time_ns, columns
            )

    def _lay_out(self, layout: Layout) -> None:
        channels = list(distinct_names(map(layout.phasor_subject, range(len(layout.phasor_pmu)))))
        pmus = list(distinct_names(f"pmu:{pmu.configuration.idcode}" for pmu in layout.pmus))
        self._layout = layout
        self._channels = SignalTable(_TOPIC, "channels", channels, ("magnitude", "angle_deg"), True)
        self._pmus = SignalTable(
            _TOPIC, "pmus", pmus, ("frequency_hz", "rocof_hz_s", "stat", "frozen", "idle"), True
        )
