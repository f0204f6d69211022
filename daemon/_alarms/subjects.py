"""The subjects that a user writes in alarm rules, held against those that the site has."""

import re
from collections.abc import Collection, Iterator, Mapping

from phasord.daemon._alarms.engine import AlarmEngine
from phasord.daemon._alarms.rules import KindName, KindSettings, matches
from phasord.grid import ChannelMap, InputError, Network
from phasord.grid._bus_names import AmbiguousNameError
from phasord.grid._input.errors import nearest
from phasord.grid._names import canonical_subject


def with_numbers(settings: Mapping[KindName, KindSettings], network: Network) -> dict[KindName, KindSettings]:
    """A rule may give a bus's name, or a branch from its far end, while alarms know both by number."""
    return {
        kind: table.model_copy(
            update={"subjects": {numbered(key, network): rule for key, rule in table.subjects.items()}}
        )
        for kind, table in settings.items()
    }


def numbered(subject: str, network: Network | None) -> str:
    """A pattern, and a subject that fits nothing, stay as they are. One that fits two things is refused."""
    if network and "*" not in subject:
        try:
            return canonical_subject(network, subject)
        except AmbiguousNameError:
            raise
        except InputError:
            pass
    return subject


def idle_rules(
    engine: AlarmEngine, sources: Collection[str], network: Network | None, channels: ChannelMap | None
) -> Iterator[str]:
    """A sentence for each rule whose subject matches nothing. Call it once the detectors are made."""
    for kind, table in engine.settings.items():
        possible = [watch.possible_subjects for watch in engine.watches(kind)]
        is_listed = bool(possible) and None not in possible
        for key in table.subjects:
            if is_listed:
                known = [subject for subjects in possible for subject in subjects or ()]
            elif (of_site := _subjects_like(key, sources, network, channels)) is not None:
                known = of_site
            else:
                continue
            # The outage of several branches has them all in its subject.
            parts = re.sub(r"\+(?=\d+-\d+-)", "\nbranch:", key).split("\n")
            if not all(any(matches(part, subject) for subject in known) for part in parts):
                yield f'[alarms.{kind}.subjects."{key}"] matches nothing{_hint(key, known, network)}'


def _subjects_like(
    key: str, sources: Collection[str], network: Network | None, channels: ChannelMap | None
) -> list[str] | None:
    """The site's subjects of the same sort, or None if only the data can tell."""
    sort = key.partition(":")[0]
    if sort == "source":
        return [f"source:{name}" for name in sources] or None
    if sort == "channel":
        # A stream's IDCODE is unknown until it speaks, where the map names its PMU by the station.
        if not channels or not all(row.pmu.isdecimal() for row in channels.channels):
            return None
        own = [f"channel:{row.pmu}/{row.channel}" for row in channels.channels]
        pmus = dict.fromkeys(row.pmu for row in channels.channels)
        return own + [f"channel:{pmu}/{name}" for pmu in pmus for name in ("frequency", "rocof")]
    if sort not in ("bus", "branch", "generator"):
        return None
    if not network:
        return []
    names = {
        "bus": network.buses.number.tolist(),
        "branch": network.branch_names,
        "generator": network.generator_names,
    }
    return [f"{sort}:{name}" for name in names[sort]]


def _hint(key: str, known: list[str], network: Network | None) -> str:
    if not known:
        return "; this site has no such subject"
    sort, _, name = key.partition(":")
    alike = [subject.partition(":")[2] for subject in known if subject.startswith(f"{sort}:")]
    if not alike:
        return f"; the subjects of this kind are like {known[0]!r}"
    if network and "*" not in key:
        try:
            canonical_subject(network, key)
        except InputError as error:  # it knows the file's names too
            return f": {error}"
    return nearest(name, alike)
