"""Finding variables and states by name or index."""

import difflib
import functools
import operator
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._errors import InputError, warn

Key = int | str | tuple[Any, ...]

_LISTED = 12
_NEAR = 0.75  # difflib's ratio, which two swapped letters of four reach
_ON = {"1", "true", "t", "yes", "y", "on"}
_OFF = {"0", "false", "f", "no", "n", "off"}


class Names:
    """The names of a model's variables, or of one variable's states.

    A string is always a name and an int always an index. An int that spells the name of another
    entry could be meant either way, and is refused. Names that were given as numbers or bools keep
    those `values`, by which a float or a bool finds them. A tuple finds the name that spells it.

    Where the names are `labelled`, as a graph's nodes are, an int is the name that it spells.
    """

    labelled = False

    def __init__(self, kind: str, count: int, labels: Sequence[Any] | None, owner: str) -> None:
        self._kind, self._count, self._owner = kind, count, owner
        if isinstance(labels, str):
            raise InputError(f"{owner} needs a sequence of {kind} names, not one string")
        self.given = None if labels is None else tuple(map(_plain_label, labels))
        given = enumerate(self.given or ())
        self.values = {label: index for index, label in given if not isinstance(label, str)}
        if self.given is not None and len(self.given) != count:
            raise InputError(f"{owner} has {count} {kind}s but {len(self.given)} {kind} names")
        if self.given is not None and len(self._indices) != count:
            repeated = Counter(self.labels).most_common(1)[0][0]
            raise InputError(f"{owner} has two {kind}s named {repeated!r}")

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(map(str, range(self._count) if self.given is None else self.given))

    @functools.cached_property
    def _indices(self) -> dict[str, int]:
        return {label: index for index, label in enumerate(self.labels)}

    def index(self, key: Key) -> int:
        if isinstance(key, tuple):
            return self.index(self.name_of(key) or str(key))
        if isinstance(key, str):
            if key not in self._indices:
                raise InputError(f"{self._owner} has no {self._kind} {key!r}; {self._hint(key)}")
            return self._indices[key]
        key = _plain(key)
        if isinstance(key, bool | float) and key in self.values:
            return self.values[key]
        if isinstance(key, bool) and self.labels != ("0", "1"):
            raise InputError(f"{key} is ambiguous for {self._owner}; {self._hint(str(key))}")
        try:
            index = operator.index(key)
        except TypeError:
            raise InputError(
                f"a {self._kind} of {self._owner} is a name or an index, not {key!r}"
            ) from None
        if self.labelled and str(index) in self._indices:
            return self._indices[str(index)]
        if self.labelled and self.values and 0 <= index < self._count:
            taken = f"so it is taken as the position of {self.labels[index]!r}"
            warn(f"no {self._kind} is labelled {index}, {taken}")
        named = self._indices.get(str(index), self.values.get(index, index))
        if named != index:
            raise InputError(
                f"{index} is ambiguous for {self._owner}, where another {self._kind} than that at "
                f"index {index} is named {self.labels[named]!r}: give the name as a string"
            )
        if not 0 <= index < len(self.labels):
            raise InputError(
                f"{self._owner} has no {self._kind} at index {index}; {self._hint(str(index))}"
            )
        return index

    def indices(self, keys: Key | Iterable[Key]) -> list[int]:
        """Of several keys, or of a single one."""
        if isinstance(keys, str | int) or (isinstance(keys, tuple) and self.name_of(keys)):
            return [self.index(keys)]
        return [self.index(key) for key in keys]

    def name_of(self, key: tuple[Any, ...]) -> str | None:
        """The name that a tuple was given as, if any. pgmpy's dynamic nodes print unquoted."""
        spellings = str(key), str(tuple(map(_plain, key))), f"({', '.join(map(str, key))})"
        return next((name for name in spellings if name in self._indices), None)

    def spelt(self, value: Any) -> int:
        """As `index`, but never a position: a number or a bool stands for the name it spells."""
        if (index := self._indices.get(str(value))) is not None or isinstance(value, str):
            return self.index(value) if index is None else index
        value = _plain(value)
        if isinstance(value, bool):
            found = [
                n for n, label in enumerate(self.labels) if label.lower() == str(value).lower()
            ]
            if len(found) == 1:
                return found[0]
        if isinstance(value, int | float):
            if value in self.values:
                return self.values[value]
            whole = str(int(value)) if value % 1 == 0 else ""
            found = [n for n, label in enumerate(self.labels) if _as_number(label) == value]
            if len(found) == 1 or whole in self._indices:
                return self._indices.get(whole, found[0])
        return self.index(str(value))

    def resembles(self, name: Any) -> bool:
        """Whether a name is one of these, or near enough to be a slip for one."""
        text = str(name).strip().lower()[:200]
        if _as_number(text) is not None and any(map(str.isdecimal, self.labels)):
            return True
        return bool(difflib.get_close_matches(text, [*map(str.lower, self.labels)], 1, _NEAR))

    def _hint(self, wrong: str) -> str:
        if len(self.labels) <= _LISTED:
            return f"valid names: {quoted(self.labels)}"
        if self.labels == tuple(map(str, range(len(self.labels)))):
            return f"valid are 0 to {len(self.labels) - 1}"
        by_lower = {label.lower(): label for label in self.labels}
        nearest = difflib.get_close_matches(wrong.lower()[:200], by_lower, n=3, cutoff=0)
        return f"nearest names: {quoted([by_lower[label] for label in nearest])}"


def _as_number(label: str) -> float | None:
    try:
        return None if "_" in label else float(label)
    except ValueError:
        return None


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _plain_label(label: Any) -> str | int | float:
    """A number or a bool if it is one that prints the same; otherwise text."""
    value = _plain(label)
    return value if type(value) in (bool, int, float) and str(value) == str(label) else str(label)


def says_on(label: Any) -> bool:
    return str(label).lower() in _ON


def says_off(label: Any) -> bool:
    return str(label).lower() in _OFF


def quoted(labels: Sequence[str], most: int = _LISTED) -> str:
    rest = f" and {len(labels) - most} more" if len(labels) > most else ""
    return ", ".join(map(repr, labels[:most])) + rest
