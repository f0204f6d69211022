"""One sentence on whether the grid is healthy. It never says so of what cannot be seen."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from phasord.daemon._alarms.engine import Alarm
from phasord.daemon._alarms.rules import URGENCY
from phasord.daemon._alarms.shelves import SHELF
from phasord.grid._wording import counted, listed

_EMERGENCIES = {
    "emergency": "a limit of the network file is broken",
    "extreme_emergency": "limits are broken, and load is lost",
    "restorative": "a part of it is without supply",
}


class Health(NamedTuple):
    tone: Literal["good", "warning", "critical", "unknown"]
    sentence: str
    remarks: Sequence[str] = ()


class Circumstances(NamedTuple):
    """What is known of the grid besides its alarms."""

    is_judged: bool = True
    """Whether any analytic is on that would raise an alarm about the grid."""
    operating_state: str | None = None
    insecure_outages: int = 0
    opened: Sequence[str] = ()
    """The branches that are open, and closed in the network file, by name."""
    sources_down: int = 0
    pmus_unusable: int = 0
    buses_unseen: int = 0


def judge(
    alarms: Sequence[Alarm],
    kinds_of_the_grid: Collection[str],
    known: Circumstances,
    present: Callable[[str], Mapping[str, Any] | None],
) -> Health:
    """For a daemon that is active and has data. An alarm that is acknowledged or shelved still counts."""
    troubles = [alarm for alarm in alarms if alarm.kind in kinds_of_the_grid and alarm.severity != "info"]
    blind_spots = [
        f"{counted(count, noun, plural)} {'is' if count == 1 else 'are'} {state}."
        for count, noun, plural, state in (
            (known.sources_down, "source", "s", "down"),
            (0 if known.sources_down else known.pmus_unusable, "PMU", "s", "giving no usable data"),
            (known.buses_unseen, "bus", "es", "not observed"),
        )
        if count
    ]
    remarks = [*_weaknesses(known), *blind_spots, *_other_alarms(alarms, kinds_of_the_grid)]
    emergency = _EMERGENCIES.get(known.operating_state or "")
    if troubles:
        worst = max(troubles, key=lambda alarm: (URGENCY[alarm.severity], alarm.cause is None))
        now = (present(worst.id) or {}).get("message") or f"At {worst.since[11:19]} UTC: {worst.message}"
        more = [f"{counted(len(troubles) - 1, 'more alarm')} about the grid."] if troubles[1:] else []
        is_critical = worst.severity == "critical" or emergency
        verdict = "is in danger" if worst.severity == "critical" else "needs attention"
        sentence = f"The grid {verdict}. {now.removesuffix('.')}."
        return Health("critical" if is_critical else "warning", sentence, more + remarks)
    if emergency:
        return Health("critical", f"The grid needs attention: {emergency}.", remarks)
    if not known.is_judged:
        return Health("unknown", "Data is arriving, but no analytic that judges the grid is on.", remarks)
    if blind_spots:
        tone: Literal["good", "warning"] = "warning" if known.sources_down or known.pmus_unusable else "good"
        return Health(tone, "The grid is healthy now, as far as it can be seen.", remarks)
    return Health("good", "The grid is healthy now.", remarks)


def _weaknesses(known: Circumstances) -> list[str]:
    found = []
    if known.opened:
        found.append(f"{listed(known.opened, 3, '; ')} {'is' if len(known.opened) == 1 else 'are'} open.")
    if known.operating_state == "alert":
        outages = counted(known.insecure_outages, "single outage") if known.insecure_outages else "an outage"
        found.append(f"It is within its limits, but would not be after {outages}.")
    return found


def _other_alarms(alarms: Sequence[Alarm], kinds_of_the_grid: Collection[str]) -> list[str]:
    """Each group once, unless it is shelved."""
    told = (*kinds_of_the_grid, SHELF.name, "incident", "contingency", "source_down")
    count = sum(
        alarm.cause is None and alarm.severity != "info" and alarm.kind not in told for alarm in alarms
    )
    incidents = sum(alarm.kind == "incident" and alarm.state == "raised" for alarm in alarms)
    remarks = [f"Not yet acknowledged: {counted(incidents, 'incident')}."] if incidents else []
    return remarks + [f"{counted(count, 'alarm')} about the data, the model or the daemon."] * bool(count)
