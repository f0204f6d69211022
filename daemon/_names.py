"""Names for things that devices leave blank or give twice, and for files."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator
from urllib.parse import quote

_LONGEST_FILE_LABEL = 150  # of the 255 bytes of a file's name; a clip's time, kind and id take up to 70


def distinct_names(names: Iterable[str]) -> Iterator[str]:
    """The second `VA` becomes `VA #2`, whatever its letter case."""
    seen: Counter[str] = Counter()
    for name in names:
        name = name or "unnamed"
        seen[name.casefold()] += 1
        yield name if seen[name.casefold()] == 1 else f"{name} #{seen[name.casefold()]}"


def file_label(name: str) -> str:
    """A name as part of a file's, with no dot or slash. One too long is cut, and kept distinct by a digest."""
    label = quote(name, safe="").replace(".", "%2E")
    if len(label) <= _LONGEST_FILE_LABEL:
        return label
    digest = hashlib.blake2s(name.encode(), digest_size=6).hexdigest()
    return f"{label[: _LONGEST_FILE_LABEL - len(digest) - 1]}+{digest}"
