# mypy: ignore-errors
"""The Triton kernels: interpreters of compiled stages, so that a new plan needs no compilation.

A program takes one tree of a stage for one tile of chains, with a chain in each thread. Chains are
the last axis of every buffer, so a row is one coalesced read. Offsets into buffers are 64-bit.
"""

import triton
import triton.language as tl

from ..._planning.stages.stage import LEAF_FIELDS, STEP_FIELDS

_STEP, _LEAF = tl.constexpr(len(STEP_FIELDS)), tl.constexpr(len(LEAF_FIELDS))
_VARIABLE, _SIZE, _CELLS, _OPERANDS, _LISTENERS, _FIRST_INDEX, _MESSAGE = map(
    tl.constexpr, range(7)
)
_FIRST_LEAF, _LAST_LEAF, _FIRST_STRIDE, _LAST_STRIDE = map(tl.constexpr, range(7, 11))
_FIRST_CELL = tl.constexpr(STEP_FIELDS.index("first_cell"))
_ROW, _ROWS, _CELL, _FIRST_GIVEN, _LAST_GIVEN, _SLICES, _WATCHED = map(tl.constexpr, range(7))


def unspecialised(function):
    """Triton would compile anew for arguments that happen to be 1, or multiples of 16."""
    names = function.__code__.co_varnames[: function.__code__.co_argcount - 1]
    return triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)


@triton.jit
def _offsets(strides, first, last, states, chains, used):
    total = tl.zeros(used.shape, tl.int32)
    while first < last:
        variable = tl.load(strides + 2 * first).to(tl.int64)
        stride = tl.load(strides + 2 * first + 1)
        total += tl.load(states + variable * chains, used, 0) * stride
        first += 1
    return total


@triton.jit
def _load_leaf(leaf, leaf_cells, strides, values, fields, states, rows, chains, width, used):
    at = _offsets(
        strides, tl.load(leaf + _FIRST_GIVEN), tl.load(leaf + _LAST_GIVEN), states, chains, used
    )
    cells, row = leaf_cells + tl.load(leaf + _CELL), tl.load(leaf + _ROW).to(tl.int64)
    count, is_field = tl.load(leaf + _ROWS), tl.load(leaf + _SLICES) == 0
    i = 0
    while i < count:
        cell = tl.load(cells + i).to(tl.int64)
        if is_field:
            value = tl.load(fields + cell * chains, used & (cell >= 0), 0.0)
        else:
            value = tl.load(values + cell + at, used, 0.0)
        tl.store(rows + (row + i) * width, value, used)
        i += 1


@triton.jit
def _sum_out(step, index, rows, conditionals, width, used, maximises):
    """Writes the step's message, and its variable's conditional given each separator cell."""
    size, operands, cells = tl.load(step + _SIZE), tl.load(step + _OPERANDS), tl.load(step + _CELLS)
    index += tl.load(step + _FIRST_INDEX)
    conditionals += tl.load(step + _FIRST_CELL).to(tl.int64) * width
    message = tl.load(step + _MESSAGE).to(tl.int64)
    cell = 0
    while cell < cells:
        peak = tl.full(used.shape, -3e38, rows.dtype.element_ty)
        total, best = tl.zeros_like(peak), tl.zeros(used.shape, tl.int32)
        state = 0
        while state < size:
            term = tl.zeros_like(peak)
            i = 0
            while i < operands:
                term += tl.load(rows + (tl.load(index + i) + state).to(tl.int64) * width, used, 0.0)
                i += 1
            tl.store(conditionals + state * width, term, used)
            higher, ratio = term > peak, tl.exp(-tl.abs(term - peak))
            total = tl.where(higher, total * ratio + 1, total + ratio)
            peak, best = tl.where(higher, term, peak), tl.where(higher, state, best)
            state += 1
        state = 0
        while state < size:
            share = tl.exp(tl.load(conditionals + state * width, used, -3e38) - peak) / total
            tl.store(
                conditionals + state * width,
                tl.where(maximises, (best == state).to(share.dtype), share),
                used,
            )
            state += 1
        tl.store(
            rows + (message + cell) * width, tl.where(maximises, peak, peak + tl.log(total)), used
        )
        index += operands
        conditionals += size * width
        cell += 1


@triton.jit
def _spread(step, index, beliefs, conditionals, width, used):
    size, operands, cells = tl.load(step + _SIZE), tl.load(step + _OPERANDS), tl.load(step + _CELLS)
    listeners, message = tl.load(step + _LISTENERS), tl.load(step + _MESSAGE).to(tl.int64)
    index += tl.load(step + _FIRST_INDEX)
    conditionals += tl.load(step + _FIRST_CELL).to(tl.int64) * width
    cell = 0
    while cell < cells:
        above = tl.load(beliefs + (message + cell) * width, used, 0.0)
        state = 0
        while state < size:
            joint = above * tl.load(conditionals + state * width, used, 0.0)
            i = 0
            while i < listeners:
                listener = beliefs + (tl.load(index + i) + state).to(tl.int64) * width
                tl.store(listener, tl.load(listener, used, 0.0) + joint, used)
                i += 1
            state += 1
        index += operands
        conditionals += size * width
        cell += 1


@triton.jit
def _report_leaf(
    leaf, leaf_cells, strides, sums, fields, states, beliefs, chains, width, used, capacity
):
    """Terms are rounded so that their float64 sums are exact, and so the same in any order."""
    at = _offsets(
        strides, tl.load(leaf + _FIRST_GIVEN), tl.load(leaf + _LAST_GIVEN), states, chains, used
    )
    cells, row = leaf_cells + tl.load(leaf + _CELL), tl.load(leaf + _ROW).to(tl.int64)
    uses, is_field = tl.load(leaf + _WATCHED), tl.load(leaf + _SLICES) == 0
    rounder = capacity.to(tl.float64) * uses.to(tl.float64)
    count = tl.where(uses > 0, tl.load(leaf + _ROWS), 0)
    i = 0
    while i < count:
        cell = tl.load(cells + i).to(tl.int64)
        belief = tl.load(beliefs + (row + i) * width, used, 0.0)
        if is_field:
            tl.store(fields + cell * chains, belief, used & (cell >= 0))
        else:
            tl.atomic_add(
                sums + cell + at, belief.to(tl.float64) + rounder - rounder, used, sem="relaxed"
            )
        i += 1


@triton.jit
def _draw(step, strides, states, conditionals, chains, width, used, seed, chain):
    variable, size = tl.load(step + _VARIABLE).to(tl.int64), tl.load(step + _SIZE)
    at = _offsets(
        strides, tl.load(step + _FIRST_STRIDE), tl.load(step + _LAST_STRIDE), states, chains, used
    )
    conditionals += (tl.load(step + _FIRST_CELL) + at * size).to(tl.int64) * width
    threshold = tl.rand(seed + variable, chain.to(tl.int32))
    below = tl.zeros(used.shape, conditionals.dtype.element_ty)
    drawn = tl.zeros(used.shape, tl.int32)
    state = 0
    while state < size:
        share = tl.load(conditionals + state * width, used, 0.0)
        # Rounding, or a threshold of 0, must not choose a state that is too rare to resolve.
        share = tl.where(share > 2.0**-24, share, 0.0)
        drawn = tl.where((below <= threshold) & (share > 0), state, drawn)
        below += share
        state += 1
    tl.store(states + variable * chains, drawn, used)


@unspecialised
def update(
    steps, leaves, index, leaf_cells, strides, trees,
    states, values, fields, sums, totals, seeds, space,
    row_count: tl.int64, chains: tl.int64, first_chain: tl.int64, width: tl.int64,
    model_chains: tl.int64, model_cells: tl.int64, group_chains: tl.int64, group_cells: tl.int64,
    capacity: tl.int64, number: tl.int64,
    believes: tl.int32, adds_totals: tl.int32, chooses: tl.int32, maximises: tl.int32,
    TILE: tl.constexpr,
):  # fmt: skip
    """Updates a stage for `width` chains. `space` has their rows, then their conditionals."""
    chains, width = chains.to(tl.int64), width.to(tl.int64)
    tiles = tl.cdiv(width, TILE)
    tree, column = tl.program_id(0) // tiles, tl.program_id(0) % tiles * TILE + tl.arange(0, TILE)
    used, chain = column < width, first_chain + column
    states, fields, rows = states + chain, fields + chain, space + column
    values = values + chain // model_chains * model_cells
    sums = sums + chain // group_chains * group_cells
    conditionals = rows + row_count * width
    first, last = tl.load(trees + 2 * tree), tl.load(trees + 2 * tree + 2)

    place = first
    while place < last:
        step = steps + place.to(tl.int64) * _STEP
        leaf = tl.load(step + _FIRST_LEAF).to(tl.int64)
        while leaf < tl.load(step + _LAST_LEAF):
            _load_leaf(
                leaves + leaf * _LEAF,
                leaf_cells,
                strides,
                values,
                fields,
                states,
                rows,
                chains,
                width,
                used,
            )
            leaf += 1
        _sum_out(step, index, rows, conditionals, width, used, maximises != 0)
        place += 1
    root = tl.load(steps + (last - 1).to(tl.int64) * _STEP + _MESSAGE).to(tl.int64)
    if adds_totals != 0:
        tl.atomic_add(totals + chain, tl.load(rows + root * width, used, 0.0).to(tl.float64), used)

    if believes != 0:  # the rows have served, and now hold beliefs
        row = tl.load(trees + 2 * tree + 1).to(tl.int64)
        while row <= root:
            tl.store(rows + row * width, tl.where(row == root, 1.0, 0.0), used)
            row += 1
    seed = tl.load(seeds) + (number.to(tl.int64) << 32)
    place = last - 1
    while place >= first:
        step = steps + place.to(tl.int64) * _STEP
        if believes != 0:
            _spread(step, index, rows, conditionals, width, used)
            leaf = tl.load(step + _FIRST_LEAF).to(tl.int64)
            while leaf < tl.load(step + _LAST_LEAF):
                _report_leaf(
                    leaves + leaf * _LEAF,
                    leaf_cells,
                    strides,
                    sums,
                    fields,
                    states,
                    rows,
                    chains,
                    width,
                    used,
                    capacity,
                )
                leaf += 1
        if chooses != 0:
            _draw(step, strides, states, conditionals, chains, width, used, seed, chain)
        place -= 1


@unspecialised
def score(
    strides, bounds, starts, states, values, sums,
    tables: tl.int64, at_once: tl.int64, chains: tl.int64,
    model_chains: tl.int64, model_cells: tl.int64,
    TILE: tl.constexpr,
):  # fmt: skip
    """Row i of `sums` gets each chain's log values over the i-th `at_once` tables."""
    chains = chains.to(tl.int64)
    tiles = tl.cdiv(chains, TILE)
    run, chain = tl.program_id(0) // tiles, tl.program_id(0) % tiles * TILE + tl.arange(0, TILE)
    used, total = chain < chains, tl.zeros((TILE,), tl.float64)
    values += chain // model_chains * model_cells
    table = run * at_once
    while table < tl.minimum(tables, (run + 1) * at_once):
        at = _offsets(
            strides,
            tl.load(bounds + table),
            tl.load(bounds + table + 1),
            states + chain,
            chains,
            used,
        )
        total += tl.load(values + tl.load(starts + table) + at, used, 0.0).to(tl.float64)
        table += 1
    tl.store(sums + run * chains + chain, total, used)
