"""The model that a test report gives at each tap position, as plain fields."""

from itertools import product
from typing import Any

from phasord.grid.transformers._report import FactoryReport


def model_fields(
    report: FactoryReport, base_mva: float, tap: float | None, ltc: float | None
) -> dict[str, Any]:
    def parts(impedances_pu: dict[str, complex]) -> dict[str, float]:
        resistances = {f"r{name}_pu": z.real for name, z in impedances_pu.items() if report.has_losses}
        return {f"x{name}_pu": z.imag for name, z in impedances_pu.items()} | resistances

    warnings = report.contradictions()
    wanted: list[list[float | None]] = []
    for name, position, tested in (
        ("tap", tap, report.positions("tap")),
        ("LTC", ltc, report.positions("ltc")),
    ):
        wanted.append([position] if position is not None or not tested else [*tested])
        if position is not None and not (tested and tested[0] <= position <= tested[-1]):
            warnings.append(
                f"{name} {position:g} lies outside the tested positions; the nearest test is used"
            )
    rows = []
    for at_tap, at_ltc in product(*wanted):
        impedances = {"ps": report.pair_pu("ps", at_tap, at_ltc, base_mva)}
        if report.has_tertiary:
            impedances |= zip("pst", report.star_pu(at_tap, at_ltc, base_mva), strict=True)
        rows.append({"tap": at_tap, "ltc": at_ltc, **parts(impedances)})
    arms = parts(report.arms_pu(base_mva)) if report.has_tertiary else None
    return {"base_mva": base_mva, "positions": rows, "arms": arms, "warnings": warnings}
