"""Schedules: where along a path the steps of a run fall, and when."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._runtime.clock import Clock
from .readings import MOST_CORRELATION, Reading


class Schedule(NamedTuple):
    """A *position* runs from 0 to 1, evenly in the length."""

    inverse_temperatures: list[float]
    lengths: list[float]  # up to each

    @classmethod
    def ladder(cls, scale: float, rungs: int) -> "Schedule":
        """Tables start to matter at an inverse temperature near 1 / scale, so it is geometric."""
        points = np.expm1(np.linspace(0, np.log1p(scale), rungs + 1)[:-1]) / scale
        return cls([*points.tolist(), 1.0], [*map(float, range(rungs + 1))])

    @classmethod
    def measured(cls, readings: Sequence[Reading]) -> "Schedule":
        """By the thermodynamic length, which is the integral of the energy's spread."""
        known = {reading.inverse_temperature: reading.spread for reading in readings} or {0.0: 1.0}
        points = sorted({0.0, 1.0, *known})
        spreads = np.interp(points, list(known), list(known.values())) + 1e-9
        pieces = np.diff(points) * np.convolve(spreads, [0.5, 0.5], "valid")
        return cls(points, [0.0, *np.cumsum(pieces).tolist()])

    @property
    def length(self) -> float:
        return self.lengths[-1]

    def at(self, positions: Array | Sequence[float]) -> list[float]:
        marks = np.multiply(positions, self.length)
        return np.interp(marks, self.lengths, self.inverse_temperatures).tolist()


def slow_length(readings: Sequence[Reading]) -> float:
    """The length, with each part stretched by the root of the steps that chains take to forget."""
    kept = np.minimum([each.autocorrelation for each in readings], MOST_CORRELATION)
    spreads = np.sqrt((1 + kept) / (1 - kept)) * [each.spread for each in readings]
    pairs = zip(readings, spreads, strict=True)
    return Schedule.measured([each._replace(spread=spread) for each, spread in pairs]).length


def paced(
    steps: Iterable[tuple[int, float, float]], position: float, end: float
) -> Iterator[Array]:
    """The positions of each step's sweeps, which reach 1 as that share of the budget is spent.

    `steps` are those of a `Span`.
    """
    for sweeps, before, after in steps:
        reached = 1.0 if after >= end else 1 - (1 - position) * (end - after) / (end - before)
        yield np.linspace(position, reached, sweeps + 1)[1:]
        if (position := reached) == 1:
            return


def within(clock: Clock, steps: float, sweeps: int, share: float, least: float) -> Iterator[Array]:
    """The positions of so many steps of so many sweeps each, which the budget does not count.

    There are fewer if they would take more than that share of the time, down to `least` sweeps.
    """
    started, position, done = clock.spent(), 0.0, 0
    while position < 1:
        done += 1
        timed = 1 if clock.interrupted else (clock.spent() - started) / (share or np.inf)
        reached = min(
            max(done / max(steps, 1), timed, position + 1e-9), done * sweeps / max(least, 1), 1
        )
        yield np.linspace(position, reached, sweeps + 1)[1:]
        position = reached
        clock.report()
