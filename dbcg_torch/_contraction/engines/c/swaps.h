/* Swaps of the states of two variables. `torch_swaps.py` describes the move. */

/* List i has the values from bounds[i] to bounds[i + 1]. */
typedef struct { const int32_t *bounds, *values; } Lists;

typedef struct {
    Tables tables;
    Lists tables_of, totals_of; /* for each variable; a total is given by its unary table */
    Lists labels, numbers;      /* null where each state's label is its number */
    const int32_t *cardinalities;
} Swaps;

/* What a proposal adds to the states of its two variables. */
typedef struct { int32_t variables[2]; ints changes[2]; } Proposal;

#define EACH_OF(item, lists, i)                                                                    \
    for (const int32_t *item = (lists).values + (lists).bounds[i];                                 \
         item < (lists).values + (lists).bounds[(i) + 1]; item++)

/* The entries of one list, or -1 beyond its end. */
INLINE ints listed(const Swaps *plan, Lists lists, int32_t variable, ints at) {
    if (!lists.values) return at | (at >= plan->cardinalities[variable]);
    const int32_t first = lists.bounds[variable], length = lists.bounds[variable + 1] - first;
    EACH_LANE at[lane] = at[lane] < length ? lists.values[first + at[lane]] : -1;
    return at;
}

INLINE Proposal propose(const Swaps *plan, Tile *tile, int32_t i, int32_t j) {
    const ints x = tile->states[i], y = tile->states[j];
    const whole size = plan->cardinalities[i];
    ints other = x + 1 + __builtin_convertvector(uniform(&tile->random) * R(size - 1), ints);
    other -= size & (other >= size);
    const ints a = listed(plan, plan->labels, i, x), b = listed(plan, plan->labels, j, y);
    const ints common = (a == b) & listed(plan, plan->labels, i, other);
    const ints new_x = listed(plan, plan->numbers, i, common | ((a != b) & b));
    const ints new_y = listed(plan, plan->numbers, j, common | ((a != b) & a));
    const ints exist = (new_x | new_y) >= 0;
    return (Proposal){{i, j}, {exist & (new_x - x), exist & (new_y - y)}};
}

/* Over the tables of one of its variables. The second leaves out those that hold the first. */
INLINE reals gain_in_tables(const Swaps *plan, const Tile *tile, const Proposal *proposal,
                            const int side) {
    const Tables *tables = &plan->tables;
    const int32_t own = proposal->variables[side], partner = proposal->variables[!side];
    reals gain = all(0);
    EACH_OF(table, plan->tables_of, own) {
        const Stride *end = tables->strides + tables->bounds[*table + 1];
        int32_t own_stride = 0, partner_stride = 0;
        ints at = {0};
        for (const Stride *each = tables->strides + tables->bounds[*table]; each < end; each++) {
            at += tile->states[each->variable] * each->stride;
            own_stride |= each->variable == own ? each->stride : 0;
            partner_stride |= each->variable == partner ? each->stride : 0;
        }
        ints moved = at + proposal->changes[side] * own_stride;
        if (partner_stride && partner != own) {
            if (side) continue;
            moved += proposal->changes[1] * partner_stride;
        }
        gain += read_table(tile, tables, *table, moved) - read_table(tile, tables, *table, at);
    }
    return gain;
}

INLINE int32_t variable_of(const Swaps *plan, int32_t unary) {
    return plan->tables.strides[plan->tables.bounds[unary]].variable;
}

/* `shifts` is scratch that stays 0. A total of both variables is read once, with both changes. */
INLINE reals gain_in_totals(const Swaps *plan, const Tile *tile, const Proposal *proposal,
                            int sides, ints *shifts) {
    reals gain = all(0);
    for (int side = 0; side < sides; side++)
        EACH_OF(total, plan->totals_of, proposal->variables[side])
            shifts[*total] += proposal->changes[side];
    for (int side = 0; side < sides; side++)
        EACH_OF(total, plan->totals_of, proposal->variables[side]) {
            const ints at = tile->states[variable_of(plan, *total)];
            gain += read_table(tile, &plan->tables, *total, at + shifts[*total]) -
                    read_table(tile, &plan->tables, *total, at);
            shifts[*total] = (ints){0};
        }
    return gain;
}

static void swap_tile(const Swaps *plan, Tile *tile, const int64_t *pairs, int64_t count,
                      ints *shifts) {
    for (const int64_t *pair = pairs; pair < pairs + 2 * count; pair += 2) {
        const Proposal proposal = propose(plan, tile, pair[0], pair[1]);
        const int sides = 1 + (pair[0] != pair[1]);
        reals gain = gain_in_tables(plan, tile, &proposal, 0);
        if (sides == 2) gain += gain_in_tables(plan, tile, &proposal, 1);
        gain += gain_in_totals(plan, tile, &proposal, sides, shifts);
        const reals odds = exp_negative(-magnitude(gain));
        const reals luck = (1 - uniform(&tile->random)) * (1 + EAGER_DAMPING * odds);
        const ints accepted = luck <= choose(gain > 0, all(1), odds);
        for (int side = 0; side < sides; side++) {
            const ints change = accepted & proposal.changes[side];
            tile->states[pair[side]] += change;
            EACH_OF(total, plan->totals_of, pair[side])
                tile->states[variable_of(plan, *total)] += change;
        }
    }
}

int NAMED(swap)(const Job *job, const Swaps *plan, const int64_t *pairs, int64_t count) {
    const int64_t gap = tile_gap(job);
    int failed = 0;
#pragma omp parallel for num_threads(job->threads) reduction(| : failed)
    for (int64_t thread = 0; thread < job->threads; thread++) {
        ints *space = aligned_alloc(VECTOR, VECTOR * (tiles_at_once(job) + 1) * gap);
        failed |= !space;
        if (!space) continue;
        memset(space, 0, VECTOR * gap);
        Tile tiles[MOST_TILES];
        const int64_t end = share(job, thread + 1);
        for (int64_t first = share(job, thread), taken; first < end; first += taken * LANES) {
            taken = read_tiles(job, tiles, space + gap, first, end);
            for (Tile *tile = tiles; tile < tiles + taken; tile++)
                swap_tile(plan, tile, pairs, count, space);
            write_tiles(job, tiles, taken);
        }
        free(space);
    }
    return failed;
}
