"""A scenario: a named story that `phasord demo` and `phasord simulate` can play."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from phasord import config
from phasord.grid import Channel, Network, meter_buses
from phasord.simulator._field_conditions import FIELD_RATE, FieldConditions
from phasord.simulator._field_site import FieldSite
from phasord.simulator._simulation import Setup

CONFIG_FOLDER = Path(config.__file__).parent
DEMO_NETWORK = CONFIG_FOLDER / "two-area.m"


@dataclass(frozen=True)
class Stage:
    """What the user chose: the grid on which a scenario plays, and its PMUs."""

    network_path: Path
    network: Network
    seed: int = 0
    nominal_hz: float = 60.0
    buses: tuple[int, ...] | None = None
    """Those with a PMU; None for all."""
    accuracy_class: float = 0.5
    sigma: float = 0.001
    machines_path: Path | None = None
    conditions: FieldConditions | None = None
    """By default, the scenario's own."""
    site: FieldSite | None = None
    """In the field, a story gets the site whose true network `network` is."""

    def meter(self, **options: Any) -> list[Channel]:
        """The user's PMUs. `options` are those of `meter_buses`."""
        return meter_buses(
            self.network,
            self.buses,
            **{"accuracy_class": self.accuracy_class, "sigma": self.sigma, **options},
        )


@dataclass(frozen=True)
class Scenario:
    """`story` must work on any network, so it picks its branches and buses by rule, not by name."""

    description: str
    story: Callable[[Stage], Setup]
    demo_network: Path = DEMO_NETWORK
    conditions: FieldConditions | None = None

    def build(self, stage: Stage) -> Setup:
        """In the field, the story plays on the true grid, and the daemon still gets the file."""
        if not (conditions := stage.conditions or self.conditions):
            return self.story(stage)
        site = FieldSite(stage.network, conditions, stage.seed)
        setup = self.story(
            replace(stage, network=site.network, buses=stage.buses or site.pmu_buses(), site=site)
        )
        return replace(setup, channels=site.equip(setup.channels), site=site)


def usual_rate(setup: Setup) -> int:
    return FIELD_RATE if setup.site else 60
