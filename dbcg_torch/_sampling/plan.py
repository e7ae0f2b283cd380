"""A target, with how a sampler will work on it and what it may spend."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from torch import Tensor

from .._planning.partition.partitioner import Bounds, Partitioner, Partitioning
from .._runtime.clock import Clock
from .._runtime.randomness import Randomness
from .._settings import Settings
from .chains.histograms import AllPairs, NearPairs
from .estimates.averages import Averages
from .estimates.diagnostics import Estimate, estimate
from .estimates.observer import Observer
from .kernels import Kernels
from .scheme import Scheme
from .sharing import Sharing
from .sizes import Sizes
from .target import Target

LAST_CALL = 0.95  # of the time; work that could go on for longer stops here
_MOST_PAIRED_STATES = 2200


class Guide(NamedTuple):
    """One state of each model that another method found, which may be impossible."""

    states: Tensor  # (variables, models)
    scores: Tensor


@dataclass(frozen=True, eq=False)
class SamplingPlan(Target):
    scheme: Scheme
    settings: Settings
    first_partitioning: Partitioning | None  # the user's partition
    memory: float
    seed: int
    sharing: Sharing
    clock: Clock
    observer: Observer | None  # of a function whose mean is wanted
    guide: Guide | None = None
    start: Callable[[int], Tensor | None] = lambda _: None  # the user's, for so many chains

    @functools.cached_property
    def sizes(self) -> Sizes:
        return Sizes(
            self._target, self.clock, self.memory, self.settings.chains, self.sharing.sharers
        )

    @functools.cached_property
    def kernels(self) -> Kernels:
        return Kernels(self._target, self.settings, self.clock, self.scheme.anneals)

    @property
    def averages_a_function(self) -> bool:
        """Whether its mean is the answer, and not the marginals."""
        return self.observer is not None and self.observer.is_answer

    @property
    def sampling_cost(self) -> int:
        """Of a sweep of all rows to the budget, in sweeps of annealing, which has one stop's."""
        return len(self.stops) if self.clock.seconds else 1

    @property
    def widths(self) -> tuple[int, int, int]:
        """α, β and γ."""
        return self.scheme.widths(self.settings)

    def randomness(self, number: int) -> Randomness:
        """All that is random in a round derives from its number, so a restored run repeats."""
        return Randomness.derived(self.engine.device, self.seed, self.sharing.place, number)

    def partitioner(self, bounds: Bounds, deadline: float) -> Partitioner:
        """It stops early once that share of the time has passed."""
        uses = (self.clock.seconds or 0) * 5e3 or (self.clock.sweeps or 0) * 25
        return Partitioner(
            self.network, bounds, uses * self.models, lambda: self.clock.past(deadline)
        )

    def histograms(self, counts: Tensor | None) -> AllPairs | NearPairs:
        """Of the kind of the `counts` so far; at first, of all pairs if memory and time allow."""
        cells = int(self.network.cardinalities.sum()) ** 2
        in_time = 1.5e6 * (self.clock.seconds or math.inf)
        fit = 0 < cells <= min(_MOST_PAIRED_STATES**2, self.memory / 160, in_time)
        return self._histograms(fit if counts is None else counts.dim() == 2)

    def estimate(self, averages: Averages) -> Estimate:
        """The last one is kept."""
        if not self._estimated or self._estimated[0] is not averages:
            self._estimated[:] = averages, estimate(averages, self.whole.cardinalities)
        return self._estimated[1]

    @functools.cached_property
    def _estimated(self) -> list[Any]:
        return []

    @functools.cached_property
    def _histograms(self) -> Callable[[bool], AllPairs | NearPairs]:
        network, device = self.network, self.engine.device
        return functools.cache(
            lambda are_all: (AllPairs if are_all else NearPairs)(network, device)
        )

    @property
    def _target(self) -> Target:
        """Without the rest, so that no reference leads back here and tables are freed at once."""
        return Target(*(getattr(self, each.name) for each in fields(Target)))
