"""Pickles of version 1 name private modules that have since moved. These stand in for them."""

import importlib.abc
import importlib.machinery
import sys
from types import ModuleType
from typing import Any

_PACKAGE = __package__.partition(".")[0]
_GONE = {
    f"{_PACKAGE}.{folder}.{name}".rstrip(".")
    for folder, names in {
        "_inference": ("", "answers", "inspection", "problem", "result"),
        "_planning": ("dependence", "network", "search", "simplify", "stage", "tree"),
    }.items()
    for name in names
}
_PUBLIC = ("Plan", "Result", "Round")


class Remains:
    """An object of a private class, as its attributes alone."""

    def __new__(cls, *_: Any) -> "Remains":
        return super().__new__(cls)


class _Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> importlib.machinery.ModuleSpec | None:
        return (
            importlib.machinery.ModuleSpec(name, self, is_package=True) if name in _GONE else None
        )

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _stand_in_for


def _stand_in_for(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(sys.modules[_PACKAGE], name) if name in _PUBLIC else Remains


def stand_in() -> None:
    sys.meta_path.append(_Finder())
