"""What the formats of Bayesian networks share: named variables, each with a conditional table."""

import math
from collections import Counter

import numpy as np

from ..._arrays import Array
from ..._model.factors import Factor
from ..._model.families import cycle_among
from ..._model.kinds import AnyFactor
from ..._model.model import Model
from ..._model.names import quoted
from ..._model.wide.noisy import NoisyMax
from ..text.source import MAX_CELLS, BadEntry, Source, log_entries

_MAX_PARENTS = 10_000
_ROUNDING = 1e-6  # of writers that subtract in float32


def row_error(logs: Array) -> Array:
    """How far each row of a table of logs is from summing to 1."""
    return np.abs(np.exp(logs.clip(max=1)).sum(1) - 1)


class NetworkBuilder:
    """Every method takes the position in the source that an error should point at."""

    def __init__(self, source: Source, normalise: bool = False) -> None:
        self._source, self._normalise = source, normalise
        self.states: dict[str, list[str]] = {}
        self._declared_at: dict[str, int] = {}
        self._tables: dict[str, tuple[list[str], Array]] = {}
        self._cells = 0
        self._warned: set[str] = set()
        self._noisy: set[str] = set()

    def declare(self, at: int, name: str, states: list[str]) -> None:
        if name in self.states:
            raise self._source.error(at, f"variable {name!r} is declared twice")
        if not name or not states:
            raise self._source.error(at, f"variable {name!r} needs a name and states")
        if len(set(states)) < len(states):
            repeated = Counter(states).most_common(1)[0][0]
            raise self._source.error(at, f"variable {name!r} has two states named {repeated!r}")
        self.states[name], self._declared_at[name] = states, at

    def check_family(self, at: int, child: str, parents: list[str]) -> None:
        for name in (child, *parents):
            if name not in self.states:
                raise self._source.error(at, f"variable {name!r} is not declared")
        if child in self._tables:
            raise self._source.error(at, f"variable {child!r} has two tables")
        if len({child, *parents}) <= len(parents):
            raise self._source.error(at, f"the table of {child!r} repeats a variable")

    def shape(self, at: int, child: str, parents: list[str]) -> tuple[int, int]:
        """Checks a family before anything is allocated for it. Returns its rows and columns."""
        self.check_family(at, child, parents)
        rows = math.prod(len(self.states[parent]) for parent in parents[:_MAX_PARENTS])
        self._cells += rows * len(self.states[child])
        if self._cells > MAX_CELLS or len(parents) > _MAX_PARENTS:
            raise self._source.error(
                at,
                f"the table of {child!r} is past the limit of {MAX_CELLS:,} cells in a model "
                f"or {_MAX_PARENTS:,} parents",
            )
        return rows, len(self.states[child])

    def check_count(self, at: int, child: str, words: list[str], count: int) -> None:
        if len(words) != count:
            found = f"{len(words)} numbers where {count} are needed"
            raise self._source.error(at, f"the table of {child!r} has {found}")

    def logs(self, at: int, child: str, words: list[str]) -> Array:
        if any(_is_rounded_zero(word) for word in words if word[0] == "-"):
            words = ["0" if _is_rounded_zero(word) else word for word in words]
            self.warn_once(at, "{child} has a negative entry within rounding of 0; it is 0", child)
        try:
            return log_entries(words)
        except BadEntry as bad:
            word = max(at, self._source.text.find(words[bad.index], at))
            raise self._source.error(word, f"the table of {child!r}: {bad.cause}") from None

    def table(self, at: int, child: str, parents: list[str], words: list[str]) -> Array:
        """The logs of a table with the child fastest, then the last parent."""
        shape = self.shape(at, child, parents)
        self.check_count(at, child, words, math.prod(shape))
        return self.logs(at, child, words).reshape(shape)

    def add(self, at: int, child: str, parents: list[str], logs: Array) -> None:
        """`logs` has the shape that `shape` returned."""
        if logs.max() == -np.inf:
            raise self._source.error(at, f"the table of {child!r} is all zeros")
        off = row_error(logs) > 0.01
        if self._normalise and (counts := off & (logs.max(1) > -np.inf)).any():
            logs[counts] -= np.logaddexp.reduce(logs[counts], 1, keepdims=True)
            cause = "a row of {child} does not sum to 1, so such rows are normalised"
            self.warn_once(at, f"{cause}; keep_rows=True or --keep-rows keeps them", child)
            off &= ~counts
        if off.any():
            self.warn_once(at, "a row of {child} does not sum to 1; it is used as written", child)
        self._tables[child] = parents, logs

    def add_noisy_max(self, at: int, child: str, parents: list[str], effects: Array) -> None:
        """`effects` is as `NoisyMax.of` takes them, but with the highest level first."""
        if effects.shape[1] < 2:
            raise self._source.error(at, f"the noisy node {child!r} needs two states or more")
        self._tables[child] = parents, effects
        self._noisy.add(child)

    def warn_once(self, at: int, cause: str, child: str) -> None:
        if cause not in self._warned:
            self._warned.add(cause)
            self._source.warn(at, cause.format(child=repr(child)))

    def build(self) -> Model:
        if not self.states:
            raise self._source.error(0, "the network has no variables")
        for name, at in self._declared_at.items():
            if name not in self._tables:
                raise self._source.error(at, f"variable {name!r} has no table")
        if cycle := cycle_among({child: family[0] for child, family in self._tables.items()}):
            cause = f"the parents form a cycle: {quoted(cycle)}"
            raise self._source.error(self._declared_at[cycle[0]], cause)
        index = {name: number for number, name in enumerate(self.states)}
        sizes = [len(states) for states in self.states.values()]
        factors: list[AnyFactor] = []
        for name in self.states:
            parents, logs = self._tables[name]
            scope = [index[member] for member in (*parents, name)]
            if name in self._noisy:
                levels = np.arange(sizes[scope[-1]])[::-1]
                factors.append(NoisyMax.of(scope, [sizes[v] for v in scope], levels, logs[:, ::-1]))
                continue
            table = Factor((), logs).log_values.reshape([sizes[variable] for variable in scope])
            factors.append(Factor(scope, table))
        model = Model(sizes, factors, variables=list(self.states), states=[*self.states.values()])
        return model._directed(range(len(sizes)))


def _is_rounded_zero(word: str) -> bool:
    try:
        return -_ROUNDING <= float(word) < 0
    except ValueError:
        return False
