"""The unit of a signal, which its quantity's name ends in."""

from phasord.history._patterns import Catalogue, split_signal

_UNITS = {
    "hz_s": "Hz/s",
    "hz": "Hz",
    "pu": "pu",
    "deg": "deg",
    "mw": "MW",
    "mvar": "Mvar",
    "mva": "MVA",
    "percent": "%",
    "ohm": "ohm",
    "us": "uS",
    "a": "A",
    "c": "degC",
    "ms": "ms",
    "s": "s",
}


def unit_of(signal: str, catalogue: Catalogue) -> str:
    """Empty for a plain number."""
    subject, quantity = split_signal(signal)
    if quantity == "magnitude":
        return str(catalogue.attribute(subject, "unit") or "")
    stem = quantity.removesuffix("_low").removesuffix("_high")
    return next((unit for ending, unit in _UNITS.items() if stem.endswith(f"_{ending}")), "")
