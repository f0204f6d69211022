"""Events in words. They speak in numbers, such as "bus 8" and "7-8-2", to which `with_names` adds the names."""

from collections.abc import Sequence
from itertools import groupby

from phasord.grid._incidents._event import Event, Island
from phasord.grid._incidents._frequency import FrequencyResponse
from phasord.grid._wording import counted, listed

_MOST_TOLD = 6
_NOTABLE_HZ = 0.035


def summary(events: Sequence[Event], response: FrequencyResponse | None) -> str:
    clauses, faulted, last_ns = [], set[str | None](), events[0].time_ns
    for (time_ns, kind, is_named), together in groupby(
        events, lambda x: (x.time_ns, x.kind, x.subject is not None)
    ):
        group = list(together)
        is_joint = is_named and len(group) > 1 and kind in ("branch_trip", "branch_reclose", "generator_trip")
        own = [_jointly(group)] if is_joint else [clause(event) for event in group]
        if kind == "fault" and is_named and group[0].subject in faulted and group[0].duration_s:
            own = [f"the fault came back for {group[0].duration_s * 1e3:.0f} ms"]
        faulted |= {event.subject for event in group if kind == "fault"}
        if (later_s := (time_ns - last_ns) / 1e9) > 0.05:
            own[0] = f"{later_s:.{1 if later_s < 10 else 0}f} s later {own[0]}"
        clauses += own
        last_ns = time_ns + round((group[-1].duration_s or 0) * 1e9)
    text = listed(clauses, _MOST_TOLD, "; ")
    is_told = any(event.kind == "islanding" for event in events)
    if response and abs(response.extreme_hz - response.before_hz) >= _NOTABLE_HZ and not is_told:
        way = "fell" if response.extreme_hz < response.before_hz else "rose"
        text += f". The frequency {way} from {response.before_hz:.2f} to {response.extreme_hz:.2f} Hz"
    return as_sentence(text)


def as_sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


def clause(event: Event) -> str:
    is_doubtful = event.subject and event.is_close
    return _statement(event) + (
        f", though {spoken(event.candidates[1])} fits nearly as well" if is_doubtful else ""
    )


def _statement(event: Event) -> str:
    place = spoken(event.subject) if event.subject else None
    either = _either(event.candidates)
    power = (
        ""
        if event.power_mw is None
        else f"{'about ' * (event.evidence == 'phasors')}{_megawatts(event.power_mw)}"
    )
    match event.kind:
        case "fault":
            return _fault(event, place or either)
        case "branch_trip":
            return f"{place or 'a branch'} tripped{f' while carrying {power}' * bool(power)}{_unsure(event)}"
        case "branch_reclose":
            return f"{place or 'a branch'} reclosed{_unsure(event)}"
        case "generator_trip":
            return f"{place or 'a generator'} tripped{f', with the loss of {power}' * bool(power)}{_unsure(event)}"
        case "load_loss":
            return f"{f'{power} of ' * bool(power)}load was lost at {place or either}"
        case "islanding":
            islands = " and ".join(map(_island, event.islands))
            return f"the grid split into {counted(len(event.islands), 'island')}: {islands}"
    return _unknown(event, place or either, power)


def spoken(subject: str) -> str:
    sort, _, label = subject.partition(":")
    return f"{'PMU' if sort == 'pmu' else sort} {label}"


def _jointly(events: list[Event]) -> str:
    sort = "generators" if events[0].kind == "generator_trip" else "branches"
    labels = [event.candidates[0].partition(":")[2] for event in events]
    names = (
        f"{', '.join(labels[:-1])} and {labels[-1]}"
        if len(labels) <= _MOST_TOLD
        else listed(labels, _MOST_TOLD)
    )
    if events[0].kind == "branch_reclose":
        return f"{sort} {names} reclosed"
    powers_mw = [event.power_mw for event in events if event.power_mw is not None]
    verb = ", with the loss of" if sort == "generators" else " while carrying"
    return f"{sort} {names} tripped" + f"{verb} {_megawatts(sum(powers_mw))} in all" * (
        len(powers_mw) == len(events)
    )


def _fault(event: Event, place: str) -> str:
    phases = event.phases or ""
    letters = " and ".join(phases.removesuffix("G"))
    text = "a three-phase fault" if phases == "ABC" else "a fault"
    if phases and phases != "ABC":
        noun = "phase" if len(letters) == 1 else "phases"
        text += f" from {noun} {letters} to ground" if phases.endswith("G") else f" between {noun} {letters}"
    if place:
        text += f" {'at' if place.startswith('bus') else 'on'} {place}"
    if event.subject and event.distance_percent is not None:
        first_bus = event.subject.partition(":")[2].partition("-")[0]
        text += f", {event.distance_percent:.0f} % of the way from bus {first_bus},"
    text += " is not yet cleared" if event.duration_s is None else f" lasted {event.duration_s * 1e3:.0f} ms"
    if event.seen_at and event.voltage_pu is not None:
        text += f" and took the voltage at {spoken(event.seen_at)} down to {event.voltage_pu:.2f} pu"
    return text


def _unknown(event: Event, place: str, power: str) -> str:
    if event.frequency_step_hz is not None:
        way, lost = ("fell", "generation") if event.frequency_step_hz < 0 else ("rose", "load")
        return f"the frequency suddenly {way}, as when {lost} is lost far from the PMUs"
    if power:
        return f"the load at {place} rose by {power}, or as much generation was lost there"
    if place:
        return f"something was switched at {place}"
    where = spoken(event.seen_at or "")
    return (
        f"the voltage at {where} jumped by {event.voltage_step_percent:+.1f} % and "
        f"{event.angle_step_deg:+.1f} degrees, as when a line or a plant trips"
    )


def _island(island: Island) -> str:
    sort = island.subjects[0].partition(":")[0]
    labels = [subject.partition(":")[2] for subject in island.subjects]
    plural = "PMUs" if sort == "pmu" else "buses"
    text = spoken(island.subjects[0])
    if len(labels) > 1:
        text = f"the {len(labels):,} {plural} around {text}"
    return text + (f" at {island.frequency_hz:.2f} Hz" if island.frequency_hz else "")


def _unsure(event: Event) -> str:
    return f", probably {_either(event.candidates)}" if event.candidates and not event.subject else ""


def _either(subjects: Sequence[str]) -> str:
    places = [spoken(subject) for subject in subjects[:3]]
    if len(subjects) > 3:
        places.append(f"one of {len(subjects) - 3} more" if len(subjects) > 4 else spoken(subjects[3]))
    return " or ".join(filter(None, [", ".join(places[:-1]), *places[-1:]]))


def _megawatts(power_mw: float) -> str:
    return f"{power_mw:,.{0 if power_mw >= 10 else 1}f} MW"
