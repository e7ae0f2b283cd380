"""All that plans depend on: a model without its values. Equal structures are checked once."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from .._arrays import Array, Ragged, boundaries, digest, distinct, flags, integers, ranges
from .._errors import InputError
from .._runtime.cache import CACHE
from .factors import Factor, FactorStack
from .network import Network, Totals
from .wide.factor import WideFactor

MAX_STATES = 10_000_000  # over all variables


class _Scopes:
    """A stack's scopes as a key. The hash reads a sample, and equality all of them."""

    def __init__(self, array: Array) -> None:
        self.array = array

    def __hash__(self) -> int:
        return hash((self.array.shape, self.array[:: len(self.array) // 64 + 1].tobytes()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Scopes) and np.array_equal(self.array, other.array)


class Entry(NamedTuple):
    """One of a model's factors."""

    scopes: tuple[int, ...] | _Scopes
    shape: tuple[int, ...]  # of one table
    stored: int  # tables; 1 if a stack shares one
    part: int  # 0 for a stack without scopes, which has no cells

    @property
    def tables(self) -> int:
        return 1 if isinstance(self.scopes, tuple) else len(self.scopes.array)


class Structure:
    """Factors of one batch shape form a *part*, so that no table is copied for each model.

    The cells of `network` are a table of evidence for each variable, which is part 0, and then
    the other parts. Its tables are those of the evidence, then the factors' in their own order.
    """

    def __init__(
        self, cardinalities: tuple[int, ...], entries: tuple[Entry, ...], name: Callable[[int], str]
    ) -> None:
        self.entries, self._hash = entries, hash((cardinalities, entries))
        sizes = _checked_sizes(cardinalities)
        counts = integers([entry.tables for entry in entries])
        self.first_tables = len(sizes) + boundaries(counts)
        scopes = Ragged.joined([Ragged.singles(np.arange(len(sizes))), _all_scopes(entries)])
        cells = integers([math.prod(entry.shape) for entry in entries])
        stored, parts = (integers([entry[field] for entry in entries]) for field in (2, 3))
        self.cells = cells * stored  # of each entry
        by_part = np.argsort(parts, kind="stable")
        self.members = Ragged(by_part, boundaries(np.bincount(parts, minlength=1))).tolist()
        bounds = sizes.sum() + boundaries(self.cells[by_part])
        firsts = np.empty_like(cells)
        firsts[by_part] = bounds[:-1]
        self.part_starts = [
            0,
            *(int(firsts[members[0]]) for members in self.members[1:]),
            int(bounds[-1]),
        ]
        steps = ranges(0 * counts, counts) * np.repeat(cells * (stored > 1), counts)
        starts = np.concatenate([boundaries(sizes)[:-1], np.repeat(firsts, counts) + steps])
        self.network = Network(sizes, scopes, starts, int(bounds[-1]))
        self._check(name)

    def with_totals(self, totals: Totals) -> "Structure":
        def tied() -> Structure:
            other = copy.copy(self)
            other.network = replace(self.network, totals=totals)
            return other

        return CACHE.get((self, digest([totals.members.values, totals.members.bounds])), tied)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Structure)
            and self.entries == other.entries
            and self.network.totals is other.network.totals
            and np.array_equal(self.network.cardinalities, other.network.cardinalities)
        )

    @functools.cached_property
    def scopes(self) -> Ragged:
        """Of the factors' tables."""
        return self.network.scopes.take(np.arange(*self.first_tables[[0, -1]]))

    @functools.cached_property
    def stored(self) -> list[Array]:
        """For each part after the evidence, where its distinct tables start in it."""
        starts = distinct(self.network.starts)
        runs = np.split(starts, np.searchsorted(starts, self.part_starts[1:-1]))
        return [run - run[0] for run in runs[1:]]

    @functools.cached_property
    def readers(self) -> list[list[tuple[Array, Array, Array]]]:
        """By part and arity: starts (tables,), and variables and strides (arity, tables)."""
        network, readers = self.network, []
        for first, last in pairwise(self.part_starts[1:]):
            inside = (network.starts >= first) & (network.starts < last)
            arities = np.where(inside, network.scopes.lengths, -1)
            by_arity = []
            for arity in distinct(arities[inside]).tolist():
                tables = np.flatnonzero(arities == arity)
                places = network.scopes.bounds[tables] + np.arange(arity)[:, None]
                starts = network.starts[tables] - first
                by_arity.append((starts, network.scopes.values[places], network.strides[places]))
            readers.append(by_arity)
        return readers

    @functools.cached_property
    def joint_cells(self) -> Array:
        """Flags the cells of tables over several variables."""
        network = self.network
        wide = flags(network.size, network.starts[network.scopes.lengths > 1])
        return np.repeat(wide[distinct(network.starts)], network.stored_sizes)

    def describe(self, table: int, name: Callable[[int], str]) -> str:
        number = int(np.searchsorted(self.first_tables, table, side="right")) - 1
        stacked = not isinstance(self.entries[number].scopes, tuple)
        row = f", row {table - self.first_tables[number]}" if stacked else ""
        scope = self.network.scopes[table].tolist()
        rest = f" and {len(scope) - 6} more" if len(scope) > 6 else ""
        names = ", ".join(repr(name(variable)) for variable in scope[:6]) + rest
        return f"factor {number}{row} (over {names or 'no variable'})"

    def _check(self, name: Callable[[int], str]) -> None:
        sizes, scopes = self.network.cardinalities, self.network.scopes
        tables = scopes.owners
        if (outside := (scopes.values < 0) | (scopes.values >= len(sizes))).any():
            table = tables[outside.argmax()]
            number = np.searchsorted(self.first_tables, table, side="right") - 1
            scope = tuple(scopes[table].tolist())
            raise InputError(
                f"factor {number} has scope {scope}; variables are 0 to {len(sizes) - 1}"
            )
        pairs = np.sort(tables * len(sizes) + scopes.values)
        if (repeats := pairs[1:] == pairs[:-1]).any():
            table = pairs[repeats.argmax()] // len(sizes)
            raise InputError(f"{self.describe(table, name)} repeats a variable")
        rows = np.repeat(np.arange(len(self.entries)), np.diff(self.first_tables))
        given = Ragged.of(entry.shape for entry in self.entries).take(rows)
        wrong = given.lengths != self.scopes.lengths
        if not wrong.any():
            wrong = given.sums(given.values != sizes[self.scopes.values]) > 0
        if wrong.any():
            row = int(wrong.argmax())
            shape, needed = (tuple(a.tolist()) for a in (given[row], sizes[self.scopes[row]]))
            table = self.describe(len(sizes) + row, name)
            raise InputError(f"{table} has tables of shape {shape}, which should be {needed}")


def structure_of(
    cardinalities: tuple[int, ...],
    factors: Sequence[Factor | FactorStack | WideFactor],
    name: Callable[[int], str],
) -> tuple[Structure, list[torch.Size]]:
    """Also returns the batch shape of each part after the evidence."""
    parts: dict[torch.Size, int] = {}
    entries = []
    for number, factor in enumerate(factors):
        if isinstance(factor, WideFactor):  # its tables are made for each query
            entries.append(Entry(_Scopes(np.empty((0, 0), np.int64)), (), stored=0, part=0))
            continue
        if not isinstance(factor, Factor | FactorStack):
            raise InputError(f"factor {number} is a {type(factor).__name__}, not a Factor")
        given = factor.log_values.shape
        scopes = factor.scope if isinstance(factor, Factor) else _Scopes(factor.scopes)
        arity = len(scopes) if isinstance(scopes, tuple) else scopes.array.shape[1]
        leading, stored = given[: max(0, len(given) - arity)], 1
        shape = tuple(given[len(leading) :])
        if isinstance(scopes, _Scopes) and not len(scopes.array):
            entries.append(Entry(scopes, shape, stored=0, part=0))
            continue
        if isinstance(scopes, _Scopes):
            leading, stored, count = leading[:-1], leading[-1:].numel(), len(scopes.array)
            if stored not in (1, count):
                raise InputError(f"factor {number} has {count} scopes but shape {tuple(given)}")
        entries.append(Entry(scopes, shape, stored, parts.setdefault(leading, len(parts) + 1)))
    key = cardinalities, tuple(entries)
    return CACHE.get(key, lambda: Structure(*key, name)), list(parts)


def _all_scopes(entries: Sequence[Entry]) -> Ragged:
    pieces: list[Ragged] = []
    singles: list[tuple[int, ...]] = []
    for entry in entries:
        if isinstance(entry.scopes, tuple):
            singles.append(entry.scopes)
        else:
            rows, arity = entry.scopes.array.shape
            pieces += (
                Ragged.of(singles),
                Ragged(entry.scopes.array.ravel(), arity * np.arange(rows + 1)),
            )
            singles = []
    try:
        return Ragged.joined([*pieces, Ragged.of(singles)])
    except OverflowError:
        raise InputError("a scope holds a number too large to be a variable's index") from None


def _checked_sizes(cardinalities: tuple[int, ...]) -> Array:
    if not cardinalities:
        raise InputError("a model needs at least one variable")
    if (least := min(cardinalities)) < 1:
        raise InputError(f"variable {cardinalities.index(least)} has {least} states")
    if (total := sum(cardinalities)) > MAX_STATES:
        raise InputError(f"the variables have {total:,} states; the limit is {MAX_STATES:,}")
    return integers(cardinalities)
