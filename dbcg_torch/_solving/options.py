"""The keyword arguments of the public functions: their types, and their checks."""

import difflib
import math
import numbers
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any, TypedDict, get_args

from .._errors import InputError, warn
from .._settings import Estimator, OnImpossible, Partition, Scan, Settings
from .methods.table import MethodName, SamplerName, SearchName, able, methods

if TYPE_CHECKING:  # the command line checks its options before torch is imported
    import torch

    from .problems.questions import Question


class _ChainOptions(TypedDict, total=False):
    sweeps: int | None
    chains: int | None
    alpha: int | None
    beta: int | None
    gamma: int | None
    scan: Scan
    seed: int | None
    generator: "torch.Generator | None"
    memory: float | str | None


class _CallOptions(_ChainOptions, total=False):
    time: float | None
    device: "str | torch.device | None"
    progress: bool
    distributed: bool


class _RunOptions(_CallOptions, total=False):
    temperatures: "Sequence[float] | torch.Tensor | None"
    tolerance: float | None
    partition: Partition | None
    start: "torch.Tensor | None"
    estimator: Estimator | None
    round_sweeps: int | None
    round_growth: float | None
    checkpoint: str | os.PathLike[str] | None
    callback: Callable[[Any], object] | None


class Options(_RunOptions, total=False):
    """Of `expectation`, `log_partition`, `sample` and `joint`."""

    method: MethodName
    bond: int | None
    impossible: OnImpossible


class MarginalsOptions(Options, total=False):
    factor_marginals: bool


class SamplerOptions(_RunOptions, total=False):
    method: SamplerName
    factor_marginals: bool


class SearchOptions(_CallOptions, total=False):
    method: SearchName
    impossible: OnImpossible


class FitOptions(TypedDict, total=False):
    method: MethodName
    sweeps: int | None
    chains: int | None
    seed: int | None
    generator: "torch.Generator | None"
    device: "str | torch.device | None"
    memory: float | str | None
    progress: bool
    distributed: bool


class LayerOptions(_ChainOptions, total=False):
    method: MethodName
    bond: int | None
    partition: Partition | None
    estimator: Estimator | None


def parse(options: Mapping[str, Any]) -> Settings:
    known = [field.name for field in fields(Settings)]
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
        if not able(given["method"], "partition"):
            raise InputError(f"method {given['method']!r} takes no partition")
    if "start" in given:
        given.setdefault("chains", len(given["start"]))
        if given.setdefault("method", "auto") == "auto":
            given["method"] = "gibbs"
        if not able(given["method"], "start"):
            raise InputError(f"method {given['method']!r} takes no start; the paper's samplers do")
    if not callable(given.get("callback", print)):
        raise InputError("callback must be a function")
    return Settings(**given)


def checked_for(settings: Settings, kind: type["Question"], caller: str) -> Settings:
    """Raises if the method cannot answer such a question, and warns of options that are ignored."""
    if not (candidates := able(name := settings.method, kind.need)):
        *others, last = (repr(each) for each in methods() if able(each, kind.need))
        raise InputError(
            f"{caller} takes method {', '.join(others)} or {last}; {name!r} gives no {kind.need}"
        )
    for option in _given(settings):
        if option in kind.ignores:
            warn(f"{caller} ignores the option {option}")
        elif not any(method.heeds(option, kind) for method in candidates):
            warn(f"{caller} ignores the option {option} under method {name!r}")
    return settings


def refuse_others(settings: Settings, allowed: type, caller: str) -> None:
    """Raises if an option that the typed dictionary lacks is not at its default."""
    for option in _given(settings):
        if option not in allowed.__annotations__:
            raise InputError(f"{caller} takes no {option} option")


def _given(settings: Settings) -> list[str]:
    values = ((field, getattr(settings, field.name)) for field in fields(settings))
    return [
        field.name
        for field, value in values
        if value is not None and (field.default is None or value != field.default)
    ]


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


def _temperatures(name: str, value: Any) -> "torch.Tensor":
    from .._model.tensors import as_floats

    values = as_floats(value, name)
    if values.dim() != 1 or not len(values) or not (values.isfinite() & (values > 0)).all():
        raise InputError(f"{name} must be a sequence of one or more positive, finite numbers")
    return values


def checked_start(name: str, value: Any) -> "torch.Tensor":
    from .._model.tensors import with_gaps

    states, gaps = with_gaps(value, name)
    if states.is_floating_point() or states.dim() < 2 or not states.numel() or gaps is not None:
        raise InputError(f"{name} must be integer states of shape (chains, *batch, variables)")
    return states.detach().long()


def _generator(name: str, value: Any) -> Any:
    if not hasattr(value, "initial_seed"):
        raise InputError(f"{name} must be a torch.Generator, not a {type(value).__name__}")
    return value


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "method": _one_of(get_args(MethodName)),
    "estimator": _one_of(get_args(Estimator)),
    "scan": _one_of(get_args(Scan)),
    "impossible": _one_of(get_args(OnImpossible)),
    "time": _positive,
    "tolerance": _positive,
    "round_growth": _growth,
    "memory": _size,
    "partition": _partition,
    "temperatures": _temperatures,
    "generator": _generator,
    "start": checked_start,
    "seed": _whole(0, 2**64 - 1),
    **dict.fromkeys(("sweeps", "chains", "round_sweeps", "bond"), _whole(1)),
    **dict.fromkeys(("alpha", "beta", "gamma"), _whole(0)),
}

whole_number = _whole(1)
