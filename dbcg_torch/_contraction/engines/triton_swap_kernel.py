# mypy: ignore-errors
"""The Triton kernel for swaps, with a chain in each thread. `torch_swaps.py` describes the move.

Each of the plan's lists is one array: the bounds of its rows, and then their values.
"""

import triton
import triton.language as tl

from .job import EAGER_DAMPING
from .triton_kernels import unspecialised

_DAMPING = tl.constexpr(EAGER_DAMPING)


@triton.jit
def _listed(lists, variable, places, used):
    """-1 beyond the end of the variable's list."""
    places += tl.load(lists + variable)
    return tl.load(lists + places, used & (places < tl.load(lists + variable + 1)), -1)


@triton.jit
def _add(totals_of, strides, bounds, variable, change, states, chains, used):
    """To a variable's state, and to its totals."""
    row = states + variable.to(tl.int64) * chains
    tl.store(row, tl.load(row, used, 0) + change, used)
    place = tl.load(totals_of + variable)
    while place < tl.load(totals_of + variable + 1):
        total = tl.load(strides + 2 * tl.load(bounds + tl.load(totals_of + place)))
        row = states + total.to(tl.int64) * chains
        tl.store(row, tl.load(row, used, 0) + change, used)
        place += 1


@triton.jit
def _is_listed(lists, variable, item):
    place, found = tl.load(lists + variable), 0
    while place < tl.load(lists + variable + 1):
        found += (tl.load(lists + place) == item).to(tl.int32)
        place += 1
    return found


@triton.jit
def _sum(lists, variable, counted, strides, bounds, starts, values, states, chains, used):
    """Over the tables in a variable's list, without those of a variable that was `counted`."""
    total, place = tl.zeros(used.shape, tl.float64), tl.load(lists + variable)
    while place < tl.load(lists + variable + 1):
        table, at, repeats = tl.load(lists + place), tl.zeros(used.shape, tl.int32), 0
        first, last = tl.load(bounds + table), tl.load(bounds + table + 1)
        is_total = (last == first + 1) & (tl.load(strides + 2 * first) != variable)
        if is_total & (counted >= 0):
            repeats = _is_listed(lists, counted, table)
        while first < last:
            member = tl.load(strides + 2 * first)
            state = tl.load(states + member.to(tl.int64) * chains, used, 0)
            at += state * tl.load(strides + 2 * first + 1)
            repeats += (member == counted).to(tl.int32)
            first += 1
        total += tl.load(values + tl.load(starts + table) + at, used & (repeats == 0), 0.0)
        place += 1
    return total


@triton.jit
def _score(tables_of, totals_of, i, j, strides, bounds, starts, values, states, chains, used):
    """Of all the tables that either variable can change."""
    none = i * 0 - 1
    score = _sum(tables_of, i, none, strides, bounds, starts, values, states, chains, used)
    score += _sum(totals_of, i, none, strides, bounds, starts, values, states, chains, used)
    if i != j:
        score += _sum(tables_of, j, i, strides, bounds, starts, values, states, chains, used)
        score += _sum(totals_of, j, i, strides, bounds, starts, values, states, chains, used)
    return score


@unspecialised
def swap(
    strides, bounds, starts, tables_of, totals_of, state_labels, numbers, pairs,
    states, values, seeds,
    count: tl.int64, chains: tl.int64, model_chains: tl.int64, model_cells: tl.int64,
    TILE: tl.constexpr,
):  # fmt: skip
    """Makes each proposal in turn, and takes it back where it is refused."""
    chains = chains.to(tl.int64)
    chain = tl.program_id(0) * TILE + tl.arange(0, TILE)
    used, states = chain < chains, states + chain
    values += chain // model_chains * model_cells
    number = 0
    while number < count:
        i, j = tl.load(pairs + 2 * number), tl.load(pairs + 2 * number + 1)
        seed = tl.load(seeds) + 2 * number
        x = tl.load(states + i.to(tl.int64) * chains, used, 0)
        y = tl.load(states + j.to(tl.int64) * chains, used, 0)
        size = tl.load(state_labels + i + 1) - tl.load(state_labels + i)
        step = 1 + (tl.rand(seed, chain.to(tl.int32)) * (size - 1)).to(tl.int32) % (size - 1)
        a, b = _listed(state_labels, i, x, used), _listed(state_labels, j, y, used)
        common = _listed(state_labels, i, (x + step) % size, used)
        new_x = _listed(numbers, i, tl.where(a == b, common, b), used)
        new_y = _listed(numbers, j, tl.where(a == b, common, a), used)
        exist = (new_x >= 0) & (new_y >= 0)
        first, second = tl.where(exist, new_x - x, 0), tl.where(exist & (i != j), new_y - y, 0)
        gain = -_score(
            tables_of, totals_of, i, j, strides, bounds, starts, values, states, chains, used
        )
        _add(totals_of, strides, bounds, i, first, states, chains, used)
        _add(totals_of, strides, bounds, j, second, states, chains, used)
        gain += _score(
            tables_of, totals_of, i, j, strides, bounds, starts, values, states, chains, used
        )
        odds = tl.exp(-tl.minimum(tl.abs(gain), 100.0).to(tl.float32))
        luck = (1 - tl.rand(seed + 1, chain.to(tl.int32))) * (1 + _DAMPING * odds)
        is_refused = (luck > tl.where(gain > 0, 1.0, odds)) | (gain < -80)
        _add(totals_of, strides, bounds, i, tl.where(is_refused, -first, 0), states, chains, used)
        _add(totals_of, strides, bounds, j, tl.where(is_refused, -second, 0), states, chains, used)
        number += 1
