"""The effects of the field, and their ordinary sizes."""

import zlib
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from phasord.grid._input.errors import InputError, explain, nearest

FIELD_RATE = 30
"""Frames per second, as most PMUs in service report."""


def _size(default: float, most: float, description: str) -> Any:
    return Field(default, ge=0, le=most, description=description)


class FieldConditions(BaseModel):
    """How far a simulated grid is from ideal. A size of 0 switches its effect off."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    r_percent: float = _size(8.0, 50, "Error of every branch's R in the file, at one sigma")
    x_percent: float = _size(2.0, 50, "Likewise of X")
    b_percent: float = _size(4.0, 50, "Likewise of B")
    stale_taps: int = _size(3, 10**5, "Transformers whose tap is one or two steps of 0.625 % from the file's")
    switched_banks: int = _size(1, 10**5, "Capacitor banks in another state than the file's")
    switched_reactors: int = _size(1, 10**5, "Lines whose reactors are in another state than the file's")
    shunt_mvar: float = _size(30.0, 1000, "The size of such a bank, and the most of such a reactor")
    hidden_load_mw: float = _size(
        1.0, 100, "Half of the zero-injection buses draw from a tenth of this to all"
    )
    omitted_shifts: float = _size(0.5, 1, "The share of delta-wye places turned by a multiple of 30 degrees")
    voltage_transformers: float = _size(1.0, 10, "Their errors, where 1 fills the limits of their class")
    current_transformers: float = _size(1.0, 10, "Likewise, with limits that widen as the load falls")
    protection_cores: float = _size(0.5, 1, "The share of PMUs whose currents come from cores of class 5P")
    noise_floor: float = _size(2e-4, 0.01, "Of a protection core, as a fraction of its rating")
    open_line_a: float = _size(5.0, 1000, "An open branch reads from a fifth of this to all")
    filter_sample_hz: float = _size(120.0, 2000, "How often the P and M filters sample the grid")
    m_class: float = _size(0.5, 1, "The share of PMUs with the M filter")
    clock_us: float = _size(4.0, 1000, "Bound on each PMU's steady, unreported error of time")
    slow_noise: float = _size(0.5, 100, "Noise with a memory of 0.3 to 30 s, as a multiple of `sigma`")
    full_scale: float = _size(
        10.0, 100, "Phasors have 16 bits, which end at this many times a current's rating"
    )
    machine_percent: float = _size(
        20.0, 50, "Each machine constant in the file is off by half of this to all"
    )
    pmu_share: float = _size(0.2, 1, "PMUs stand at this share of the buses, the highest in voltage")

    @classmethod
    def only(cls, **sizes: float) -> Self:
        """Ideal conditions, but for these effects."""
        off = dict.fromkeys(cls.model_fields.keys() - {"shunt_mvar", "m_class"}, 0)
        return cls.model_validate(off | sizes)

    def but(self, **sizes: float) -> Self:
        return self.model_validate(self.model_dump() | sizes)

    def with_file_errors(self, factor: float) -> Self:
        """With the errors of R, X and B so many times as large."""
        return self.but(
            **{name: getattr(self, name) * factor for name in ("r_percent", "x_percent", "b_percent")}
        )


def read_effects(texts: Iterable[str], conditions: FieldConditions) -> FieldConditions:
    """`conditions`, changed by texts such as "x_percent=4"."""
    sizes = {}
    for text in texts:
        name, _, size = (part.strip() for part in text.partition("="))
        if name not in (known := FieldConditions.model_fields):
            hint = nearest(name, known) or f"; the effects are {', '.join(known)}"
            raise InputError(f"there is no effect {name!r}{hint}")
        sizes[name] = size or known[name].default
    try:
        return conditions.but(**sizes)  # type: ignore[arg-type]
    except ValidationError as error:
        raise InputError(*(f"effect {at['loc'][0]}: {explain(at)}" for at in error.errors())) from None


def random_for(effect: str, seed: int) -> np.random.Generator:
    """Each effect draws by itself, so that switching one off leaves the others as they were."""
    return np.random.default_rng([seed, zlib.crc32(effect.encode())])
