"""The site's own names for what messages know by number: in alarms, in Redis and in metrics."""

from collections.abc import Iterable
from functools import cached_property

from phasord.daemon._concentrator.layout import Layout
from phasord.daemon._messages import to_json
from phasord.daemon._metrics import MAX_SERIES, Labels, Metric, Series
from phasord.daemon._site import Grid
from phasord.grid import Network
from phasord.grid._names import branch_name, bus_name, generator_name, subject_name, with_names

SITE_VERSION = 1

BUS_INFO = Metric("phasord_bus_info", "gauge", "1 for each bus that has a name.", ("bus", "name"))
BRANCH_INFO = Metric("phasord_branch_info", "gauge", "1 for each branch that has a name.", ("branch", "name"))
GENERATOR_INFO = Metric(
    "phasord_generator_info", "gauge", "1 for each generator that has a name.", ("generator", "name")
)


class SiteNames:
    """A channel is named by its bus where the map has it, and otherwise by its PMU's station."""

    def __init__(self, grid: Grid | None) -> None:
        self._grid = grid
        self.layout = Layout([])
        """That of the latest set."""

    def warm_up(self) -> None:
        """Make the tables that the first alarm and the first scrape would."""
        _ = self._buses, self._series

    def said(self, subject: str, sentence: str) -> tuple[str | None, str]:
        """The subject's name, and the sentence with names in it."""
        network = self._grid and self._grid.network
        sentence = with_names(network, sentence) if network else sentence
        kind, _, label = subject.partition(":")
        if kind not in ("channel", "pmu"):
            return subject_name(network, subject) if network else None, sentence
        idcode, _, channel = label.partition("/")
        if not (place := self._place(idcode, channel)):
            return None, sentence
        if place not in sentence:
            mention = label if channel and label in sentence else f"PMU {idcode}"
            sentence = _named_after(mention, place, sentence)
        return f"{channel or 'PMU'} at {place}", sentence

    def document(self) -> bytes | None:
        """What the key `site` holds. Slow on a large grid: call it in a thread."""
        if not self._grid:
            return None
        network, arrays = self._grid.network, dict[str, object]()
        for kind, (identifiers, names) in _listed_names(network, None).items():
            arrays |= {kind: identifiers, f"{kind}_name": names}
        return to_json({"version": SITE_VERSION, **arrays, "base_kv": network.buses.base_kv.tolist()})

    def collect(self) -> Iterable[Series]:
        return self._series

    @cached_property
    def _series(self) -> list[Series]:
        series = []
        lists = _listed_names(self._grid.network, MAX_SERIES) if self._grid else {}
        for metric, (identifiers, names) in zip(
            (BUS_INFO, BRANCH_INFO, GENERATOR_INFO), lists.values(), strict=False
        ):
            named = {identifier: name for identifier, name in zip(identifiers, names, strict=True) if name}
            series.append(
                metric.many(Labels(**{metric.labels[0]: named}, name=named.values()), [1] * len(named))
            )
        return series

    def _place(self, idcode: str, channel: str) -> str | None:
        station = self.layout.stations.get(idcode)
        pmus = idcode, (station or "").casefold()
        # The PMU's frequency, and any channel that is not mapped, is at the bus of its first row.
        keys = [(pmu, name) for name in (channel.casefold(), None) for pmu in pmus]
        bus = next((self._buses[key] for key in keys if key in self._buses), None)
        if self._grid and bus is not None:
            return bus_name(self._grid.network, self._grid.network.find_bus(bus)) or station or None
        return station or None

    @cached_property
    def _buses(self) -> dict[tuple[str, str | None], int]:
        rows = reversed(self._grid.channels.channels) if self._grid else ()
        return {
            (row.pmu.casefold(), name): row.bus for row in rows for name in (row.channel.casefold(), None)
        }


def _named_after(mention: str, name: str, sentence: str) -> str:
    before, found, after = sentence.partition(mention)
    return f"{before}{found} ({name}){after}" if found and not after[:1].isalnum() else sentence


def _listed_names(network: Network, most: int | None) -> dict[str, tuple[list[object], list[str | None]]]:
    """The identifiers of each kind of subject, and their names."""
    kinds = (
        ("bus", network.buses.number.tolist(), bus_name),
        ("branch", network.branch_names, branch_name),
        ("generator", network.generator_names, generator_name),
    )
    return {
        kind: (list(identifiers[:most]), [name(network, k) for k in range(len(identifiers[:most]))])
        for kind, identifiers, name in kinds
    }
