"""A layout made ready to run: sweeps of the collapsed model, and the way back to the whole one."""

import random
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import LOG_ZERO
from .._contraction.cells import Locator, expand_runs, reduce_runs
from .._contraction.engine import Engine
from .._contraction.reduced import Reducer
from .._contraction.sweeper import Sweeper, add_histogram
from .._planning.partition import Blocks, compile_pass
from .._planning.stage import Reduction, Stage, plan_reduction


class Randomness(NamedTuple):
    """Private streams, so that the global generators stay untouched."""

    rng: random.Random
    generator: torch.Generator

    @classmethod
    def derived(cls, device: torch.device, *keys: int) -> "Randomness":
        first, second = np.random.SeedSequence(keys).generate_state(2, np.uint64).tolist()
        return cls(random.Random(first), torch.Generator(device).manual_seed(second))


@dataclass(eq=False)
class _Pass:
    blocks: Blocks
    stages: list[Stage]
    sweeper: Sweeper
    loaded: Tensor | None = None

    def ready(self, values: Tensor) -> Sweeper:
        if self.loaded is not values:
            self.sweeper.load(values)
            self.loaded = values
        return self.sweeper


class Moves:
    """The three estimators differ only in what is summed out when beliefs are read: a variable's
    block (Rao-Blackwell), the variable alone (mixture), or nothing (histogram).
    """

    def __init__(
        self, reduction: Reduction, engine: Engine, estimator: str, scan: str, all_tables: bool
    ) -> None:
        self.reduction, self.network, self.engine = reduction, reduction.network, engine
        self._reducer = Reducer(reduction, engine.device)
        self._estimator, self._random_scan = estimator, scan == "random"
        tables = len(self.network.scopes) if all_tables else len(self.network.variables)
        self._watched = reduction.carriers.union(range(tables))
        self._passes: list[_Pass] = []
        self._observer: _Pass | None = None
        self._locate = Locator(self.network, engine.device) if estimator == "histogram" else None

    def set_passes(self, passes: list[Blocks]) -> None:
        """Compiles those that are new."""
        self._passes = [old for old in self._passes if old.blocks in passes]
        known = self._passes
        singles = [[variable] for variable in self.network.variables]
        apart = self._estimator == "mixture" and any(len(p) < len(singles) for p in passes)
        if apart and self._observer is None:
            self._observer = self._compile(singles, watching=True)
        watching = self._observer is None and self._locate is None
        self._passes = [
            next((old for old in known if old.blocks == blocks), None)
            or self._compile(blocks, watching)
            for blocks in passes
        ]

    def load(self, values: Tensor) -> None:
        """Collapses (cells, models) log values. Each table is shifted to peak at 0."""
        collapsed = self._reducer.forward(values)
        peaks = reduce_runs(collapsed, self.network.sizes, "amax")
        shifted = (collapsed - expand_runs(peaks, self.network.sizes)).clamp(min=LOG_ZERO)
        self.values = shifted.T.to(self.engine.dtype).contiguous()  # (models, cells)
        self.log_offset = peaks.sum(0)  # (models,)

    @property
    def cells(self) -> float:
        """The work of a sweep for one chain."""
        stages = [stage for one in self._passes for stage in one.stages]
        return sum(stage.cells + stage.rows for stage in stages) / len(self._passes)

    @property
    def independent(self) -> bool:
        """Whether a sweep conditions on nothing, and so makes an independent draw."""
        return all(len(one.stages) <= 1 for one in self._passes)

    def exact_log_z(self) -> Tensor:
        """(models,). Affordable only when sweeps are `independent`."""
        order = [variable for block in self._passes[0].blocks for variable in block]
        rest = Reducer(plan_reduction(self.network, order), self.engine.device)
        return rest.forward(self.values.T.double())[0] + self.log_offset

    def new_beliefs(self, groups: int) -> Tensor:
        return self.log_offset.new_zeros(groups, self.network.size)

    def sweep(
        self,
        states: Tensor,
        numbers: range,
        randomness: Randomness,
        beliefs: Tensor | None = None,
        values: Tensor | None = None,
    ) -> None:
        """Runs the sweeps with these numbers in place, under `values` if not the loaded ones."""
        rng, generator = randomness
        values = self.values if values is None else values
        observing = beliefs is not None and (self._observer or self._locate)
        together = len(numbers) if len(self._passes) == 1 and not observing else 1
        for number in numbers[::together]:
            current = self._passes[number % len(self._passes)]
            stages = range(len(current.stages))
            schedule = [
                stage
                for _ in range(together)
                for stage in (rng.sample(stages, len(stages)) if self._random_scan else stages)
            ]
            current.ready(values).run(schedule, states, generator, None if observing else beliefs)
            if beliefs is not None and self._observer:
                everywhere = range(len(self._observer.stages))
                self._observer.ready(values).run(everywhere, states, None, beliefs)
            elif beliefs is not None and self._locate:
                add_histogram(self._locate, states, beliefs)

    def push_down(self, beliefs: Tensor, cells: int) -> Tensor:
        """Mean beliefs over the collapsed model, (models, groups, cells), to the same over the
        first `cells` of the whole one. They are linear in each other, so once a round is enough.
        """
        models = len(beliefs)
        piece = max(1, 2**21 // (models * self.reduction.cell_map.source_size))  # bounds memory
        parts = []
        for some in beliefs.split(piece, 1):
            columns = some.flatten(0, 1).T.clone(memory_format=torch.contiguous_format)
            columns.narrow(0, self.network.constant, 1).fill_(1)
            whole = self._reducer.backward(columns).narrow(0, 0, cells)
            parts.append(whole.T.reshape(models, some.shape[1], cells).clone())
        return torch.cat(parts, 1)

    def complete(self, states: Tensor, randomness: Randomness) -> Tensor:
        """`states` with the collapsed variables drawn from their exact conditional."""
        return self._reducer.draw(states, randomness.generator)

    def _compile(self, blocks: Blocks, watching: bool) -> _Pass:
        stages = compile_pass(self.network, blocks, self._watched if watching else ())
        return _Pass(blocks, stages, self.engine.sweeper(stages))
