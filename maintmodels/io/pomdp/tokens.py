"""The words of a `.pomdp` file, each with its line."""

import re

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InputError
from maintmodels.core.validation import MAX_MAGNITUDE, brief

PREAMBLE = ("discount", "values", "states", "actions", "observations")
RESERVED = frozenset(PREAMBLE) | {
    *("T", "O", "R", "uniform", "identity", "reward", "cost"),
    *("start", "include", "exclude", "reset"),
}
#: What `peek` gives at the end of the file.
END = ""

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
#: No count or position has more digits, and Python refuses to read thousands of them.
INTEGER = re.compile(r"\d{1,30}", re.ASCII)
_LOOSE_SIGN = re.compile(r"(?<!\S)([+-])\s+(?=[\d.])")


class Tokens:
    def __init__(self, text: str) -> None:
        self._words: list[str] = []
        self._lines: list[int] = []
        self._position = 0
        for number, line in enumerate(text.split("\n"), 1):
            words = _LOOSE_SIGN.sub(r"\1", line.partition("#")[0].replace(":", " : ")).split()
            self._words += words
            self._lines += [number] * len(words)
        self._words.append(END)
        self._lines.append(self._lines[-1] if self._lines else 1)

    @property
    def line(self) -> int:
        return self._lines[self._position]

    def peek(self, ahead: int = 0) -> str:
        return self._words[min(self._position + ahead, len(self._words) - 1)]

    def take(self) -> str:
        word = self.peek()
        if word != END:
            self._position += 1
        return word

    def accept(self, word: str) -> bool:
        is_there = self._words[self._position] == word
        if is_there:
            self._position += 1
        return is_there

    def expect(self, word: str, after: str) -> None:
        if not self.accept(word):
            raise self.unexpected(f"{word!r} after {after}")

    def number(self, what: str, is_probability: bool = False) -> float:
        word = self._words[self._position]
        if NUMBER.fullmatch(word) and 0 <= (value := float(word)) <= 1:  # spares an array
            self._position += 1
            return value
        return float(self.numbers(1, what, is_probability)[0])

    def numbers(self, count: int, what: str, are_probabilities: bool = False) -> Floats:
        first = self._position
        words = self._words[first : first + count]
        if not all(map(NUMBER.fullmatch, words)):
            found = next(i for i, word in enumerate(words) if not NUMBER.fullmatch(word))
            if count > 1 and (words[found] in RESERVED or words[found] == END):
                self._position += max(found - 1, 0)
                raise self.error(f"{what} needs {count:,} numbers, but has {found:,}.")
            self._position += found
            raise self.unexpected(f"a number for {what}")
        values = np.array(words, dtype=float)
        least, most = (0, 1 + 1e-5) if are_probabilities else (-MAX_MAGNITUDE, MAX_MAGNITUDE)
        if not least <= values.min() <= values.max() <= most:
            self._position += int(((values < least) | (values > most)).argmax())
            allowed = "between 0 and 1" if are_probabilities else f"below {MAX_MAGNITUDE:g} in size"
            raise self.error(f"{what} must be {allowed}, not {brief(self.peek())}.")
        self._position += count
        return values

    def error(self, problem: str) -> InputError:
        return InputError(f"line {self.line}: {problem}")

    def unexpected(self, wanted: str, hint: str = "") -> InputError:
        found = "the file ends" if self.peek() == END else f"found {brief(self.peek())}"
        return self.error(f"expected {wanted}, but {found}. {hint}".rstrip())


def is_name(word: str) -> bool:
    return word[:1].isalpha() and word not in RESERVED
