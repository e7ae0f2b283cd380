"""Single-site sweeps over pairwise tables, with Swendsen and Wang's move between them."""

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
        # So many sweeps cost as much as turning the clusters, so neither takes most of the time.
        self._sweeps_per_turn = max(1, round(sites.cluster_cells / sites.cells))

    def run(
        self,
        tables: Tables,
        states: Tensor,
        inverse_temperatures: Sequence[float],
        randomness: Randomness,
        *,
        turns_clusters: bool,
        origin: Tensor | None = None,
        beliefs: Tensor | None = None,
    ) -> Tensor | None:
        """One sweep at each. Unless it adds to `beliefs`, it returns (sweeps, chains) scores."""
        prepared = tables.derived(self, self._program.prepare)
        count, scores = len(inverse_temperatures), None
        if beliefs is None:
            scores = states.new_empty(count, states.shape[1], dtype=torch.float64)
        parts = max(1, round(count / self._sweeps_per_turn)) if turns_clusters else 1
        for part in range(parts if count else 0):
            sweeps = slice(count * part // parts, count * (part + 1) // parts)
            if turns_clusters:
                first = inverse_temperatures[sweeps.start]
                whole = tables if origin is None else tables.tempered(1.0, origin / first)
                self.turn_clusters(whole, states, first, randomness)
            job = SiteJob(
                tables.values,
                states,
                randomness.generator,
                inverse_temperatures[sweeps],
                origin,
                beliefs,
                None if scores is None else scores[sweeps],
                self._eager,
            )
            self._program.sweep(prepared, job)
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
