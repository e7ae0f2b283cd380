"""Pickles of version 1 name private modules that have since moved. These stand in for them."""

import importlib.abc
import importlib.machinery
import sys
from types import ModuleType
from typing import Any

_PACKAGE = __package__.partition(".")[0]
_GONE = {
    f"{_PACKAGE}.{name}"
    for name in (
        "_inference",
        *(f"_inference.{own}" for own in ("answers", "inspection", "problem", "result")),
        "_planning.network",
    )
}
_PRIVATE = (
    "ByVariable",
    "CellMap",
    "Network",
    "Problem",
    "_dependence_matrix",
    "_exact_draws",
    "_traced_draws",
)


class Remains:
    """An object of a private class, as its attributes alone."""


class _Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> importlib.machinery.ModuleSpec | None:
        return (
            importlib.machinery.ModuleSpec(name, self, is_package=True) if name in _GONE else None
        )

    def exec_module(self, module: ModuleType) -> None:
        package = sys.modules[_PACKAGE]
        vars(module).update({name: getattr(package, name) for name in ("Plan", "Result", "Round")})
        vars(module).update(dict.fromkeys(_PRIVATE, Remains))


def stand_in() -> None:
    sys.meta_path.append(_Finder())
