"""Single-site sweeps over pairwise tables, and Swendsen and Wang's move."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._planning.stages.sites import Sites
from ..._runtime.randomness import Randomness
from ..engines.engine import Engine
from ..engines.job import SiteJob
from .sweeper import Tables


class SiteSweeper:
    def __init__(self, sites: Sites, engine: Engine, eager: bool) -> None:
        self.sites, self._program, self._eager = sites, engine.sites(sites), eager

    def run(
        self,
        tables: Tables,
        states: Tensor,
        inverse_temperatures: Sequence[float],
        randomness: Randomness,
        origin: Tensor | None = None,
        beliefs: Tensor | None = None,
    ) -> Tensor | None:
        """One sweep at each. Unless it adds to `beliefs`, it returns (sweeps, chains) scores."""
        scores = None
        if beliefs is None:
            scores = states.new_empty(
                len(inverse_temperatures), states.shape[1], dtype=torch.float64
            )
        if len(inverse_temperatures):
            given = tables.values, states, randomness.generator, inverse_temperatures
            job = SiteJob(*given, origin, beliefs, scores, self._eager)
            self._program.sweep(tables.derived(self, self._program.prepare), job)
        return scores

    def turn_clusters(
        self, tables: Tables, states: Tensor, inverse_temperature: float, randomness: Randomness
    ) -> None:
        """Pairs the states at random, and lets clusters swap the states of each pair."""
        count = int(self.sites.cardinalities.max())
        order = randomness.rng.sample(range(count), count)
        for pair in zip(order[::2], order[1::2], strict=False):
            self._program.turn_clusters(
                tables.values,
                states,
                inverse_temperature,
                (min(pair), max(pair)),
                randomness.generator,
            )
