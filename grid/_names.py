"""Subjects and sentences in the file's own names.

Numbers identify things in messages: `bus:8`, `branch:7-8-2`, `generator:3-1`. `canonical_subject` turns
what a person wrote into that form, and `subject_name` and `with_names` turn it back into their words.
`Network.find_bus` and its kin do the looking up.
"""

import re
from collections.abc import Callable
from contextlib import suppress

from phasord.grid._input.errors import InputError
from phasord.grid._network import Network

_MENTION = re.compile(
    r"(?<![\w:./-])(?:"
    r"(?P<branch>\d+-\d+-[\w@&*]+)"
    r"|(?P<lead>(?:[Gg]enerators?|[Mm]achines?|[Uu]nits?) )(?P<generators>\d+-\w+(?:(?:,| and| or) \d+-\w+)*)"
    r"|(?P<word>[Bb]us(?:es)? )(?P<buses>\d+(?:(?:,| and| or) \d+(?=[,;:)]|\.(?!\d)|$| (?:and|or|are|have|can)))*)"
    r")(?![\w/-]|[.,]\d)"
)


def canonical_subject(network: Network, subject: str) -> str:
    """`bus:East` becomes `bus:8`, and a branch gets the file's order of ends. Other kinds pass unchanged.

    Raises `InputError` if nothing fits, or more than one thing.
    """
    kind, _, text = subject.partition(":")
    if kind == "bus":
        return f"bus:{network.bus_number(text)}"
    if kind == "branch":
        return f"branch:{network.branch_names[network.find_named_branch(text)]}"
    if kind == "generator":
        return f"generator:{network.generator_names[network.find_named_generator(text)]}"
    return subject


def subject_name(network: Network, subject: str) -> str | None:
    """What a person calls it. None for other kinds of subject, and where the file gives no name."""
    kind, _, text = subject.partition(":")
    with suppress(InputError):
        if kind == "bus":
            return bus_name(network, network.find_bus(text))
        if kind == "branch":
            parts = re.split(r"\+(?=\d+-\d+-)", text)  # an outage of several
            names = [branch_name(network, network.find_named_branch(part)) for part in parts]
            return (
                " + ".join(name or part for name, part in zip(names, parts, strict=True))
                if any(names)
                else None
            )
        if kind == "generator":
            return generator_name(network, network.find_named_generator(text))
    return None


def bus_name(network: Network, position: int) -> str | None:
    """As in "EAST", or "EAST 230 kV" where the name alone fits two buses."""
    return network._bus_names.label(position)


def branch_name(network: Network, position: int) -> str | None:
    """As in "WEST to EAST, circuit 2". A branch that is circuit 1, and has no other beside it, omits that."""
    branches = network.branches
    ends = int(branches.from_position[position]), int(branches.to_position[position])
    name = _ends_name(network, position)
    if name is None or list(network._circuits[frozenset(ends)]) == ["1"]:
        return name
    return f"{name}, circuit {branches.circuit[position]}"


def generator_name(network: Network, position: int) -> str | None:
    """As in "DAM, unit 1"."""
    name = bus_name(network, int(network.generators.bus_position[position]))
    return name and f"{name}, unit {network.generators.unit[position]}"


def with_names(network: Network, sentence: str) -> str:
    """Put its name after the first mention of each bus, branch and generator: "bus 8 (EAST) is low".

    It knows "bus 8", "buses 7 and 8", "7-8-2" and "generator 3-1", and leaves alone what is named already.
    """

    def of_bus(text: str) -> str | None:
        name = bus_name(network, network.find_bus(text))
        return name and name.removesuffix(f" ({text})")

    def of_branch(text: str) -> str | None:
        return _ends_name(network, network.find_named_branch(text))

    def of_generator(text: str) -> str | None:
        return of_bus(text.partition("-")[0]) if text in network.generator_names else None

    seen: set[str] = set()

    def named(text: str, name_of: Callable[[str], str | None]) -> str:
        with suppress(InputError):
            if text not in seen and (name := name_of(text)) and f"{text} ({name}" not in sentence:
                seen.add(text)
                return f"{text} ({name})"
        return text

    def reworded(mention: re.Match[str]) -> str:
        if mention["branch"]:
            return named(mention["branch"], of_branch)
        name_of = of_bus if mention["buses"] else of_generator
        items = mention["buses"] or mention["generators"]
        listing = re.sub(r"\d[\w-]*", lambda item: named(item[0], name_of), items)
        return (mention["word"] or mention["lead"]) + listing

    return _MENTION.sub(reworded, sentence)


def _ends_name(network: Network, position: int) -> str | None:
    ends = int(network.branches.from_position[position]), int(network.branches.to_position[position])
    names = [bus_name(network, end) for end in ends]
    if not any(names):
        return None
    return " to ".join(name or str(network.buses.number[end]) for name, end in zip(names, ends, strict=True))
