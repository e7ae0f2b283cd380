"""The options of a run, checked once and then passed around as one object."""

import difflib
import math
import numbers
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

from ._errors import InputError

if TYPE_CHECKING:  # the command line reads the choices below before torch is imported
    import torch

PAPER_METHODS = ("gibbs", "sbg", "sbcg", "dbcg")
METHODS = ("auto", "exact", "annealed", *PAPER_METHODS)
ESTIMATORS = ("histogram", "mixture", "rao-blackwell")
SCANS = ("systematic", "random")
ON_IMPOSSIBLE = ("raise", "mark")
FORMATS = ("table", "json", "csv", "uai", "pr")
DEFAULT_SECONDS = 20.0
_PAPER_WIDTH = 8
_ANNEALED_WIDTH = 13  # at most; the budget narrows it


class Partition(NamedTuple):
    """Variables, by name or index, to collapse and to sample in blocks."""

    collapsed: Sequence[int | str]
    blocks: Sequence[Sequence[int | str]]


class Options(TypedDict, total=False):
    """Keyword arguments of the inference functions. `docs/python.md` describes each."""

    method: str
    time: float | None
    sweeps: int | None
    tolerance: float | None
    chains: int | None
    alpha: int | None
    beta: int | None
    gamma: int | None
    partition: Partition | None
    estimator: str | None
    scan: str
    round_sweeps: int | None
    round_growth: float | None
    seed: int | None
    generator: "torch.Generator | None"
    device: "str | torch.device | None"
    memory: float | str | None
    factor_marginals: bool
    checkpoint: str | os.PathLike[str] | None
    callback: Callable[[Any], object] | None
    impossible: str
    progress: bool
    distributed: bool


@dataclass(frozen=True)
class Settings:
    method: str = "auto"
    time: float | None = None
    sweeps: int | None = None
    tolerance: float | None = None
    chains: int | None = None
    alpha: int | None = None
    beta: int | None = None
    gamma: int | None = None
    partition: Partition | None = None
    estimator: str | None = None
    scan: str = "systematic"
    round_sweeps: int | None = None
    round_growth: float | None = None
    seed: int | None = None
    generator: "torch.Generator | None" = None
    device: "str | torch.device | None" = None
    memory: float | None = None
    factor_marginals: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    callback: Callable[[Any], object] | None = None
    impossible: str = "raise"
    progress: bool = False
    distributed: bool = True

    @classmethod
    def parse(cls, options: Mapping[str, Any]) -> "Settings":
        known = [field.name for field in fields(cls)]
        given = {name: value for name, value in options.items() if value is not None}
        for name in options:
            if name not in known:
                nearest = difflib.get_close_matches(name, known, n=1, cutoff=0)[0]
                raise InputError(f"there is no option {name!r}; the nearest is {nearest!r}")
        for name in given.keys() & _CHECKS.keys():
            given[name] = _CHECKS[name](name, given[name])
        if "time" in given and "sweeps" in given:
            raise InputError("give time or sweeps, not both")
        if "seed" in given and "generator" in given:
            raise InputError("give seed or generator, not both")
        if "partition" in given:
            if given.setdefault("method", "auto") == "auto":
                given["method"] = "sbcg"
            if given["method"] not in ("sbg", "sbcg", "dbcg"):
                raise InputError(f"method {given['method']!r} takes no partition")
        if not callable(given.get("callback", print)):
            raise InputError("callback must be a function")
        return cls(**given)

    def allow_only(self, names: Sequence[str], caller: str) -> None:
        for field in fields(self):
            if field.name not in names and getattr(self, field.name) != field.default:
                raise InputError(f"{caller} takes no {field.name} option")

    @property
    def seconds(self) -> float | None:
        """The time budget, or None when the budget is in sweeps."""
        return None if self.sweeps else self.time or DEFAULT_SECONDS

    @property
    def chosen_estimator(self) -> str:
        return self.estimator or ("mixture" if self.method == "gibbs" else "rao-blackwell")

    def widths(self) -> tuple[int, int, int]:
        """α, β and γ. The paper's simpler samplers are those with α, or α and β, at zero."""
        paper = self.method in PAPER_METHODS
        width = _PAPER_WIDTH if paper else _ANNEALED_WIDTH
        alpha = width if self.alpha is None else self.alpha
        beta = width if self.beta is None else self.beta
        gamma = (50 if paper else 400) * alpha if self.gamma is None else self.gamma
        return (
            0 if self.method in ("gibbs", "sbg") else alpha,
            0 if self.method == "gibbs" else beta,
            gamma,
        )


def _one_of(choices: Sequence[str]) -> Callable[[str, Any], str]:
    def check(name: str, value: Any) -> str:
        spelt = str(value).lower().replace("_", "-")
        if spelt not in choices:
            raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
        return spelt

    return check


def _whole(least: int, most: int = 10**15) -> Callable[[str, Any], int]:
    def check(name: str, value: Any) -> int:
        if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
            raise InputError(f"{name} must be a whole number of {least} or more, not {value!r}")
        if int(value) > most:
            raise InputError(f"{name} must be at most {most:,}, not {value!r}")
        return int(value)

    return check


def _positive(name: str, value: Any) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < math.inf
    ):
        raise InputError(f"{name} must be a positive, finite number, not {value!r}")
    return float(value)


def _growth(name: str, value: Any) -> float:
    if not 1 <= _positive(name, value) <= 10:
        raise InputError(f"{name} must be between 1 and 10, not {value!r}")
    return float(value)


def _size(name: str, value: Any) -> float:
    if not isinstance(value, str):
        return _positive(name, value)
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\d\d?)?|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", value.lower())
    if not match:
        raise InputError(f"{name} must be a size such as 500MB or 2GiB, not {value!r}")
    power = " kmgt".index(match[2] or " ")
    return _positive(name, float(match[1]) * (1024 if match[3] else 1000) ** power)


def _partition(name: str, value: Any) -> Partition:
    try:
        collapsed, blocks = value
        if isinstance(collapsed, str) or any(isinstance(block, str) for block in blocks):
            raise TypeError
        return Partition(list(collapsed), [list(block) for block in blocks])
    except (TypeError, ValueError):
        raise InputError(f"{name} must be Partition(collapsed=[...], blocks=[[...]])") from None


def _generator(name: str, value: Any) -> Any:
    if not hasattr(value, "initial_seed"):
        raise InputError(f"{name} must be a torch.Generator, not a {type(value).__name__}")
    return value


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "method": _one_of(METHODS),
    "estimator": _one_of(ESTIMATORS),
    "scan": _one_of(SCANS),
    "impossible": _one_of(ON_IMPOSSIBLE),
    "time": _positive,
    "tolerance": _positive,
    "round_growth": _growth,
    "memory": _size,
    "partition": _partition,
    "generator": _generator,
    "seed": _whole(0, 2**64 - 1),
    **dict.fromkeys(("sweeps", "chains", "round_sweeps"), _whole(1)),
    **dict.fromkeys(("alpha", "beta", "gamma"), _whole(0)),
}
