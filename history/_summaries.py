"""The least, the mean and the greatest of a signal in buckets of time, which is what overviews hold.

A summary of summaries is exact, since each keeps its count. So an hour is made from its minutes, and a bucket
that two files share is put together when they are read or merged.

These mean nothing for an angle that turns and wraps round. A bucket keeps its last such angle instead.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phasord.history._rows import Contents, Rows, Values
from phasord.kernels._buckets import summarise
from phasord.kernels._jit import Ints

_TURNING = ("angle_deg", "va_deg", "delta_deg")
_PARTS = ("min", "mean", "max", "count")


class Summary(NamedTuple):
    """Of one signal, or of one column of `Rows`. An empty bucket has NaN and a count of 0."""

    minimum: Values
    mean: Values
    maximum: Values
    samples: Values

    @classmethod
    def of_values(cls, values: Values) -> "Summary":
        return cls(values, values, values, (values == values).astype(np.int32))

    def gathered(self, starts: Ints, is_turning: bool) -> "Summary":
        """A bucket for each run from one of `starts` to the next."""
        samples = np.add.reduceat(self.samples, starts, dtype=np.int32)
        if is_turning:
            return Summary.of_values(_last_known(self.mean, starts))._replace(samples=samples)
        totals = np.add.reduceat(np.where(self.samples, self.mean * self.samples, 0.0), starts)
        mean = _divided(totals, samples).astype(self.mean.dtype)
        return Summary(
            np.fmin.reduceat(self.minimum, starts), mean, np.fmax.reduceat(self.maximum, starts), samples
        )


def is_turning(signal: str) -> bool:
    """Of a signal, or a quantity."""
    return signal.rpartition("/")[2] in _TURNING


def overview_columns(quantities: Sequence[str]) -> list[str]:
    return [
        f"{quantity}_{part}"
        for quantity in quantities
        for part in (("last",) if is_turning(quantity) else _PARTS)
    ]


def overview_types(contents: Contents) -> dict[str, str]:
    return {
        name: "<i4" if name.endswith("_count") else "<f4" for name in overview_columns(contents.quantities)
    }


def stored_summary(rows: Rows, quantity: str) -> Summary:
    """From the rows of an overview."""
    if is_turning(quantity):
        return Summary.of_values(rows.columns[f"{quantity}_last"])
    return Summary(*(rows.columns[f"{quantity}_{part}"] for part in _PARTS))


def first_overview(rows: Rows, sets: int, bucket_us: int) -> Rows:
    """From rows in which every subject has the same `sets` times. All that is stored comes through here."""
    own = run_starts(rows.time_us[:sets] // bucket_us)
    starts = (np.arange(0, len(rows.subject), sets)[:, None] + own).ravel()
    edges, summaries = np.append(starts, len(rows.subject)), {}
    for quantity, values in rows.columns.items():
        if is_turning(quantity):
            summaries[quantity] = Summary.of_values(_last_known(values, starts))
        else:
            parts, samples = np.empty((3, len(starts)), np.float32), np.empty(len(starts), np.int32)
            summarise(values, edges, parts, samples)
            summaries[quantity] = Summary(parts[0], parts[1], parts[2], samples)
    return _as_rows(rows, starts, bucket_us, summaries)


def coarser_overview(rows: Rows, quantities: Sequence[str], bucket_us: int) -> Rows:
    """With an overview's own `bucket_us`, it joins the rows that share a bucket."""
    starts = run_starts(rows.subject, rows.time_us // bucket_us)
    summaries = {name: stored_summary(rows, name).gathered(starts, is_turning(name)) for name in quantities}
    return _as_rows(rows, starts, bucket_us, summaries)


def run_starts(*keys: Values) -> Ints:
    """Where any of the keys changes."""
    is_start = np.ones(len(keys[0]), np.bool_)
    is_start[1:] = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    return np.flatnonzero(is_start)


def _as_rows(rows: Rows, starts: Ints, bucket_us: int, summaries: dict[str, Summary]) -> Rows:
    arrays = [
        array for name, each in summaries.items() for array in ([each.mean] if is_turning(name) else each)
    ]
    columns = dict(zip(overview_columns(list(summaries)), arrays, strict=True))
    return Rows(rows.subject[starts], rows.time_us[starts] // bucket_us * bucket_us, columns)


def _divided(totals: Values, samples: Values) -> Values:
    return np.asarray(np.divide(totals, samples, out=np.full(len(totals), np.nan), where=samples > 0))


def _last_known(values: Values, starts: Ints) -> Values:
    lasts = np.append(starts[1:], len(values))[: len(starts)] - 1
    if np.isnan(values[lasts]).any():
        places = np.where(np.isnan(values), 0, np.arange(len(values)))
        lasts = np.maximum(np.maximum.reduceat(places, starts), starts)
    return np.asarray(values[lasts])
