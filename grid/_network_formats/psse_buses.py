"""The buses that a PSS/E file's other records refer to."""

from phasord.grid._network_formats.case import BusRecord
from phasord.grid._network_formats.psse_records import Record


class BusIndex:
    def __init__(self) -> None:
        self._buses: dict[int, BusRecord] = {}

    def __contains__(self, number: int) -> bool:
        return number in self._buses

    def add(self, bus: BusRecord, record: Record) -> None:
        if self._buses.setdefault(bus.number, bus) is not bus:
            raise record.error(f"repeats bus {bus.number}")

    def at(self, record: Record, field: str) -> BusRecord:
        number = abs(record.integer(field, None))  # a minus sign marks the metered end
        if number not in self._buses:
            raise record.error(f"names bus {number}, which is not among the buses", field)
        return self._buses[number]

    def ends(self, record: Record, *fields: str) -> list[BusRecord]:
        ends = [self.at(record, field) for field in fields]
        if len(ends) == 2 and ends[0] is ends[1]:
            raise record.error(f"joins bus {ends[0].number} to itself; remove it")
        return ends

    def matter(self, record: Record, *fields: str) -> bool:
        """False for a leftover: equipment that is out of service, at a bus that has since been removed."""
        return record.is_on() or all(abs(record.integer(field)) in self._buses for field in fields)
