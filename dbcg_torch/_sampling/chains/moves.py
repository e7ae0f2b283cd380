"""A partitioning made ready to run: sweeps of the collapsed model, and the way back from it."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, LOG_ZERO, Ragged, distinct, index_on
from ..._contraction.cells import Locator, expand_runs, positive_range, reduce_runs
from ..._contraction.collapsed import Collapsed, Collapser
from ..._contraction.engines.engine import Engine
from ..._contraction.engines.job import Exchanger
from ..._contraction.engines.torch_engine import add_histogram
from ..._contraction.sweeps.sweeper import BeliefSums, Sweeper, Tables
from ..._planning.partition.partitioner import Blocks, compile_pass
from ..._planning.stages.stage import CollapsePlan, plan_collapse
from ..._runtime.randomness import Randomness
from ..._settings import Settings

_SPARSE_DEGREE = 40
_NEAR_ZERO = 30.0  # nats; tables within it need no shift to be precise in float32
_FLOAT32_RANGE = 1e3  # nats within one table; beyond it sweeps run in float64
_PRODUCT_RANGE = 1e9  # a product subtracts entries, which loses the small ones beside larger


class Moves:
    """The three estimators differ only in what is summed out when beliefs are read: a variable's
    block (Rao-Blackwell), the variable alone (mixture), or nothing (histogram).

    `load` comes first, then `set_passes`.
    """

    def __init__(
        self,
        collapse_plan: CollapsePlan,
        engine: Engine,
        settings: Settings,
        all_tables: bool,
        maximises: bool = False,
    ) -> None:
        self._maximises = maximises  # whether collapsing takes maxima in place of sums
        self.collapse_plan, self.network, self.engine = collapse_plan, collapse_plan.network, engine
        self._collapser = Collapser(collapse_plan, engine.device)
        self._estimator, self._random_scan = settings.estimator, settings.scan == "random"
        network = self.network
        asked = np.arange(len(network.scopes) if all_tables else len(network.variables))
        self._watched = distinct(np.concatenate([asked, collapse_plan.message_tables]))
        ends = (network.starts + network.sizes)[self._watched]
        self._watched_cells = int(ends.max(initial=network.constant + 1))
        self._passes: dict[Blocks, Sweeper] = {}
        self._observer: Sweeper | None = None
        histogram = self._estimator == "histogram"
        self._locate = Locator(network, self._watched, engine.device) if histogram else None

    def load(self, values: Tensor) -> None:
        """Collapses (models, cells) log values, and brings each table near 0."""
        self._summed_out = Collapsed(
            self._collapser,
            values.double() if self._collapser.levels.levels else values,
            self._maximises,
        )
        values, sizes = self._summed_out.values, self.network.stored_sizes
        self.log_offset = values.new_zeros(len(values), dtype=torch.float64)
        least, most = map(float, values.aminmax())
        self.has_zeros = least < IMPOSSIBLE
        self.constrained = self.has_zeros and bool(
            (values[:, self.network.constant :] < IMPOSSIBLE).any()
        )
        spread = 0.0
        if max(-least, most) > _NEAR_ZERO:
            low, peaks = positive_range(values, sizes)
            spread, values = (
                float((peaks - low).max()),
                (values - expand_runs(peaks, sizes)).clamp_(min=LOG_ZERO),
            )
            self.log_offset = self._over_tables(peaks)
        dtype = torch.float32 if spread < _FLOAT32_RANGE else torch.float64
        self.tables = Tables(values.to(dtype).contiguous())
        self._allows_products = not self.constrained and spread < _PRODUCT_RANGE
        if self._passes and self.has_products and not self._allows_products:
            passes, self._passes, self._observer = list(self._passes), {}, None
            self.set_passes(passes)

    def set_passes(self, passes: list[Blocks]) -> None:
        """Compiles those that are new."""
        known = self._passes = {
            blocks: self._passes[blocks] for blocks in passes if blocks in self._passes
        }
        variables = self.network.variables
        apart = self._estimator == "mixture" and any(
            len(blocks) < len(variables) for blocks in passes
        )
        if apart and self._observer is None:
            self._observer, known = self._compile(Ragged.singles(variables), watching=True), {}
        watching = self._observer is None and self._locate is None
        self._passes = {
            blocks: known.get(blocks) or self._compile(blocks, watching) for blocks in passes
        }
        self._sweepers = list(self._passes.values())

    @property
    def cells(self) -> float:
        """The work of a sweep for one chain."""
        stages = [stage for sweeper in self._sweepers for stage in sweeper.stages]
        products = sum(stage.coupling.cells.size for stage in stages if stage.coupling) / 50
        return (sum(stage.cells + stage.rows for stage in stages) + products) / len(self._sweepers)

    @property
    def largest_stage(self) -> int:
        """The most variables that the first pass draws together."""
        return max((len(stage.steps) for stage in self._sweepers[0].stages), default=0)

    @property
    def is_sparse(self) -> bool:
        """In a dense graph, all the variables in which two chains differ are one cluster."""
        return len(self.network.neighbours.values) <= _SPARSE_DEGREE * len(self.network.variables)

    def upper_bound(self) -> Tensor:
        """On the score, (models,): the sum of every table's largest value."""
        peaks = reduce_runs(self._summed_out.values, self.network.stored_sizes, "amax")
        return self._over_tables(peaks)

    @property
    def has_products(self) -> bool:
        sweepers = filter(None, [*self._sweepers, self._observer])
        return any(stage.coupling for sweeper in sweepers for stage in sweeper.stages)

    @property
    def independent(self) -> bool:
        """Whether a sweep conditions on nothing, and so makes an independent draw."""
        return all(len(sweeper.stages) <= 1 for sweeper in self._sweepers)

    @property
    def solved(self) -> bool:
        """Whether one sweep gives the exact answer."""
        summed = self._estimator == "rao-blackwell" or not len(self.network.variables)
        return self.independent and summed

    def exact_log_z(self) -> Tensor:
        """(models,). Affordable only when sweeps are `independent`."""
        rest = Collapser(
            plan_collapse(self.network, next(iter(self._passes)).values), self.engine.device
        )
        return Collapsed(rest, self.tables.values.double()).values[:, 0] + self.log_offset

    def scores(self, states: Tensor, tables: Tables | None = None) -> Tensor:
        """Of each chain, without `log_offset`."""
        return self._sweepers[0].scores(tables or self.tables, states)

    def exchange(
        self, states: Tensor, size: int, tables: Tables, strength: float, randomness: Randomness
    ) -> None:
        """Pairs the chains at random within groups of `size`, and selects on their clusters."""
        pairs = _random_pairs(states.shape[1] // size, size, randomness.generator)
        self._exchanger(tables.values, states, pairs, strength, randomness.generator)

    @functools.cached_property
    def _exchanger(self) -> Exchanger:
        return self.engine.exchanger(self.network)

    def new_beliefs(self, groups: int) -> BeliefSums:
        return BeliefSums(groups, self._watched_cells, self.engine.device)

    def sweep(
        self,
        states: Tensor,
        numbers: range,
        randomness: Randomness,
        beliefs: BeliefSums | None = None,
        tables: Tables | None = None,
        maximise: bool = False,
    ) -> None:
        """Runs the sweeps with these numbers in place, under `tables` if not the loaded ones."""
        rng, generator = randomness
        tables = tables or self.tables
        observing = beliefs is not None and (self._observer or self._locate)
        together = len(numbers) if len(self._sweepers) == 1 and not observing else 1
        for number in numbers[:: together or 1]:
            sweeper = self._sweepers[number % len(self._sweepers)]
            stages = range(len(sweeper.stages))
            schedule = [
                stage
                for _ in range(together)
                for stage in (rng.sample(stages, len(stages)) if self._random_scan else stages)
            ]
            sweeper.run(
                tables, schedule, states, generator, None if observing else beliefs, maximise
            )
            if beliefs is not None and self._observer:
                self._observer.run(tables, range(len(self._observer.stages)), states, None, beliefs)
            elif beliefs is not None and self._locate:
                add_histogram(self._locate, states, beliefs.cells)

    def push_down(self, beliefs: Tensor, cells: int) -> Tensor:
        """Mean beliefs over the collapsed model, (models, groups, cells), to the same over the
        first `cells` of the whole one. They are linear in each other, so once a round is enough.
        """
        models, size = len(beliefs), self.network.size
        piece = max(
            1, 2**21 // (models * (self.collapse_plan.source.size + self.collapse_plan.stage.rows))
        )
        parts = []
        for some in beliefs.split(piece, 1):
            rows = torch.nn.functional.pad(some.flatten(0, 1), (0, size - some.shape[2]))
            rows.narrow(1, self.network.constant, 1).fill_(1)
            whole = self._summed_out.backward(rows).narrow(1, 0, cells)
            parts.append(whole.reshape(models, some.shape[1], cells).contiguous())
        return torch.cat(parts, 1) if len(parts) > 1 else parts[0]

    def complete(self, states: Tensor, randomness: Randomness) -> Tensor:
        """`states` with the collapsed variables drawn from their exact conditional."""
        return self._summed_out.draw(states, None if self._maximises else randomness.generator)

    def _over_tables(self, stored: Tensor) -> Tensor:
        """Sums one number for each stored table, as often as tables share it."""
        uses = np.unique(self.network.starts, return_counts=True)[1]
        return (stored.double() * index_on(stored.device, uses)).sum(1)

    def _compile(self, blocks: Blocks, watching: bool) -> Sweeper:
        watched = self._watched if watching else self._watched[:0]
        stages = compile_pass(self.network, blocks, watched, products=self._allows_products)
        return Sweeper(self.network, stages, self.engine)


def _random_pairs(groups: int, size: int, generator: torch.Generator) -> Tensor:
    """(pairs, 2). Runs of neighbouring chains meet other runs, which the cache rewards."""
    width, device = math.gcd(size // 4, 16) if size % 4 == 0 else 1, generator.device
    runs = size // width
    luck = torch.rand(groups, runs, generator=generator, device=device)
    firsts = width * luck.argsort(1) + size * torch.arange(groups, device=device)[:, None]
    firsts = firsts[:, : runs // 2 * 2].reshape(-1, 1, 2)
    turns = torch.randint(width, firsts.shape, generator=generator, device=device)
    return (firsts + (torch.arange(width, device=device)[:, None] + turns) % width).view(-1, 2)
