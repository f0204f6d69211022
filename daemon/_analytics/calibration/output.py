"""A calibration as a message, as signals, and in words."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from phasord.daemon._signals import with_bounds
from phasord.grid import Channel, ChannelMap
from phasord.grid._calibration.calibrate import MOST_MISFIT, Calibration
from phasord.grid._calibration.record import PhasorRows
from phasord.grid._calibration.visits import REASONS, Visit
from phasord.grid._core.uncertainty import SIGMAS_AT_95, Interval
from phasord.grid._wording import listed
from phasord.kernels._jit import Floats

MESSAGE_FIELDS = {
    "status": "`ok`; `prior` while the data cannot tell, when all values are those of the map and the network "
    "file; or `misfit` when they do not fit the model, when nothing uses the result",
    "reason": "Why the status is not `ok`",
    "channels": "One for each mapped phasor: `pmu` (IDCODE), `channel`, `source`; the intervals `gain` and "
    "`shift_deg` that would make its reading true, the map's own included; `own_sigma_percent` and "
    "`own_sigma_deg`, which leave out what all share; and `status` (`fitted`, `prior`, or `left_out` for a "
    "channel that seems wrongly wired)",
    "branches": "One for each with both voltages and a current mapped: `branch`; the intervals `r_pu` (the mean "
    "over the record), `x_pu`, `b_pu` and, for a transformer, `ratio`; and `status` (`fitted` or `prior`)",
    "common": "`sigma_percent` and `sigma_deg` of the error that all gains share, which no data can reveal",
    "visits": "The instruments that need a visit: `pmu`, `channel`, `reason` (`out_of_class`, `drifting` or "
    "`changed`), `error_percent` and `error_deg` (of the reading, or of its change), `since`, `all_phases`, "
    "`alternatives` (channels that may be to blame instead) and `message`",
    "misfit": f"The mean squared residual, in sigmas: about 1 or less is sound, and over {MOST_MISFIT:g} is not",
    "window_s": "How much time the record spans",
    "applied": "True if the live estimate uses this result",
}
CHANNEL_QUANTITIES = (*with_bounds("gain", "shift_deg"), "visit", "visit_error_percent", "visit_error_deg")
"""`visit` is 0 for none, or 1 more than the reason's place in `REASONS`."""
BRANCH_QUANTITIES = with_bounds("calibrated_r_pu", "calibrated_x_pu", "calibrated_b_pu")
"""A plain `x_pu` is the signal of the transformers' own fit."""


class ChannelRows(NamedTuple):
    """The channel map, as a job needs it to word a result: by columns, which go quickly to a worker."""

    rows: PhasorRows
    names: Sequence[str]
    """Per row of the map, like those below."""
    sources: Sequence[str | None]
    gains: Floats
    shifts_deg: Floats
    idcodes: Sequence[int | str] = ()

    @classmethod
    def of(cls, channels: ChannelMap) -> "ChannelRows":
        rows = channels.channels
        texts = [row.channel for row in rows], [row.source for row in rows]
        numbers = np.array([row.gain for row in rows]), np.array([row.shift_deg for row in rows])
        return cls(PhasorRows.of(channels.points), *texts, *numbers)

    def label(self, row: int) -> str:
        return f"{self.idcodes[row]}/{self.names[row]}"


def channel_columns(result: Calibration, mapped: ChannelRows) -> Floats:
    """In the order of `CHANNEL_QUANTITIES`."""
    gains, rows = result.channel_gains, mapped.rows.row.tolist()
    gain, shift_deg = mapped.gains[rows] * np.exp(gains.log_gain.real), mapped.shifts_deg[rows]
    visits, places = np.zeros((3, len(rows))), {row: place for place, row in enumerate(rows)}
    for visit in result.visits:
        visits[:, places[visit.row]] = 1 + REASONS.index(visit.reason), *_error(visit)
    return np.vstack(
        [
            _bounded(gain, np.abs(gain) * gains.sigma[:, 0]),
            _bounded(shift_deg + np.degrees(gains.log_gain.imag), np.degrees(gains.sigma[:, 1])),
            visits,
        ]
    )


def branch_columns(result: Calibration) -> Floats:
    """In the order of `BRANCH_QUANTITIES`, and then the ratio's."""
    return np.vstack(list(map(_bounded, result.branches.value, result.branches.sigma)))


def channel_entries(result: Calibration, mapped: ChannelRows, columns: Floats) -> list[dict[str, Any]]:
    gains = result.channel_gains
    status = np.select(
        [result.is_left_out[mapped.rows.point], gains.is_fitted], ["left_out", "fitted"], "prior"
    )
    own = gains.own_sigma * [100, np.degrees(1)]
    return [
        {
            "pmu": mapped.idcodes[row],
            "channel": mapped.names[row],
            "source": mapped.sources[row],
            "gain": Interval(*values[:3])._asdict(),
            "shift_deg": Interval(*values[3:6])._asdict(),
            "own_sigma_percent": sigmas[0],
            "own_sigma_deg": sigmas[1],
            "status": state,
        }
        for row, values, sigmas, state in zip(
            mapped.rows.row.tolist(), columns.T.tolist(), own.round(5).tolist(), status.tolist(), strict=True
        )
    ]


def branch_entries(
    result: Calibration, names: Sequence[str], is_transformer: Sequence[bool]
) -> list[dict[str, Any]]:
    entries, branches = [], result.branches
    rows = branch_columns(result).T.reshape(-1, 4, 3).tolist()
    for position, is_fitted, values in zip(branches.position.tolist(), branches.is_fitted, rows, strict=True):
        r_pu, x_pu, b_pu, ratio = (Interval(*bounds)._asdict() for bounds in values)
        entries.append(
            {
                "branch": names[position],
                "r_pu": r_pu,
                "x_pu": x_pu,
                "b_pu": b_pu,
                "ratio": ratio if is_transformer[position] else None,
                "status": "fitted" if is_fitted else "prior",
            }
        )
    return entries


def visit_entry(visit: Visit, channel: Channel, mapped: ChannelRows, since: str | None) -> dict[str, Any]:
    percent, degrees = _error(visit)
    rivals = list(map(mapped.label, visit.rivals))
    instrument = f"{'voltage' if channel.kind == 'voltage' else 'current'} transformer behind {mapped.label(visit.row)}"
    phases = (
        " (all three phases)" if visit.is_all_phases else f" (phase {channel.phase})" * bool(channel.phase)
    )
    size, when = f"{percent:+.2f} % and {degrees:+.2f} deg", f"{(since or '')[:16].replace('T', ' ')} UTC"
    finding = {
        "out_of_class": f"errs by {size}, which is outside its class of {channel.accuracy_class}; have it tested",
        "drifting": f"has drifted by {size} since about {when}; have it tested",
        "changed": f"changed by {size} at about {when}, and is calibrated afresh; unless it was replaced or "
        "adjusted then, have it tested",
    }[visit.reason]
    doubt = f". A change of {listed(rivals)} would explain the data as well" if rivals else ""
    return {
        "pmu": mapped.idcodes[visit.row],
        "channel": channel.channel,
        "reason": visit.reason,
        "error_percent": percent,
        "error_deg": degrees,
        "since": since,
        "all_phases": visit.is_all_phases,
        "alternatives": rivals,
        "message": f"The {instrument}{phases} at bus {channel.bus} {finding}{doubt}",
    }


def _error(visit: Visit) -> tuple[float, float]:
    return round(100 * float(np.expm1(visit.error.real)), 3), round(float(np.degrees(visit.error.imag)), 3)


def _bounded(value: Floats, sigma: Floats) -> Floats:
    return np.array([value, value - SIGMAS_AT_95 * sigma, value + SIGMAS_AT_95 * sigma])
