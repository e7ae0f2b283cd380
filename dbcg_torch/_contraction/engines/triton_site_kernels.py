# mypy: ignore-errors
"""The Triton kernels for single sites and for clusters, with a chain in each thread."""

import triton
import triton.language as tl

from .job import EAGER_DAMPING
from .triton_kernels import unspecialised

_DAMPING = tl.constexpr(EAGER_DAMPING)


@triton.jit
def _sum_links(links, first, last, values, state, states, chains, used):
    """A link is its neighbour's variable, its table's start, and the two strides."""
    total = tl.zeros(used.shape, tl.float32)
    while first < last:
        link = links + 4 * first.to(tl.int64)
        neighbour = tl.load(states + tl.load(link).to(tl.int64) * chains, used, 0)
        cell = tl.load(link + 1) + state * tl.load(link + 2) + neighbour * tl.load(link + 3)
        total += tl.load(values + cell, used, 0.0)
        first += 1
    return total


@triton.jit
def _logit(links, cuts, cell, state, values, origin, tempering, states, chains, used):
    """Also returns the part that belongs to the score: the unary table and the earlier links."""
    first, middle, last = tl.load(cuts), tl.load(cuts + 1), tl.load(cuts + 2)
    earlier = tl.load(values + cell + state, used, 0.0)
    earlier += _sum_links(links, first, middle, values, state, states, chains, used)
    later = _sum_links(links, middle, last, values, state, states, chains, used)
    return tempering * (earlier + later) + tl.load(origin + cell + state, used, 0.0), earlier


@unspecialised
def update_sites(
    sites, links, cuts, chunks,
    states, values, origin, sums, totals, seeds, temperings,
    first_chunk: tl.int64, chains: tl.int64, model_chains: tl.int64, model_cells: tl.int64,
    unary_cells: tl.int64, group_chains: tl.int64, group_cells: tl.int64,
    capacity: tl.int64, number: tl.int64, believes: tl.int32, eager: tl.int32,
    TILE: tl.constexpr,
):  # fmt: skip
    """Updates each chunk's sites in turn. Row i of `totals` gets chunk i's share of the scores."""
    chains = chains.to(tl.int64)
    tiles = tl.cdiv(chains, TILE)
    chunk = first_chunk + tl.program_id(0) // tiles
    chain = tl.program_id(0) % tiles * TILE + tl.arange(0, TILE)
    used, score = chain < chains, tl.zeros((TILE,), tl.float64)
    states, values = states + chain, values + chain // model_chains * model_cells
    origin += chain // model_chains * unary_cells
    sums += chain // group_chains * group_cells
    tempering, rounder = tl.load(temperings + number), capacity.to(tl.float64)
    seed = tl.load(seeds) + (number.to(tl.int64) << 32)
    site = tl.load(chunks + chunk)
    while site < tl.load(chunks + chunk + 1):
        size, cell = tl.load(sites + 3 * site + 1), tl.load(sites + 3 * site + 2)
        row, site_cuts = states + tl.load(sites + 3 * site).to(tl.int64) * chains, cuts + 2 * site
        present, drawn = tl.load(row, used, 0), tl.zeros((TILE,), tl.int32)
        peak, total = tl.full((TILE,), -3e38, tl.float32), tl.zeros((TILE,), tl.float32)
        taken, kept, other = tl.zeros_like(total), tl.zeros_like(total), tl.zeros_like(total)
        gain = tl.zeros_like(total)
        state = 0
        while state < size:  # each state replaces the draw with its share of the weight so far
            logit, earlier = _logit(
                links, site_cuts, cell, state, values, origin, tempering, states, chains, used
            )
            higher = tl.maximum(peak, logit)
            weight = tl.exp(logit - higher)
            total, peak = total * tl.exp(peak - higher) + weight, higher
            luck = tl.rand(seed + cell + state, chain.to(tl.int32))
            replaces = ((1 - luck) * total <= weight) & (weight > 0)
            drawn, taken = tl.where(replaces, state, drawn), tl.where(replaces, earlier, taken)
            kept = tl.where(present == state, earlier, kept)
            other = tl.where(present == state, other, earlier)
            gain += tl.where(present == state, -logit, logit)
            state += 1
        if (eager != 0) & (size == 2):
            odds, luck = tl.exp(-tl.abs(gain)), tl.rand(seed + cell, chain.to(tl.int32))
            flips = ((1 - luck) * (1 + _DAMPING * odds) <= tl.where(gain > 0, 1.0, odds)) & (
                gain > -80
            )
            drawn, taken = tl.where(flips, 1 - present, present), tl.where(flips, other, kept)
        state = 0
        while state < size * believes:
            logit, _ = _logit(
                links, site_cuts, cell, state, values, origin, tempering, states, chains, used
            )
            # Rounded, so that the sum is exact and the same in any order.
            belief = (tl.exp(logit - peak) / total).to(tl.float64) + rounder - rounder
            tl.atomic_add(sums + cell + state, belief, used, sem="relaxed")
            state += 1
        tl.store(row, drawn, used)
        score += taken.to(tl.float64)
        site += 1
    tl.store(totals + chunk * chains + chain, score, used)


@triton.jit
def _roots(labels, vertex, chains, wanted):
    """Halves the paths on the way."""
    parent = tl.load(labels + vertex * chains, wanted, 0)
    climbs = wanted & (parent != vertex)
    while tl.max(climbs.to(tl.int32)) > 0:
        above = tl.load(labels + parent * chains, climbs, 0)
        tl.store(labels + vertex * chains, above, climbs)
        vertex = tl.where(climbs, above, vertex)
        parent = tl.load(labels + vertex * chains, climbs, 0)
        climbs = climbs & (parent != vertex)
    return vertex


@unspecialised
def label(
    edges, bonds, labels, edge_count: tl.int64, count: tl.int64, chains: tl.int64,
    TILE: tl.constexpr,
):  # fmt: skip
    """Union-find in each chain. `labels` starts with every vertex as its own root."""
    chains = chains.to(tl.int64)
    chain = tl.program_id(0) * TILE + tl.arange(0, TILE)
    used, labels, zeros = chain < chains, labels + chain, tl.zeros((TILE,), tl.int64)
    edge = 0
    while edge < edge_count:
        bonded = tl.load(bonds + edge * chains + chain, used, 0) != 0
        first = _roots(labels, zeros + tl.load(edges + edge), chains, bonded)
        second = _roots(labels, zeros + tl.load(edges + edge_count + edge), chains, bonded)
        tl.store(labels + tl.maximum(first, second) * chains, tl.minimum(first, second), bonded)
        edge += 1
    vertex = 0
    while vertex < count:  # a parent comes before its child, and so has its root already
        parent = tl.load(labels + vertex * chains, used, 0)
        tl.store(labels + vertex * chains, tl.load(labels + parent * chains, used, 0), used)
        vertex += 1
