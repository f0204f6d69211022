"""The files of a COMTRADE record: a configuration with its data beside it, or both in one `.cff`."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from phasord.grid._input.cells import MAX_LINE_CHARACTERS
from phasord.grid._input.errors import InputError, Problem
from phasord.grid._input.text import check_size, decode_text, open_binary, read_text

MAX_CHANNELS = 100_000
COUNTS = re.compile(r"\s*\d+\s*,\s*(\d+)\s*A\s*,\s*(\d+)\s*D[\s,]*", re.IGNORECASE)
_SECTION = re.compile(rb"(?:\xef\xbb\xbf)?---\s*file type:\s*([a-z]+)", re.IGNORECASE)


def is_comtrade(start: bytes) -> bool:
    """A configuration, whose second line counts the channels, or a combined file."""
    lines = start[:2000].replace(b"\x00", b"").decode("latin-1").strip().splitlines()
    return bool(_SECTION.match(start) or any(map(COUNTS.fullmatch, lines[1:3])))


def _beside(path: Path, suffix: str) -> Path | None:
    """The file of the same record with another suffix, in any letter case, compressed or not."""
    match = re.fullmatch(r"(.*)\.(?:cfg|dat|hdr|inf)(\.\w+)?", path.name, re.IGNORECASE)
    stem, packing = (match[1], match[2] or "") if match else (path.stem, "")
    spellings = (suffix, suffix.upper(), suffix.capitalize())
    names = [f"{stem}.{each}{end}" for end in (packing, "", ".gz") for each in spellings]
    return next((other for name in names if (other := path.with_name(name)).is_file()), None)


def configuration_of(path: Path) -> Path | None:
    """For a record's data, header or information file."""
    return _beside(path, "cfg") if re.search(r"\.(dat|hdr|inf)(\.\w+)?$", path.name, re.IGNORECASE) else None


@contextmanager
def open_record(path: Path) -> Iterator[tuple[str, IO[bytes], Path]]:
    """The configuration's text, and the data with the name of its file."""
    with open_binary(path) as file:
        lines = iter(lambda: file.readline(MAX_LINE_CHARACTERS), b"")
        if _SECTION.match(next(lines, b"")):
            section = b"cfg"
            kept: list[bytes] = []
            for line in lines:
                check_size(file.tell(), path)
                if match := _SECTION.match(line):
                    if (section := match[1].lower()) == b"dat":
                        yield decode_text(b"".join(kept), path), file, path
                        return
                elif section == b"cfg":
                    kept.append(line)
            raise InputError(Problem("this combined COMTRADE file has no DAT section", path))
    if not (data_path := _beside(path, "dat")):
        raise InputError(Problem("a COMTRADE configuration, but its .dat file is not beside it", path))
    with open_binary(data_path) as file:
        yield read_text(path), file, data_path
