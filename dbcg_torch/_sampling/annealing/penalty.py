"""The strength of constraints: on a path, a zero is a *penalty* below its table's least entry."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, LOG_ZERO, index_on, owners
from ..._contraction.cells import below_peaks, expand_runs, positive_range
from ..._contraction.sweeps.sweeper import Tables
from ..._model.network import Network
from ..._runtime.randomness import Randomness
from ..chains.histograms import thinned
from ..chains.kernel import Kernel, Sweeps
from ..sizes import LEAST_CHAINS

_PROBING_SWEEPS = 2
_LOOSE = 0.75  # broken constraints a chain, from which too few chains are valid
_PRECISION = 1.02  # a packing needs its least penalty so closely


def softened(kernel: Kernel, penalty: float, depth: float = -IMPOSSIBLE) -> Tensor:
    """The tables with finite zeros. Entries more than `depth` below their peak count as zeros."""
    values, network = kernel.tables.values, kernel.network
    kept, least, _ = _kept(kernel, depth)
    distances = _distances(kept, network) if network.totals else 1
    return values.maximum(expand_runs(least, network.stored_sizes) - penalty * distances)


def first_penalty(kernel: Kernel, depth: float = -IMPOSSIBLE) -> float:
    """From the tables alone: two defects can be at any two states, and gain a usual range."""
    _, low, high = _kept(kernel, depth)
    usual = float((high - low).sum() / (high > low).sum().clamp(min=1))
    return 2 * math.log(kernel.network.constant + 2) + usual


def firm_penalty(kernel: Kernel, states: Tensor, penalty: float, randomness: Randomness) -> float:
    """Doubles it for as long as that mends most of what these chains break.

    Other defects are frozen in, and a larger penalty would only freeze more.
    """
    states = thinned(states, LEAST_CHAINS, len(kernel.log_offset)).clone()
    counts = broken(kernel, states)
    while (is_loose := counts > _LOOSE).any():
        before, counts = counts, broken_after(kernel, states, 2 * penalty, False, randomness)
        if not (is_loose & (counts < before / 2)).any():
            break
        penalty *= 2
    return penalty


def least_penalty(
    kernel: Kernel,
    states: Tensor,
    between: tuple[float, float],
    maximise: bool,
    randomness: Randomness,
) -> float:
    """At which a few sweeps break no more constraints than these chains do, by bisection."""
    (least, high), before = between, broken(kernel, states)
    low = max(least, high / 2**10)
    while high > _PRECISION * low:
        middle = math.sqrt(low * high)
        more = broken_after(kernel, states.clone(), middle, maximise, randomness) - before
        low, high = (middle, high) if more.max() > 0.5 else (low, middle)
    return _PRECISION * high


def broken_after(
    kernel: Kernel, states: Tensor, penalty: float, maximise: bool, randomness: Randomness
) -> Tensor:
    """Sweeps the chains in place, briefly."""
    tables = Tables(softened(kernel, penalty))
    kernel.sweep(states, Sweeps(range(_PROBING_SWEEPS), None, tables, maximise), randomness)
    return broken(kernel, states)


def broken(kernel: Kernel, states: Tensor) -> Tensor:
    """The mean number of zeros that each model's chains are in."""
    return (kernel.scores(states) / LOG_ZERO).view(len(kernel.log_offset), -1).mean(1)


def _kept(kernel: Kernel, depth: float) -> tuple[Tensor, Tensor, Tensor]:
    """Flags the entries that are not zeros, and gives each table's least and largest of them."""
    values, sizes = kernel.tables.values, kernel.network.stored_sizes
    kept = below_peaks(values, sizes) > -depth
    return kept, *positive_range(values.where(kept, LOG_ZERO), sizes)


def _distances(kept: Tensor, network: Network) -> Tensor:
    """Of each sum from the nearest that is allowed, which leads the chains there; elsewhere 1."""
    assert network.totals
    variables = owners(network.cardinalities)
    sums = np.flatnonzero(np.isin(variables, network.totals.variables))
    apart = network.constant  # so that no other total's sums are ever the nearest
    places = index_on(kept.device, sums + apart * variables[sums])
    cells = index_on(kept.device, sums)
    below = places.where(kept[:, cells], -apart).cummax(1).values
    above = (-places).where(kept[:, cells], -places[-1] - apart).flip(1).cummax(1).values.flip(1)
    nearest = torch.minimum(places - below, -above - places).clamp(min=1)
    return torch.ones_like(kept, dtype=torch.int32).index_copy(1, cells, nearest.int())
