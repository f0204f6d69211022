"""Faults in what the user gave us, gathered so that all of them can be shown at once."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from phasord.grid._wording import listed

_MOST_SHOWN = 50


@dataclass(frozen=True)
class Problem:
    """One fault: what is wrong and how to cure it, with the file and the line or key."""

    message: str
    path: Path | None = None
    line: int | None = None
    field: str | None = None

    def __str__(self) -> str:
        place = [str(self.path or ""), f"line {self.line}" if self.line else "", self.field or ""]
        prefix = ", ".join(part for part in place if part)
        return f"{prefix}: {self.message}" if prefix else self.message


class InputError(ValueError):
    """A file or an argument is wrong. Commands print it and exit with status 2."""

    def __init__(self, *problems: Problem | str) -> None:
        super().__init__(*problems)
        self.problems = tuple(Problem(item) if isinstance(item, str) else item for item in problems)

    def __str__(self) -> str:
        return listed(self.problems, _MOST_SHOWN, "\n")


class Problems:
    """Collects the faults of one file, or of several readers, until `raise_any`."""

    def __init__(self, path: Path | None = None) -> None:
        self._path = path
        self.found: list[Problem] = []

    def __bool__(self) -> bool:
        return bool(self.found)

    def add(self, message: str, line: int | None = None, field: str | None = None) -> None:
        self.found.append(Problem(message, self._path, line, field))

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Keep the faults that the block raises, and carry on after it."""
        try:
            yield
        except InputError as error:
            self.found.extend(error.problems)

    def raise_any(self) -> None:
        if self.found:
            paths = list(dict.fromkeys(problem.path for problem in self.found))
            raise InputError(*sorted(self.found, key=lambda item: (paths.index(item.path), item.line or 0)))


def nearest(name: str, known: Iterable[str], likeness: float = 0.5) -> str:
    """A clause to append to a message about an unknown name: the closest known ones, if any."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(name.casefold(), by_folded, n=3, cutoff=likeness)
    return f"; did you mean {' or '.join(repr(by_folded[match]) for match in close)}?" if close else ""


def explain(detail: Any) -> str:
    """One of pydantic's error details as a sentence that shows the offending value."""
    if detail["type"] == "missing":
        return "a value is required"
    if detail["type"] == "value_error":
        return str(detail["ctx"]["error"])
    expectation = detail["msg"].removeprefix("Input ").split(", unable to parse")[0]
    return f"{expectation[0].lower()}{expectation[1:]}, not {detail['input']!r:.80}"
