"""Spins that come with labels: in a frame, a series, a mapping, a graph or pairs of names."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..._arrays import Array, integers
from ..._errors import InputError
from ..._runtime.transforms import as_array
from ..factors import Factor, FactorStack
from ..model import Model
from ..names import quoted
from ..tensors import is_frame, stacked

Labels = list[Any] | None  # one for each spin; None if they are numbered from 0


class Edges(NamedTuple):
    pairs: Array  # (edges, 2)
    spins: int  # how many, at least
    labels: Labels = None


def read_edges(edges: Any) -> Edges:
    if hasattr(edges, "nodes") and hasattr(edges, "edges"):
        return labelled_edges(edges.edges(), edges.nodes)
    is_array = isinstance(edges, Tensor | np.ndarray) or is_frame(edges)
    try:
        listed = edges if is_array else list(edges)
        if not is_array and any(isinstance(edge, str) for edge in listed):
            raise TypeError
        pairs = as_array(edges) if isinstance(edges, Tensor) else _as_array(listed)
    except (TypeError, ValueError):
        raise InputError("edges must be pairs of spins, of shape (edges, 2), or a graph") from None
    if pairs.size and pairs.shape[1:] != (2,):
        hint = "; transpose them, and list each edge once" * (pairs.ndim == 2 == len(pairs))
        raise InputError(f"edges must have shape (edges, 2), not {pairs.shape}{hint}")
    pairs = pairs.reshape(-1, 2)
    if pairs.dtype.kind in "OUS":
        return labelled_edges(pairs.tolist())
    if pairs.dtype.kind == "b" or not (np.isfinite(pairs) & (pairs == np.floor(pairs))).all():
        raise InputError("the spins of an edge are whole numbers or names")
    if (negative := pairs.min(1, initial=0) < 0).any():
        edge = tuple(pairs[negative.argmax()].tolist())
        raise InputError(f"spins are numbered from 0, and the edge {edge} is not")
    return Edges(pairs.astype(np.int64), int(pairs.max(initial=0)) + 1)


def labelled_edges(pairs: Iterable[Any], known: Iterable[Any] = ()) -> Edges:
    """Spins are in the order in which they are first named, unless they are just 0 to n - 1."""
    ends = [end for pair in pairs for end in pair]
    labels = _unless_numbers(spins := list(dict.fromkeys([*known, *ends])))
    places = {label: place for place, label in enumerate(labels or range(len(spins)))}
    return Edges(integers([places[end] for end in ends]).reshape(-1, 2), len(spins), labels)


def read_frame(matrix: Any, what: str) -> tuple[Any, Labels]:
    """A frame as an array whose rows and columns are in one order, and their labels."""
    if not is_frame(matrix) or matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        return matrix, None
    rows, columns, numbers = [*matrix.index], [*matrix.columns], [*range(len(matrix))]
    if set(rows) == set(columns) and len(set(rows)) == len(rows):
        order = _unless_numbers(rows) or numbers
        return matrix.loc[order, order].to_numpy(), _unless_numbers(rows)
    if numbers not in (rows, columns):
        raise InputError(f"the rows and the columns of {what} must have the same labels, once each")
    return matrix.to_numpy(), columns if rows == numbers else rows


def read_fields(fields: Any, labels: Labels, count: int) -> tuple[Any, Labels]:
    """In the order of the `count` spins, and their labels. Labelled fields may add spins."""
    if is_frame(fields):
        axis = fields.index if fields.ndim == 1 else fields.columns
        keys, values = [*axis], [*fields.to_numpy().T]
    elif isinstance(fields, Mapping):
        keys, values = [*fields], [*fields.values()]
    else:
        return fields, labels
    spins, numbers = labels or [*range(count)], [*range(len(keys))]
    is_other = is_frame(fields) and len(keys) == count and set(keys) != set(spins)
    if is_other and (labels is None or keys == numbers):
        spins = keys  # only one side has labels, so they pair by position
        labels = labels or keys
    else:
        spins = [*dict.fromkeys([*spins, *keys])]
        labels = _unless_numbers(spins)
    given = dict(zip(keys, values, strict=True))
    if len(given) < len(keys):
        raise InputError("fields have a label twice")
    if missing := [str(spin) for spin in spins if spin not in given]:
        raise InputError(f"fields are paired with spins by label, and lack {quoted(missing)}")
    ordered = [given[spin] for spin in (spins if labels else sorted(spins))]
    whole = stacked(ordered, "fields")
    return whole if any(isinstance(each, Tensor) for each in ordered) else whole.numpy(), labels


def labelled_model(
    factors: list[Factor | FactorStack], count: int, labels: Labels, states: tuple[str, str]
) -> Model:
    model = Model([2] * count, factors, variables=labels, states=[states] * count)
    return model if labels is None else model._labelled()


def _as_array(edges: Any) -> Array:
    """Of numbers if they all are, and else of the labels as they were given."""
    if isinstance(edges, list) and edges and any(isinstance(end, tuple) for end in edges[0]):
        return np.array([np.fromiter(edge, object) for edge in edges])  # such as a lattice's (x, y)
    numbers = np.asarray(edges)
    return np.asarray(edges, object) if numbers.dtype.kind in "US" else numbers


def _unless_numbers(labels: list[Any]) -> Labels:
    return None if set(labels) == set(range(len(labels))) else labels
