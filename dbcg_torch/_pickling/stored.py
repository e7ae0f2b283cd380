"""Public classes pickle as versioned plain data, under their public names."""

from typing import Any

from .._errors import InputError
from .version_1 import upgraded

_PACKAGE = __package__.partition(".")[0]
_VERSION = 2  # the first had no number, and held private classes


class Stored:
    """A subclass says in `_plain` what to store, and in `_restore` how to come back from it."""

    __slots__ = ()

    def __init_subclass__(cls, public: bool = True, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if public and cls.__module__.startswith(f"{_PACKAGE}._"):
            cls.__module__ = _PACKAGE

    def _plain(self) -> dict[str, Any]:
        raise NotImplementedError

    def _restore(self, plain: dict[str, Any]) -> None:
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {"version": _VERSION, **self._plain()}

    def __setstate__(self, state: Any) -> None:
        if not isinstance(state, dict) or "version" not in state:
            state = upgraded(self, state)
        elif state["version"] != _VERSION:
            kind = type(self).__name__
            raise InputError(
                f"this {kind} has format {state['version']}, which needs a later release"
            )
        self._restore({key: value for key, value in state.items() if key != "version"})
