"""The scratch space of the running call. Engines take as many chains at a time as fit in it."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

_SHARE = 1 / 4  # of the memory budget
_MOST_BYTES = 2**31  # more fills no GPU better
_bytes: ContextVar[int] = ContextVar("scratch", default=_MOST_BYTES)


@contextlib.contextmanager
def scratch_within(memory: float) -> Iterator[None]:
    token = _bytes.set(int(min(_SHARE * memory, _MOST_BYTES)))
    try:
        yield
    finally:
        _bytes.reset(token)


def scratch_bytes() -> int:
    return _bytes.get()
