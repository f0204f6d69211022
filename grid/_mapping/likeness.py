"""How well a name that was typed into a PMU fits each bus's name in the network file.

People shorten a name by dropping its vowels, cutting words short, or leaving words out, and they add others
such as PMU or a voltage. So the letters are aligned in order, as sequences are in biology. A letter that
matches earns the logarithm of the odds against its doing so by chance. Each omission or addition costs by how
seldom people make it. The best total is the log odds that the name was made from that bus's.
"""

import re
import unicodedata
from functools import lru_cache

import numpy as np

from phasord.grid._network import Network
from phasord.kernels._jit import Floats

_LETTER_GAIN, _DIGIT_GAIN, _VOLTAGE_GAIN = 2.2, 1.6, 5.0
# What it costs to leave out of the bus's name:
_VOWEL, _CONSONANT, _INITIAL, _DIGIT = 0.4, 1.6, 3.5, 3.5
_REST_OF_WORD, _WORD, _NUMBER, _REST_OF_NAME = 1.2, 2.5, 1.0, 2.5
# And to add to it:
_EXTRA_LETTER, _EXTRA_WORD, _EXTRA_NUMBER = 3.0, 2.5, 1.5
_COMMON_WORDS = re.compile(r"PMU|SUB(STATION)?|STN|STA|SE|SS|BUS|BARRA|KV|LINE|LN|LT|TO|CKT|XFMR|TX|TR")
_LONGEST = 40


def words_of(name: str) -> list[str]:
    """In capitals with no accents, cut at signs, at digits, and where `CamelCase` has a capital."""
    plain = unicodedata.normalize("NFKD", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name))
    plain = "".join(letter for letter in plain if not unicodedata.combining(letter)).upper()
    return [word.lstrip("0") or "0" for word in re.findall(r"\d+|[^\W\d_]+", plain[:_LONGEST])]


def numbers_in(name: str) -> list[int]:
    return [int(word) for word in words_of(name) if word.isdecimal()]


class BusLikeness:
    def __init__(self, network: Network) -> None:
        buses = network.buses
        spelt = list(map(words_of, buses.name))
        self._base_kv = buses.base_kv
        self._lengths = np.array([len("".join(words)) for words in spelt])
        shape = self._lengths.max() + 1, len(spelt)
        # Row j of each array is about the place before a name's j-th letter.
        self._letters = np.zeros(shape, np.int32)
        self._skip_letter, self._skip_to_word_end = np.full((2, *shape), np.inf)
        self._is_word_start = np.zeros(shape, np.bool_)
        self._skip_to_end = np.full(shape, np.inf)
        for bus, words in enumerate(spelt):
            self._describe(bus, words)
        self.odds = lru_cache(maxsize=None)(self._odds)

    def _describe(self, bus: int, words: list[str]) -> None:
        place = 0
        for word in words:
            is_number = word.isdecimal()
            whole = _NUMBER if is_number else _WORD
            self._is_word_start[place, bus] = True
            for offset, letter in enumerate(word):
                is_slight = letter in "AEIOUY" or letter == word[offset - 1]
                inner = _DIGIT if is_number else _VOWEL if is_slight else _CONSONANT
                self._letters[place, bus] = ord(letter)
                self._skip_letter[place, bus] = inner if offset else _INITIAL
                self._skip_to_word_end[place, bus] = (
                    (_DIGIT if is_number else _REST_OF_WORD) if offset else whole
                )
                self._skip_to_end[place, bus] = _REST_OF_NAME + _DIGIT * (is_number and offset > 0)
                place += 1
        self._is_word_start[place, bus] = True
        self._skip_to_end[place, bus] = 0 if words else np.inf

    def _odds(self, name: str) -> Floats:
        """Per bus: how much likelier this name is if it was made from that bus's. The mean is at most 1.

        A name that fits many buses says little of each, and one that fits none well says nothing.
        """
        words = words_of(name)
        if not any(word.isalpha() and not _COMMON_WORDS.fullmatch(word) for word in words):
            return np.zeros(len(self._lengths))
        best: Floats = np.full(self._letters.shape, -np.inf)
        best[0] = 0
        best = self._with_omissions(best)
        for word in words:
            is_number = word.isdecimal()
            left_out = best + self._as_addition(word)
            for letter in word:
                matched = np.where(self._letters == ord(letter), best, -np.inf)[:-1]
                best = best - _EXTRA_LETTER
                best[1:] = np.maximum(best[1:], matched + (_DIGIT_GAIN if is_number else _LETTER_GAIN))
                best = self._with_omissions(best)
            best = np.maximum(best, left_out)
        odds = np.exp((best - self._skip_to_end).max(axis=0))
        return np.asarray(odds / (1 + odds.mean()))

    def _as_addition(self, word: str) -> Floats | float:
        if not word.isdecimal():
            return 0.0 if _COMMON_WORDS.fullmatch(word) else -_EXTRA_WORD
        # 13.8 kV is written 13, 14 or 138.
        is_voltage = (np.abs(self._base_kv - float(word)) < 1) | (
            np.abs(10 * self._base_kv - float(word)) < 0.1
        )
        return np.where(is_voltage, _VOLTAGE_GAIN, -_EXTRA_NUMBER)

    def _with_omissions(self, best: Floats) -> Floats:
        """`best[j]` is the best score of what has been read so far against each name's first j letters."""
        leaving_word = np.full(best.shape[1], -np.inf)
        for place in range(1, len(best)):
            leaving_word = np.maximum(leaving_word, best[place - 1] - self._skip_to_word_end[place - 1])
            np.maximum(best[place], best[place - 1] - self._skip_letter[place - 1], out=best[place])
            is_start = self._is_word_start[place]
            np.maximum(best[place], leaving_word, out=best[place], where=is_start)
            leaving_word[is_start] = -np.inf
        return best
