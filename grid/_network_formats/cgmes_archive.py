"""Gathering a CGMES model's profiles from a folder or a zip, in which each may be zipped again."""

import io
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from phasord.grid._input.errors import InputError, Problem
from phasord.grid._input.text import check_size, read_bytes

_DEEPEST_ZIP = 2


def cgmes_profiles(path: Path) -> list[bytes]:
    """The XML of each profile, or nothing if the path is some other kind of file."""
    try:
        if path.is_dir():
            files = [
                file for file in sorted(path.rglob("*")) if _may_hold_profiles(file.name) and file.is_file()
            ]
        elif path.is_file() and zipfile.is_zipfile(path):
            files = [path]
        else:
            return []
        profiles, size = [], 0
        for content in (content for file in files for content in _contents(file, path)):
            check_size(size := size + len(content), path)
            if b"rdf:RDF" in content[:10_000]:
                profiles.append(content)
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise InputError(Problem(f"cannot be read: {error}", path)) from error
    if path.is_dir() and not profiles:
        raise InputError(Problem("this is a folder, and holds no CGMES profile; name the network file", path))
    return profiles


def _may_hold_profiles(name: str) -> bool:
    return name.lower().endswith((".xml", ".zip")) and not name.rpartition("/")[2].startswith("._")


def _contents(file: Path, path: Path) -> Iterator[bytes]:
    if zipfile.is_zipfile(file):
        yield from _members(file, path, 1)
    else:
        yield read_bytes(file)


def _members(file: Path | io.BytesIO, path: Path, depth: int) -> Iterator[bytes]:
    with zipfile.ZipFile(file) as archive:
        for member in sorted(archive.infolist(), key=lambda member: member.filename):
            if _may_hold_profiles(member.filename):
                check_size(member.file_size, path)
                content = archive.read(member)
                is_zip = content.startswith(b"PK") and depth < _DEEPEST_ZIP
                yield from _members(io.BytesIO(content), path, depth + 1) if is_zip else [content]
