"""Names for things that devices leave blank or give twice, and for files."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple, Self
from urllib.parse import quote

import numpy as np
from numpy.typing import NDArray

from phasord.kernels._jit import Ints

_LONGEST_FILE_LABEL = 150  # of the 255 bytes of a file's name; a clip's time, kind and id take up to 70


def distinct_names(names: Iterable[str]) -> Iterator[str]:
    """The second `VA` becomes `VA #2`, whatever its letter case."""
    seen: Counter[str] = Counter()
    for name in names:
        name = name or "unnamed"
        seen[name.casefold()] += 1
        yield name if seen[name.casefold()] == 1 else f"{name} #{seen[name.casefold()]}"


class Names(NamedTuple):
    """Many names, which can be joined, chosen from and made distinct with no Python for each."""

    texts: NDArray[np.object_]
    hashes: Ints
    """Equal for names that differ at most in their letter case. They hold within one process."""

    @classmethod
    def of(cls, texts: list[str]) -> Self:
        return cls(np.array(texts, object), np.array([hash(text.casefold()) for text in texts], np.int64))

    @classmethod
    def joined(cls, parts: Iterable[Self]) -> Self:
        texts, hashes = zip(cls.of([]), *parts, strict=True)
        # `numpy.concatenate` takes microseconds for each part, and a site may have thousands of sources.
        every = chain.from_iterable(map(np.ndarray.tolist, texts))
        return cls(np.fromiter(every, object), np.frombuffer(b"".join(hashes), np.int64))

    def distinct(self, chosen: Ints | slice = slice(None)) -> list[str]:
        """As `distinct_names` gives the chosen ones, none of which may be blank."""
        texts, hashes = self.texts[chosen], self.hashes[chosen]
        ordered = np.sort(hashes)
        if len(repeated := ordered[1:][ordered[1:] == ordered[:-1]]):
            texts, is_repeated = texts.copy(), np.isin(hashes, repeated)
            texts[is_repeated] = list(distinct_names(texts[is_repeated]))
        names: list[str] = texts.tolist()
        return names


def file_label(name: str) -> str:
    """A name as part of a file's, with no dot or slash. One too long is cut, and kept distinct by a digest."""
    label = quote(name, safe="").replace(".", "%2E")
    if len(label) <= _LONGEST_FILE_LABEL:
        return label
    digest = hashlib.blake2s(name.encode(), digest_size=6).hexdigest()
    return f"{label[: _LONGEST_FILE_LABEL - len(digest) - 1]}+{digest}"
