"""Results as arrays, for readers that need not know which analytic made them.

A *signal* is a subject and a quantity, written `bus:8/vm_pu`. An analytic declares a `SignalTable` of
subjects by quantities, and publishes one array for each quantity. Its JSON message, the status page and
other analytics read those arrays, as does anything in `SignalBoard.readers`.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from phasord.kernels._jit import Floats, Ints

Columns: TypeAlias = Iterable[ArrayLike]
"""An array for each quantity of a table, in its order. What is unknown is NaN."""


@dataclass(frozen=True, eq=False)
class SignalTable:
    """It never changes. When the subjects do, a new table is published under the same name."""

    topic: str
    """Of the analytic that publishes it."""
    name: str
    subjects: Sequence[str]
    quantities: Sequence[str]
    """Each ends in its unit. No two tables have the same quantity of the same subject."""
    is_per_set: bool = False
    """False for results that come seldom, and hold until the next."""
    stored: int | None = None
    """The history keeps only this many of the first quantities, as it can derive the others. None for all."""
    attributes: Mapping[str, Sequence[object]] = field(default_factory=dict)
    """Lists of plain values parallel to `subjects`, such as `unit`, which the history keeps with them."""


def with_bounds(*quantities: str) -> tuple[str, ...]:
    """The three quantities of each 95 % interval."""
    return tuple(f"{quantity}{bound}" for quantity in quantities for bound in ("", "_low", "_high"))


class SignalValues:
    """A table's values at one time. They hold until the table is next published, so copy what you keep."""

    def __init__(
        self,
        table: SignalTable,
        time_ns: int,
        columns: Columns | Callable[[], Columns],
        rows: Ints | None = None,
    ) -> None:
        self.table, self.time_ns = table, time_ns
        self.rows = rows
        """The positions of the subjects that the arrays are of; None for all."""
        self._columns = columns

    @cached_property
    def arrays(self) -> Mapping[str, Floats]:
        """By quantity. They are worked out when first asked for, so a table that nobody reads costs nothing."""
        columns = self._columns() if callable(self._columns) else self._columns
        return dict(zip(self.table.quantities, map(np.asarray, columns), strict=True))

    def stored(self) -> Sequence[ArrayLike]:
        """Those that the history keeps. If the columns come from a generator, the others cost nothing."""
        if self.table.stored is None or not callable(self._columns):
            return list(self.arrays.values())[: self.table.stored]
        return list(islice(self._columns(), self.table.stored))


class SignalBoard:
    def __init__(self) -> None:
        self.readers: list[Callable[[SignalValues], None]] = []
        """Each is given all that is published, on the frame path. It must neither wait nor raise."""
        self.latest: dict[str, SignalValues] = {}
        """By table name, and always of all subjects."""

    def publish(
        self,
        table: SignalTable,
        time_ns: int,
        columns: Columns | Callable[[], Columns],
        rows: Ints | None = None,
    ) -> SignalValues:
        """Give a function in place of columns that take time to work out."""
        values = SignalValues(table, time_ns, columns, rows)
        self.latest[table.name] = values if rows is None else self._merged(values)
        for reader in self.readers:
            reader(values)
        return values

    def forget(self, topic: str) -> None:
        self.latest = {name: values for name, values in self.latest.items() if values.table.topic != topic}

    def _merged(self, part: SignalValues) -> SignalValues:
        table, earlier = part.table, self.latest.get(part.table.name)
        if earlier and earlier.table is table:
            columns = list(earlier.arrays.values())
        else:
            columns = list(np.full((len(table.quantities), len(table.subjects)), np.nan))
        for column, values in zip(columns, part.arrays.values(), strict=True):
            column[part.rows] = values
        return SignalValues(table, part.time_ns, columns)
