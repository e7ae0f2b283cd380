"""The UAI formats are lists of numbers in which line breaks mean nothing."""

import re
from itertools import islice

from ..._errors import InputError
from .source import MAX_SCOPE, Source, shown

_COMMENT = re.compile(r"#.*|//.*|/\*(?s:.*?)(?:\*/|\Z)|^[ \t]*[cC](?:[ \t].*)?$", re.MULTILINE)


class Words:
    def __init__(self, source: Source) -> None:
        self.source = source
        # Blanking keeps positions, and so line numbers, as they were.
        self._text = _COMMENT.sub(lambda comment: " " * len(comment[0]), source.text)
        self.all = self._text.split()
        self.at = 0

    @property
    def left(self) -> int:
        return len(self.all) - self.at

    def position(self, index: int) -> int:
        found = next(islice(re.finditer(r"\S+", self._text), index, None), None)
        return found.start() if found else len(self._text.rstrip())

    def error(self, cause: str, index: int | None = None) -> InputError:
        """About the word at `index`, or else the one just read."""
        return self.source.error(
            self.position(max(0, self.at - 1) if index is None else index), cause
        )

    def count(self, what: str) -> int:
        word = self.all[self.at] if self.left else ""
        self.at += 1
        if not (word.isdecimal() and len(word) < 19):
            raise self.error(f"expected {what}, a whole number, but found {shown(word)}")
        return int(word)

    def counts(self, number: int, what: str) -> list[int]:
        words = self.all[self.at : self.at + number]
        if len(words) == number and (digits := "".join(words)).isdecimal() and len(digits) < 19:
            self.at += number  # the usual short scope, in one step
            return list(map(int, words))
        return [self.count(what) for _ in range(number)]

    def scope(self, factor: str) -> list[int]:
        """A count, and so many distinct variables."""
        length = self.count(f"the scope size of {factor}")
        if length > MAX_SCOPE:
            raise self.error(f"{factor} has {length:,} variables; the limit is {MAX_SCOPE:,}")
        scope = self.counts(length, f"a variable of {factor}")
        if len(set(scope)) < length:
            raise self.error(f"{factor} repeats a variable")
        return scope

    def warn_of_rest(self) -> None:
        if self.left:
            cause = f"ignoring {self.left} words after the last table"
            self.source.warn(self.position(self.at), cause)

    def take(self, number: int, what: str) -> list[str]:
        if number > self.left:
            raise self.error(
                f"{what} needs {number:,} numbers, but the file ends after {self.left}"
            )
        self.at += number
        return self.all[self.at - number : self.at]
