"""A partitioning made ready to run: sweeps of the collapsed model, and the way back from it."""

import copy
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, LOG_ZERO, Array, Ragged, distinct
from ..._contraction.cells import Locator, expand_runs, over_tables, positive_range, sum_of_peaks
from ..._contraction.collapsed import Collapsed, Collapser
from ..._contraction.engines.engine import Engine
from ..._contraction.engines.job import Exchanger, Scorer, Swapper
from ..._contraction.engines.torch_engine import add_histogram
from ..._contraction.sweeps.sites import SiteSweeper, without_zeros
from ..._contraction.sweeps.sweeper import BeliefSums, Sweeper, Tables
from ..._model.network import Network
from ..._planning.partition.blocks import colour
from ..._planning.partition.partitioner import Blocks, compile_pass
from ..._planning.stages.sites import is_pairwise, plan_sites
from ..._planning.stages.stage import CollapsePlan, plan_collapse
from ..._planning.stages.swaps import swap_cells
from ..._runtime.randomness import Randomness
from ..._settings import Settings

_SPARSE_DEGREE = 40
_NEAR_ZERO = 30.0  # nats; tables within it need no shift to be precise in float32
_FLOAT32_RANGE = 1e3  # nats within one table; beyond it sweeps run in float64
_PRODUCT_RANGE = 1e9  # a product subtracts entries, which loses the small ones beside larger


class Sweeps(NamedTuple):
    """Some consecutive sweeps."""

    numbers: range
    beliefs: BeliefSums | None = None  # is added to
    tables: Tables | None = None  # in place of the loaded ones
    maximise: bool = False
    # For a kernel with `sites`: one for each sweep, and unary tables that are added untempered.
    inverse_temperatures: Sequence[float] | None = None
    origin: Tensor | None = None

    def split(self, parts: int) -> list["Sweeps"]:
        count, tempering = len(self.numbers), self.inverse_temperatures
        runs = (slice(count * part // parts, count * (part + 1) // parts) for part in range(parts))
        return [
            self._replace(
                numbers=self.numbers[run], inverse_temperatures=tempering and tempering[run]
            )
            for run in runs
        ]


class Kernel:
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
        eager: bool = False,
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
        self._watches_pairs = bool((network.scopes.lengths[self._watched] > 1).any())
        self._passes: list[Blocks] = []
        self._compiled: dict[Blocks, Sweeper] = {}
        self._eager, self._takes_observer = eager, False
        self._counts = self._estimator == "histogram"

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
        constrained = self.has_zeros and bool(
            (values[:, self.network.constant :] < IMPOSSIBLE).any()
        )
        spread = 0.0
        if max(-least, most) > _NEAR_ZERO:
            low, peaks = positive_range(values, sizes)
            spread = float((peaks - low).max())
            values = (values - expand_runs(peaks, sizes)).clamp_(min=LOG_ZERO)
            self.log_offset = over_tables(peaks, self.network)
        dtype = torch.float32 if spread < _FLOAT32_RANGE else torch.float64
        self.tables = Tables(values.to(dtype).contiguous())
        self._allows_products = not constrained and spread < _PRODUCT_RANGE
        self._site_tables = self.tables if dtype == torch.float32 else None
        if constrained and self._site_tables:
            self._site_tables = without_zeros(self.tables, self.network, _FLOAT32_RANGE)
        compiled = [*self._compiled.values(), *filter(None, [vars(self).get("_observer")])]
        if not self._allows_products and any(sweeper.has_products for sweeper in compiled):
            self._compiled = {}
            vars(self).pop("_observer", None)

    def of_models(self, flags: Tensor) -> "Kernel":
        """For the sweeps and scores of the flagged models alone."""
        some = copy.copy(self)
        some.tables, some.log_offset = Tables(self.tables.values[flags]), self.log_offset[flags]
        if finite := self._site_tables:
            some._site_tables = Tables(finite.values[flags])
        return some

    def set_passes(self, passes: list[Blocks]) -> None:
        """Compiles those that are new, unless single-site sweeps serve in their place."""
        if passes == self._passes:
            return
        self._passes = passes
        self._is_single_site = all(len(blocks) == len(blocks.values) for blocks in passes)
        if self._estimator == "mixture" and not self._is_single_site and not self._takes_observer:
            self._takes_observer, self._compiled = True, {}
        self._compiled = {key: kept for key, kept in self._compiled.items() if key in passes}
        if not self.sites:
            self._sweepers()

    @property
    def sites(self) -> SiteSweeper | None:
        """The cheapest kind of sweep, if the blocks and the loaded tables allow it."""
        return self._site_sweeper if self._site_tables and self._is_single_site else None

    def for_sites(self, tables: Tables) -> Tables:
        """They subtract entries, and so take the loaded tables with finite zeros."""
        return self._site_tables if tables is self.tables and self._site_tables else tables

    @property
    def cells(self) -> float:
        """The work of a sweep for one chain."""
        if sweeper := self.sites:
            return sweeper.sites.cells
        stages = [stage for sweeper in self._sweepers() for stage in sweeper.stages]
        products = sum(stage.coupling.cells.size for stage in stages if stage.coupling) / 50
        return (sum(stage.cells + stage.rows for stage in stages) + products) / len(self._passes)

    @property
    def is_sparse(self) -> bool:
        return is_sparse(self.network)

    def upper_bound(self) -> Tensor:
        """On the score, (models,): the sum of every table's largest value."""
        return sum_of_peaks(self._summed_out.values, self.network)

    @property
    def independent(self) -> bool:
        """Whether a sweep conditions on nothing, and so makes an independent draw."""
        return not self.sites and all(len(sweeper.stages) <= 1 for sweeper in self._sweepers())

    @property
    def has_products(self) -> bool:
        return any(sweeper.has_products for sweeper in self._sweepers())

    @property
    def solved(self) -> bool:
        """Whether one sweep gives the exact answer."""
        summed = self._estimator == "rao-blackwell" or not len(self.network.variables)
        return self.independent and summed

    def exact_log_z(self) -> Tensor:
        """(models,). Affordable only when sweeps are `independent`."""
        rest = Collapser(plan_collapse(self.network, self._passes[0].values), self.engine.device)
        return Collapsed(rest, self.tables.values.double()).values[:, 0] + self.log_offset

    def scores(self, states: Tensor, tables: Tables | None = None) -> Tensor:
        """Of each chain, without `log_offset`."""
        tables = tables or self.tables
        if self._compiled:  # it may have products, which are faster
            return next(iter(self._compiled.values())).scores(tables, states)
        return self._scorer(tables.values, states)

    def exchange(
        self, states: Tensor, size: int, tables: Tables, strength: float, randomness: Randomness
    ) -> None:
        """Pairs the chains at random within groups of `size`, and selects on their regions."""
        pairs = _random_pairs(states.shape[1] // size, size, randomness.generator)
        self._exchanger(tables.values, states, pairs, strength, randomness.generator)

    @functools.cached_property
    def _exchanger(self) -> Exchanger:
        return self.engine.exchanger(self.network)

    def swap(self, states: Tensor, pairs: Array, tables: Tables, randomness: Randomness) -> None:
        """Proposes to swap the states of each of (pairs, 2) variables."""
        self._swapper(tables.values, states, pairs, randomness.generator)

    @functools.cached_property
    def swap_cells(self) -> float:
        """The work of one variable's side of a swap for one chain."""
        return swap_cells(self.network)

    @functools.cached_property
    def _swapper(self) -> Swapper:
        return self.engine.swapper(self.network)

    def new_beliefs(self, groups: int) -> BeliefSums:
        return BeliefSums(groups, self._watched_cells, self.engine.device)

    def sites_for(self, sweeps: Sweeps) -> SiteSweeper | None:
        """They sum unary beliefs alone, and cannot maximise."""
        is_plain = not (self._watches_pairs or self._counts or sweeps.maximise)
        return self.sites if is_plain or sweeps.inverse_temperatures is not None else None

    def sweep(self, states: Tensor, sweeps: Sweeps, randomness: Randomness) -> Tensor | None:
        """Gibbs sweeps, in place. Returns the (sweeps, chains) scores after each, if free."""
        numbers, beliefs, tables, maximise, tempering, origin = sweeps
        tables = tables or self.tables
        if sites := self.sites_for(sweeps):
            tempering, sums = tempering or [1.0] * len(numbers), beliefs.cells if beliefs else None
            return sites.run(self.for_sites(tables), states, tempering, randomness, origin, sums)
        sweepers = self._sweepers()
        observer = self._observer if self._takes_observer and beliefs else None
        observing = beliefs is not None and (observer or self._counts)
        together = len(numbers) if len(sweepers) == 1 and not observing else 1
        for number in numbers[:: together or 1]:
            sweeper = sweepers[number % len(sweepers)]
            schedule = [stage for _ in range(together) for stage in self._scan(sweeper, randomness)]
            summed = None if observing else beliefs
            sweeper.run(tables, schedule, states, randomness.generator, summed, maximise)
            if beliefs is not None and observer:
                observer.run(tables, range(len(observer.stages)), states, None, beliefs)
            elif beliefs is not None and self._counts:
                self.count(states, beliefs)
        return None

    def count(self, states: Tensor, beliefs: BeliefSums, weight: float = 1.0) -> None:
        """Adds the cells that the chains are in."""
        add_histogram(self._locate, states, beliefs.cells, weight)

    @functools.cached_property
    def _locate(self) -> Locator:
        return Locator(self.network, self._watched, self.engine.device)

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

    def _scan(self, sweeper: Sweeper, randomness: Randomness) -> Sequence[int]:
        stages = range(len(sweeper.stages))
        return randomness.rng.sample(stages, len(stages)) if self._random_scan else stages

    def _sweepers(self) -> list[Sweeper]:
        watching = not self._takes_observer and not self._counts
        for blocks in self._passes:
            if blocks not in self._compiled:
                self._compiled[blocks] = self._compile(blocks, watching)
        return [self._compiled[blocks] for blocks in self._passes]

    @functools.cached_property
    def _observer(self) -> Sweeper:
        """Reads each variable's conditional alone, for the mixture estimator under blocks."""
        return self._compile(Ragged.singles(self.network.variables), watching=True)

    @functools.cached_property
    def _site_sweeper(self) -> SiteSweeper | None:
        network = self.network
        if self._random_scan or not is_pairwise(network):
            return None
        if self.engine.name != "compiled" and self.has_products:  # a library's products are faster
            return None
        sites = plan_sites(network, colour(network, Ragged.singles(network.variables)))
        return SiteSweeper(sites, self.engine, self._eager)

    @functools.cached_property
    def _scorer(self) -> Scorer:
        return self.engine.scorer(self.network, np.arange(len(self.network.scopes)))

    def _compile(self, blocks: Blocks, watching: bool) -> Sweeper:
        watched = self._watched if watching else self._watched[:0]
        stages = compile_pass(self.network, blocks, watched, products=self._allows_products)
        return Sweeper(self.network, stages, self.engine)


def is_sparse(network: Network) -> bool:
    """In a dense graph, all the variables in which two chains differ are one region."""
    return len(network.neighbours.values) <= _SPARSE_DEGREE * len(network.variables)


def _random_pairs(groups: int, size: int, generator: torch.Generator) -> Tensor:
    """(pairs, 2). Runs of neighbouring chains meet other runs, which the cache rewards."""
    width, device = math.gcd(size // 4, 16) if size % 4 == 0 else 1, generator.device
    runs = size // width
    luck = torch.rand(groups, runs, generator=generator, device=device)
    firsts = width * luck.argsort(1) + size * torch.arange(groups, device=device)[:, None]
    firsts = firsts[:, : runs // 2 * 2].reshape(-1, 1, 2)
    turns = torch.randint(width, firsts.shape, generator=generator, device=device)
    return (firsts + (torch.arange(width, device=device)[:, None] + turns) % width).view(-1, 2)
