"""Tokens of the formats with braces: BIF and Hugin NET."""

import re

from ..._errors import InputError
from .source import Source, shown

_STRING = r'"(?:[^"\\]|\\[\s\S])*+"'


class Scanner:
    """`comment` is a regular expression. Quoted strings and each of `marks` are tokens."""

    def __init__(self, source: Source, comment: str, marks: str) -> None:
        self.source = source
        self.at = 0  # where the last token began
        self._end = 0
        gap, marks = rf"(?:\s|{comment})*+", re.escape(marks)
        self._token = re.compile(rf'{gap}({_STRING}|[{marks}"]|(?:(?!{comment})[^\s{marks}"])*+)')
        self._comment = re.compile(comment)
        self._numbers = re.compile(rf"(?:[\s\d.,()eE+-]++|{comment}|[^;{{}}])*+")

    def error(self, cause: str) -> InputError:
        return self.source.error(self.at, cause)

    def peek(self) -> str:
        """The next token, or '' at the end."""
        return self._match()[1]

    def next(self) -> str:
        match = self._match()
        self.at, self._end = match.span(1)
        if match[1] == '"':
            raise self.error("a quotation mark is never closed")
        return match[1]

    def expect(self, wanted: str) -> None:
        if (token := self.next()).lower() != wanted:
            raise self.error(f"expected {wanted!r} but found {shown(token)}")

    def accept(self, wanted: str) -> bool:
        return self.peek().lower() == wanted and bool(self.next())

    def until(self, *closers: str) -> tuple[list[str], str]:
        """The tokens before the next closer, and that closer."""
        tokens = []
        while (token := self.next()) not in closers:
            if token in ("", "{", "}", ";"):
                raise self.error(f"expected {closers[0]!r} but found {shown(token)}")
            tokens.append(token)
        return tokens, token

    def skip(self, pattern: re.Pattern[str]) -> bool:
        match = pattern.match(self.source.text, self._end)
        self._end = match.end() if match else self._end
        return match is not None

    def numbers(self, separators: str) -> list[str]:
        """The words up to a semicolon, in one step, since tables are most of a file."""
        start = self._end
        self.skip(self._numbers)
        text = self._comment.sub(" ", self.source.text[start : self._end])
        self.expect(";")
        for separator in separators:
            text = text.replace(separator, " ")
        return text.split()

    def _match(self) -> re.Match[str]:
        match = self._token.match(self.source.text, self._end)
        assert match is not None  # the pattern can be empty
        return match


def unquoted(token: str) -> str:
    return re.sub(r'\\(["\\])', r"\1", token[1:-1]) if token.startswith('"') else token


def items(tokens: list[str]) -> list[str]:
    """Of a list in parentheses, which may be nested and have commas."""
    return [unquoted(token) for token in tokens if token not in ("(", ")", ",")]
