"""Lists and counts as a person reads them in a sentence."""

from collections.abc import Sequence


def listed(items: Sequence[object], most: int = 8, separator: str = ", ", total: int | None = None) -> str:
    """The first few, then "and N more". `total` is for a list that has been cut already."""
    shown = items[:most]
    more = (len(items) if total is None else total) - len(shown)
    text = separator.join(map(str, shown))
    # After items that hold commas of their own, the remainder needs the separator too.
    return f"{text}{' ' if separator == ', ' else separator}and {more:,} more" if more > 0 else text


def counted(count: int, noun: str, plural: str = "s") -> str:
    return f"{count:,} {noun}{'' if count == 1 else plural}"


def unlike(value: float, limit: float, decimals: int = 3) -> str:
    """A value that is beyond a limit, with enough decimals that it does not read as the limit itself."""
    while decimals < 9 and value != limit and round(value, decimals) == round(limit, decimals):
        decimals += 1
    return f"{value:.{decimals}f}"
