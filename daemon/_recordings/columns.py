"""What a column of a recording holds, be it a table's or a COMTRADE channel."""

import math
import re
from dataclasses import dataclass
from functools import cached_property

UNITS: dict[str, dict[str, float]] = {
    "voltage": {
        **dict.fromkeys(("v", "vrms", "volt", "volts", "voltios"), 1),
        **dict.fromkeys(("kv", "kvrms"), 1e3),
    },
    "current": {
        **dict.fromkeys(("a", "arms", "amp", "amps", "ampere", "amperes", "amperios"), 1),
        **dict.fromkeys(("ka", "karms"), 1e3),
    },
    "angle": {
        **dict.fromkeys(("deg", "degs", "degree", "degrees", "°", "º", "graus", "grados"), math.pi / 180),
        **dict.fromkeys(("rad", "rads", "radian", "radians", "radianes", "radianos"), 1),
    },
    "frequency": {"hz": 1, "mhz": 1e-3},
    "rocof": {"hz/s": 1, "hz/sec": 1, "hzps": 1, "mhz/s": 1e-3},
}
FACTOR = re.compile(r"x\d+(\.\d+)?")
PHASOR_ROLES = ("voltage", "current")
MEASURED_ROLES = (*UNITS, "analog", "nominal_hz", "rate_hz")
WORD_ROLES = ("stat", "time_quality", "digital", "bit")


@dataclass(frozen=True)
class Column:
    """A phasor takes two: a `voltage` or `current`, and the `angle` of the same name.

    The role is `magnitude` until it is known which of the two kinds the phasor is.
    """

    position: int
    title: str
    role: str
    name: str = ""
    unit: str = ""
    """For a digital word, the names of its bits between bars."""
    form: str = "polar"
    """Or `rectangular`: the pair holds the real and the imaginary part. Or `complex`: one cell holds both."""
    station: str = ""
    """Where the file says of each column whose it is."""

    @property
    def scale(self) -> float:
        """To volts, amperes, radians or hertz."""
        if self.role in UNITS and FACTOR.fullmatch(self.unit):
            return float(self.unit[1:])
        return UNITS.get(self.role, {}).get(self.unit.casefold(), 1.0)

    @property
    def is_imaginary(self) -> bool:
        return self.role == "angle" and self.form != "polar"


@dataclass(frozen=True)
class Columns:
    """The columns of one recording that are used."""

    used: list[Column]

    def having(self, *roles: str) -> list[Column]:
        return [column for column in self.used if column.role in roles]

    def first(self, role: str) -> Column | None:
        return next((column for column in self.used if column.role == role), None)

    def angle_of(self, magnitude: Column) -> Column | None:
        """Of the angles that have its name, the nearest."""
        angles = self._angles.get(_identity(magnitude), [])
        return min(angles, key=lambda angle: abs(angle.position - magnitude.position - 0.1), default=None)

    def pairs(self, *roles: str) -> list[tuple[Column, Column]]:
        magnitudes = self.having(*(roles or PHASOR_ROLES))
        return [(magnitude, angle) for magnitude in magnitudes if (angle := self.angle_of(magnitude))]

    @cached_property
    def _angles(self) -> dict[tuple[str, ...], list[Column]]:
        by_name: dict[tuple[str, ...], list[Column]] = {}
        for column in self.having("angle"):
            by_name.setdefault(_identity(column), []).append(column)
        return by_name


def _identity(column: Column) -> tuple[str, ...]:
    return column.station, column.name.casefold(), column.form


def role_of_unit(unit: str) -> str | None:
    return next((role for role, units in UNITS.items() if unit.casefold() in units), None)
