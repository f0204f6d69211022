"""Machine data that are 10 to 20 % wrong, and a run as one machine's instruments record it."""

from dataclasses import replace

import numpy as np

from phasord.grid.generators._disturbance import TerminalRecord
from phasord.grid.generators._validation import validate

WRONG = "h", "xd", "xq", "xd1", "xq1", "td10", "tq10"


def wrong_data(machines, random):
    """x'' is up to 5 % off, and x'd is kept above it."""
    count = len(machines)
    values = {
        name: getattr(machines, name) * (1 + random.choice([-1, 1], count) * random.uniform(0.1, 0.2, count))
        for name in WRONG
    }
    sub_transient = 1 + random.uniform(-0.05, 0.05, count)
    values |= {"xd2": machines.xd2 * sub_transient, "xq2": machines.xq2 * sub_transient}
    values["xd1"] = np.maximum(values["xd1"], 1.01 * values["xd2"])
    values["xq1"] = np.where(np.isfinite(machines.tq10), values["xq1"], values["xq"])
    return replace(machines, **values)


def recorded(run, index, random, field=True, power=True):
    """A run of 60 frames a second, through the P filter at 30, with steady errors of up to 0.3 %."""
    rating_pu = run.machines.base_mva[index] / run.network.base_mva

    def filtered(values):
        return np.convolve(values[:, index], [1 / 6, 2 / 3, 1 / 6], "valid")[::2]

    def phasor(values):
        noise = 1e-3 * random.standard_normal(2 * len(values)).view(complex)
        return values * (1 + noise + random.uniform(-0.003, 0.003, 2).view(complex))

    def analog(values, sigma, is_mapped):
        return values + (sigma * random.standard_normal(len(values)) if is_mapped else np.nan)

    return TerminalRecord(
        run.time_s[1:-1:2],
        phasor(filtered(run.voltage)),
        phasor(filtered(run.current)),
        analog(filtered(run.field_voltage), 0.005, field),
        analog(filtered(run.mechanical_power), 0.001 * rating_pu, power),
    )


def validated(run, index, machines, record):
    machine = machines.take(np.array([index]))
    return validate(machine, run.network, run.nominal_hz, record, np.array([0.002, 0.002, 0.003]))
