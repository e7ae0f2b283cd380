"""The UAI competition's results: MAR (marginals), PR (log10 Z), MPE and MMAP (best states).

Also its query files, which list the variables of an MMAP task.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._arrays import Array
from .._errors import InputError
from .._model.model import Model
from .evidence import read_json
from .text.source import BadEntry, Source, log_entries, shown
from .text.words import Words


def read_marginals(source: Source, model: Model) -> Array:
    """All states' probabilities end to end, from a MAR file or from this package's JSON."""
    if source.text.lstrip().startswith("{"):
        return _from_json(source, model)
    words = _block(source, "MAR")
    size = 1 + len(model.variables) + sum(model.cardinalities)
    if words.left == size + 1 and words.all[words.at] == "1":  # the older form counts samples
        words.at += 1
    if (count := words.count("the number of variables")) != len(model.variables):
        raise words.error(f"{count} variables, but the model has {len(model.variables)}")
    marginals = []
    for name, states in zip(model.variables, model.cardinalities, strict=True):
        if (count := words.count(f"the number of states of variable {name!r}")) != states:
            raise words.error(f"variable {name!r} has {count} states here, {states} in the model")
        try:
            logs = log_entries(words.take(states, f"variable {name!r}"))
        except BadEntry as bad:
            raise words.error(f"variable {name!r}: {bad.cause}") from None
        marginals.append(np.exp(logs.clip(max=1)))
        if abs(marginals[-1].sum() - 1) > 0.01:
            raise words.error(f"the probabilities of variable {name!r} do not sum to 1")
    return np.concatenate(marginals)


def read_log_z(source: Source) -> float:
    """The natural log, from a PR file."""
    words = _block(source, "PR")
    word = words.all[-1] if words.left else ""
    try:
        return float(word) * math.log(10)
    except ValueError:
        raise words.error(f"expected log10 Z, but found {shown(word)}") from None


def read_query(source: Source, model: Model) -> list[int]:
    """A count, and then so many variables."""
    words, variables = Words(source), {}
    for _ in range(count := words.count("the number of variables")):
        variable = words.count(f"a variable's index ({count} were announced)")
        if variable >= len(model.variables):
            raise words.error(f"variable {variable} is outside 0 to {len(model.variables) - 1}")
        if variable in variables:
            raise words.error(f"variable {variable} is listed twice")
        variables[variable] = True
    if words.left:
        raise words.error(f"more follows the {count} variables that were announced", words.at)
    return list(variables)


def write_marginals(marginals: Sequence[Sequence[float]]) -> str:
    parts = (" ".join([str(len(row)), *(f"{p:.9g}" for p in row)]) for row in marginals)
    return f"MAR\n{len(marginals)} {' '.join(parts)}\n"


def write_log_z(log_z: float) -> str:
    return f"PR\n{log_z / math.log(10):.12g}\n"


def _block(source: Source, task: str) -> Words:
    """The words of the last solution under the heading `task`."""
    words = Words(source)
    start, end, inside = None, len(words.all), False
    for index, word in enumerate(map(str.upper, words.all)):
        if word == task or (inside and word == "-BEGIN-"):
            start, end, inside = index + 1, len(words.all), True
        elif inside and word in ("PR", "MAR", "MAP", "MPE", "MMAP", "STATUS"):
            end, inside = index, False
    if start is None:
        raise source.error(0, f"no {task} heading, so this is not a UAI result")
    words.at, words.all = start, words.all[:end]
    return words


def _from_json(source: Source, model: Model) -> Array:
    content = read_json(source)
    marginals: list[float] = []
    for name in model.variables:
        try:
            row = [float(content["marginals"][name][state]) for state in model.states(name)]
        except (LookupError, TypeError, ValueError, OverflowError):
            row = []
        if not (abs(sum(row) - 1) < 0.01 and min(row) >= 0):
            raise InputError(f"{source.name}: 'marginals' has no distribution for {name!r}")
        marginals += row
    return np.array(marginals)


def write_state(states: list[int], variables: Sequence[int] | None) -> str:
    """MPE for all variables, and MMAP for some."""
    if variables is None:
        return f"MPE\n{' '.join(map(str, [len(states), *states]))}\n"
    pairs = (f"{variable} {state}" for variable, state in zip(variables, states, strict=True))
    return f"MMAP\n{len(states)} {' '.join(pairs)}\n"
