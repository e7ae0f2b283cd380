"""The annealing loop. Marginals, log Z, the best state and the layer give it different ends.

At each step it raises the inverse temperature, lets a selection make the chains stand for the new
one, and sweeps.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence

from torch import Tensor

from ..._runtime.randomness import Randomness
from .path import Path
from .selection import Selection


def anneal(
    path: Path,
    states: Tensor,
    schedule: Iterable[Sequence[float]],
    randomness: Randomness,
    selection: Selection | None = None,
    number: int = 0,
) -> Iterator[Tensor]:
    """Yields the chains after each step. It may change `states` in place.

    For each step, the `schedule` has the inverse temperatures of its sweeps. It is read as the loop
    goes, so it can follow the clock. `number` is that of the first sweep.
    """
    for inverse_temperatures in schedule:
        if selection:
            states, inverse_temperatures = selection.before_sweeps(states, inverse_temperatures)
        energies = path.sweep(states, inverse_temperatures, number, randomness)
        if selection:
            selection.after_sweeps(states, energies)
        number += len(inverse_temperatures)
        yield states


def last(steps: Iterator[Tensor]) -> Tensor:
    """The chains at the end of a run, with no earlier ones kept."""
    return deque(steps, 1)[0]
