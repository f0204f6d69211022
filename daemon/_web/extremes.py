"""The lowest and highest frequency, voltage and rotor swing of each set, as signals of `system`.

A plot of them shows a dip anywhere in a grid of any size, and the history keeps them like any other signal.
"""

import numpy as np

from phasord.daemon._analytic import Sample
from phasord.daemon._pipeline import Pipeline
from phasord.daemon._signals import Columns, SignalTable, SignalValues
from phasord.kernels._jit import Floats

_PLAUSIBLE_FREQUENCY = 0.1
"""Of nominal. A PMU on a dead bus reports zero, or noise."""


def _table(topic: str, name: str, *quantities: str) -> SignalTable:
    both = [f"{end}_{quantity}" for quantity in quantities for end in ("lowest", "highest")]
    return SignalTable(topic, name, ["system"], both, is_per_set=True)


_OF_SET = _table("inputs", "extremes", "frequency_hz", "voltage_pu")
_OF_ROTORS = _table("generators", "swing_extremes", "swing_deg")


class Extremes:
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline

    def on_values(self, values: SignalValues) -> None:
        """A reader of the board. The PMUs' table comes once a set, after the state."""
        board, sample = self._pipeline.signals, self._pipeline.sample
        if values.table.name == "pmus" and sample:
            board.publish(_OF_SET, values.time_ns, lambda: self._of_set(sample))
        elif values.table.name == "generators":
            board.publish(_OF_ROTORS, values.time_ns, lambda: _of_rotors(values.arrays["swing_deg"]))

    def _of_set(self, sample: Sample) -> Columns:
        frames = sample.frames
        is_plausible = np.abs(frames.frequency_hz / frames.layout.nominal_hz - 1) < _PLAUSIBLE_FREQUENCY
        if sample.state and (state := self._pipeline.signals.latest.get("state")):
            voltage_pu = state.arrays["vm_pu"]
            voltage_pu = voltage_pu[voltage_pu > 0]  # a dead island would flatten the plot for good
        else:
            chosen = frames.layout.voltages
            chosen = chosen[frames.trusted[frames.layout.phasor_pmu[chosen]]]
            voltage_pu = np.abs(frames.phasors[chosen]) / frames.nominal_volts[chosen]
        return *_ends(frames.frequency_hz[frames.trusted & is_plausible]), *_ends(voltage_pu)


def _of_rotors(swing_deg: Floats) -> Columns:
    """The swings' reference jumps from rotor to rotor, which puts kinks in a plot. Their mean is smooth."""
    known = swing_deg[np.isfinite(swing_deg)]
    return _ends(known - known.sum() / max(len(known), 1))


def _ends(values: Floats) -> list[list[float]]:
    return [[np.fmin.reduce(values, initial=np.nan)], [np.fmax.reduce(values, initial=np.nan)]]
