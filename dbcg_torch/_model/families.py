"""What makes factors the conditional tables of a Bayesian network."""

import graphlib
from collections.abc import Iterable, Mapping
from typing import TypeVar

T = TypeVar("T")


def cycle_among(parents: Mapping[T, Iterable[T]]) -> list[T] | None:
    try:
        graphlib.TopologicalSorter(parents).prepare()
    except graphlib.CycleError as error:
        return list(error.args[1])
    return None
