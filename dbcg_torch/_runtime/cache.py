"""Structures and plans that are kept from call to call, within a bound on their memory.

Keys never hold a table's values, only shapes and which states are possible, so changing a table in
place cannot make an entry stale.
"""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

T = TypeVar("T")

MOST_BYTES = 256e6
_PACKAGE = __package__.partition(".")[0]
_MOST_ENTRIES = 256
_SAMPLE = 16  # of a long list's items, from which its size is guessed


class Cache:
    """The least recently used entry goes first."""

    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, tuple[Any, float]] = OrderedDict()
        self.unlock()

    def unlock(self) -> None:
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return self._entries[key][0]
        value = make()
        self.put(key, value)
        return value

    def put(self, key: Hashable, value: Any) -> None:
        # Doubled for what networks and plans derive later, on demand.
        size = 2 * _footprint((key, value), set())
        with self._lock:
            if size <= MOST_BYTES:
                self._entries[key] = value, size
            while self.bytes > MOST_BYTES or len(self._entries) > _MOST_ENTRIES:
                self._entries.popitem(last=False)

    @property
    def bytes(self) -> float:
        return sum(size for _, size in self._entries.values())


def _footprint(value: Any, seen: set[int]) -> float:
    if id(value) in seen:
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray | Tensor | memoryview):
        return 200 + value.nbytes
    if isinstance(value, bytes):
        return len(value)
    if isinstance(value, dict):
        value = list(value.values())
    elif type(value).__module__.startswith(_PACKAGE) and hasattr(value, "__dict__"):
        value = list(vars(value).values())
    if not isinstance(value, list | tuple):
        return 16
    sample = value[:: max(1, len(value) // _SAMPLE)]
    return 64 + len(value) * (
        8 + sum(_footprint(item, seen) for item in sample) / max(len(sample), 1)
    )


CACHE = Cache()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=CACHE.unlock)  # another thread may have held the lock
