"""Opening files however they were saved: compressed or not, in any usual encoding and line ending."""

import bz2
import codecs
import gzip
import io
import logging
import lzma
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, cast

import zstandard

from phasord.grid._input.errors import InputError, Problem

MAX_TEXT_BYTES = 512 * 2**20

_log = logging.getLogger(__name__)
_PIECE_BYTES = 2**20
_NO_BREAK_SPACE = re.compile("[\u00a0\u2007\u2009\u202f]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_READ_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, zstandard.ZstdError)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Only the bytes that are not UTF-8: a file that was edited on two systems has both kinds."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error("phasord-windows-1252", _as_windows_1252)


@contextmanager
def open_binary(path: Path) -> Iterator[IO[bytes]]:
    """Open a file, undoing gzip, bzip2, xz, zstd or a one-file zip. Its content decides, not its name."""
    try:
        with ExitStack() as stack:
            file = stack.enter_context(path.open("rb"))
            yield stack.enter_context(_decompressed(file, file.peek(6)[:6], path))
    except BrokenPipeError:
        raise
    except _READ_ERRORS as error:
        reason = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
        raise InputError(Problem(f"cannot be read: {reason}", path)) from error


def _decompressed(file: IO[bytes], magic: bytes, path: Path) -> IO[bytes]:
    if magic.startswith(b"\x1f\x8b\x08"):
        return cast(IO[bytes], gzip.open(file))
    if magic.startswith(b"BZh") and magic[4:6] == b"1A":
        return bz2.open(file)
    if magic == b"\xfd7zXZ\x00":
        return lzma.open(file)
    if magic.startswith(b"\x28\xb5\x2f\xfd"):
        return zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True)
    if magic.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(file)
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if "[Content_Types].xml" in names:  # a workbook, which is a zip file by nature
            file.seek(0)
            return file
        if len(names) != 1:
            raise InputError(Problem(f"this archive holds {len(names)} files; unpack it first", path))
        return archive.open(names[0])
    return file


def read_bytes(path: Path) -> bytes:
    """The whole content of a file that must fit in memory."""
    with open_binary(path) as file:
        return read_rest(file, path)


def read_rest(file: IO[bytes], path: Path) -> bytes:
    content = io.BytesIO()
    while chunk := file.read(2**22):
        check_size(content.tell() + len(chunk), path)
        content.write(chunk)
    return content.getvalue()


def check_size(unpacked_bytes: int, path: Path) -> None:
    if unpacked_bytes > MAX_TEXT_BYTES:
        raise InputError(Problem(f"larger than the limit of {MAX_TEXT_BYTES >> 20} MiB; split it", path))


def read_text(path: Path) -> str:
    """The text of a file, with every line ending turned into a newline."""
    return decode_text(read_bytes(path), path)


def decode_text(content: bytes, path: Path) -> str:
    return "".join(decode_pieces(io.BytesIO(content), path, MAX_TEXT_BYTES))


def decode_pieces(file: IO[bytes], path: Path, longest_line: int) -> Iterator[str]:
    """The text of a file of any size, some whole lines at a time."""
    chunk = file.read(_PIECE_BYTES)
    decoder = codecs.getincrementaldecoder(_marked_encoding(chunk))()
    unfinished = ""
    while chunk:
        text = unfinished + _decoded(decoder, chunk, path)
        # A carriage return at the very end may be the first half of a line ending.
        end = max(text.rfind("\n"), text.rstrip("\r").rfind("\r")) + 1
        unfinished = text[end:]
        if len(unfinished) > longest_line:
            raise InputError(Problem(f"a line is longer than the limit of {longest_line:,} characters", path))
        if end:
            yield _tidied(text[:end], path)
        chunk = file.read(max(_PIECE_BYTES, len(unfinished) // 2))
    # Padding, and the end-of-file mark of DOS.
    yield _tidied((unfinished + _decoded(decoder, b"", path)).rstrip("\x00\x1a"), path)


def plain_text(text: str) -> str:
    """Text as it looks: a no-break space is a space, and an accent is one with its letter (not so on macOS)."""
    if text.isascii():
        return text
    return _NO_BREAK_SPACE.sub(" ", unicodedata.normalize("NFC", text)).replace("\ufeff", "")


def _decoded(decoder: codecs.IncrementalDecoder, chunk: bytes, path: Path) -> str:
    try:
        return decoder.decode(chunk, final=not chunk)
    except UnicodeError as error:
        encoding = getattr(error, "encoding", "text")
        if encoding != "utf-8":
            raise InputError(Problem(f"not valid {encoding}; save it as UTF-8", path)) from error
        _log.warning("%s is not UTF-8; reading it as Windows-1252", path)
        decoder.errors = "phasord-windows-1252"
        return decoder.decode(chunk, final=not chunk)


def _tidied(text: str, path: Path) -> str:
    if "\x00" in text:
        raise InputError(Problem("not a text file", path))
    return plain_text(text).replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    head = content[:400]
    for encoding, zeros in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if zeros.count(0) > 0.8 * len(zeros):
            return encoding
    return "utf-8"
