"""The meaning of a PSS/E file's buses, loads, shunts, generators and lines."""

import cmath
import math
from collections.abc import Callable

from phasord.grid._input.errors import Problems
from phasord.grid._network_formats import psse_devices
from phasord.grid._network_formats.case import (
    BranchRecord,
    BusRecord,
    Case,
    GeneratorRecord,
    LoadRecord,
    ShuntRecord,
)
from phasord.grid._network_formats.psse_buses import BusIndex
from phasord.grid._network_formats.psse_records import PsseFile, Record
from phasord.grid._network_formats.psse_transformers import Transformers


def psse_case(file: PsseFile) -> Case:
    """Raises `InputError` with the fault of each record that has one."""
    header, sections = file.header, file.sections
    case = Case(header.number("sbase", 100.0), header.number("basfrq") or 60.0, notices=file.notices)
    problems, buses = Problems(header.path), BusIndex()

    def each(section: str, read: Callable[[Record], None]) -> None:
        for record in sections[section]:
            with problems.gathering():
                read(record)

    reader = _Reader(case, buses, lines_rated_by_current=header.number("nxfrat") > 0)
    each("bus", reader.bus)
    if not case.buses and not problems:
        problems.add("the network has no bus")
    if case.base_mva <= 0:
        problems.add(f"the base power must be above zero, not {case.base_mva}")
    problems.raise_any()
    transformers = Transformers(case, buses, rated_by_current=header.number("xfrrat") > 0)
    each("load", reader.load)
    each("fixshunt", reader.fixed_shunt)
    each("swshunt", reader.switched_shunt)
    each("generator", reader.generator)
    each("acline", reader.line)
    each("impcor", transformers.correction_point)
    each("transformer", transformers.two_winding)
    each("sysswd", reader.line)
    each("transformer", transformers.three_winding)
    psse_devices.add_devices(case, buses, sections, problems)
    problems.raise_any()
    case.notice("these transformers name a correction table that the file lacks", transformers.lacking_table)
    case.notice(
        "these generators stand at a load bus (type 1), and inject their stated power, though PSS/E may "
        "ignore them; make the bus type 2, or switch them off",
        reader.at_load_buses,
    )
    case.notice("these generators regulate a bus that the file lacks, and hold their own", reader.lacking_bus)
    return case


class _Reader:
    def __init__(self, case: Case, buses: BusIndex, lines_rated_by_current: bool) -> None:
        self._case, self._buses, self._rated_by_current = case, buses, lines_rated_by_current
        self.at_load_buses: list[str] = []
        self.lacking_bus: list[str] = []

    def bus(self, record: Record) -> None:
        bus = BusRecord(
            record.integer("ibus", None),
            record.text("name"),
            record.number("baskv"),
            ("PQ", "PV", "REF", "ISOLATED")[record.integer("ide", 1, range(1, 5)) - 1],
            cmath.rect(record.number("vm", 1.0), math.radians(record.number("va"))),
            record.number("nvlo", 0.9),
            record.number("nvhi", 1.1),
        )
        self._buses.add(bus, record)
        self._case.buses.append(bus)
        if shunt_mva := record.pair("gl", "bl"):
            self._case.shunts.append(ShuntRecord(bus.number, shunt_mva))

    def load(self, record: Record) -> None:
        if record.is_on():
            generation_mva = record.pair("dgenp", "dgenq") if record.integer("dgenm") else 0j
            self._case.loads.append(
                LoadRecord(
                    self._buses.at(record, "ibus").number,
                    record.pair("pl", "ql") - generation_mva,
                    record.pair("ip", "iq"),
                    record.pair("yp", "yq").conjugate(),  # YQ alone is negative for an inductive load
                )
            )

    def fixed_shunt(self, record: Record) -> None:
        if record.is_on():
            self._case.shunts.append(
                ShuntRecord(self._buses.at(record, "ibus").number, record.pair("gl", "bl"))
            )

    def switched_shunt(self, record: Record) -> None:
        if self._buses.matter(record, "ibus"):
            admittance_mva = 1j * record.number("binit") * record.is_on()
            bus = self._buses.at(record, "ibus").number
            self._case.shunts.append(ShuntRecord(bus, admittance_mva, record.integer("modsw", 1) != 0))

    def generator(self, record: Record) -> None:
        if not self._buses.matter(record, "ibus"):
            return
        bus = self._buses.at(record, "ibus")
        generator = GeneratorRecord(
            bus.number,
            record.text("machid") or None,
            record.pair("pg", "qg"),
            record.number("qb", -9999.0),
            record.number("qt", 9999.0),
            record.number("pt", 9999.0),
            record.number("vs", 1.0),
            record.number("mbase", self._case.base_mva),
            record.is_on(),
            source_impedance_pu=complex(record.number("zr"), _source_reactance_pu(record)),
            step_up_impedance_pu=record.pair("rt", "xt"),
            step_up_ratio=record.number("gtap") or 1.0,
        )
        _limit_by_power_factor(generator, record)
        name, regulated = f"{bus.number}-{generator.unit or 1}", record.integer("ireg")
        if regulated in self._buses:
            generator.regulated_bus = regulated
        elif regulated and generator.in_service:
            self.lacking_bus.append(name)
        if generator.in_service and bus.kind == "PQ":
            self.at_load_buses.append(name)
        self._case.generators.append(generator)

    def line(self, record: Record) -> None:
        """Or a switching device, which has only a reactance."""
        if self._buses.matter(record, "ibus", "jbus"):
            start, end = self._buses.ends(record, "ibus", "jbus")
            self._case.branches.append(
                BranchRecord(
                    start.number,
                    end.number,
                    record.text("ckt") or None,
                    complex(
                        record.number("rpu"), record.number("xpu", None if "rpu" in record.fields else 1e-4)
                    ),
                    record.is_on(),
                    record.number("bpu"),
                    record.pair("gi", "bi"),
                    record.pair("gj", "bj"),
                    rating_mva=record.number("rate1"),
                    rating_is_current=self._rated_by_current,
                )
            )


def _source_reactance_pu(record: Record) -> float:
    """PSS/E fills in 1 where nobody gave a value."""
    reactance_pu = record.number("zx", 1.0)
    return math.nan if reactance_pu == 1 else reactance_pu


def _limit_by_power_factor(generator: GeneratorRecord, record: Record) -> None:
    """A wind or solar plant's WMOD of 2 takes its limits from the power factor, and 3 fixes its output so."""
    mode, factor = record.integer("wmod"), record.number("wpf", 1.0)
    if mode in (2, 3) and 0 < abs(factor) <= 1:
        mvar = generator.power_mva.real * math.sqrt(1 - factor**2) / factor
        generator.minimum_mvar, generator.maximum_mvar = (
            (-abs(mvar), abs(mvar)) if mode == 2 else (mvar, mvar)
        )
