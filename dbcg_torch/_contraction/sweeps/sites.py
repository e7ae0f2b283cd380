"""Single-site sweeps over pairwise tables, and Swendsen and Wang's move."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, distinct, index_on
from ..._model.network import Network
from ..._planning.stages.sites import Sites, is_pairwise
from ..._runtime.randomness import Randomness
from ..cells import add_columns, expand_runs, positive_range
from ..engines.engine import Engine
from ..engines.job import SiteJob
from .sweeper import Tables

_VANISHING = 110.0  # nats; a weight so far below another is exactly 0 in float32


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


def without_zeros(tables: Tables, network: Network, deepest: float) -> Tables | None:
    """With the zeros of pairwise tables so low that no single site can gain enough to take one.

    None if they would lie deeper than that, or the tables are not pairwise.
    """
    if not is_pairwise(network):
        return None
    values, sizes, scopes = tables.values, network.stored_sizes, network.scopes
    low, high = positive_range(values, sizes)
    stored = np.searchsorted(distinct(network.starts), network.starts)[scopes.owners]
    gains = values.new_zeros(len(values), len(network.cardinalities))
    ranges = (high - low)[:, index_on(values.device, stored)]
    add_columns(gains, index_on(values.device, scopes.values), ranges)
    if (depth := float(gains.max().ceil()) + _VANISHING) > deepest:
        return None
    is_kept = values > IMPOSSIBLE
    is_kept[:, : network.constant] = True
    return Tables(values.where(is_kept, expand_runs(low - depth, sizes)))
