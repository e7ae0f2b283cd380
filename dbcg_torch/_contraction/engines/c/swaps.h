/* Swaps of the states of two variables. `torch_swaps.py` describes the move. */

/* List i has the values from bounds[i] to bounds[i + 1]. */
typedef struct { const int32_t *bounds, *values; } Lists;

typedef struct {
    Tables tables;
    Lists tables_of, totals_of; /* for each variable; a total is given by its unary table */
    Lists links, neighbours;    /* tables over two binary variables, which are not in `tables_of` */
    Lists labels, numbers;      /* null where each state's label is its number */
    const int32_t *cardinalities;
    int64_t most_tables; /* that a proposal reads */
} Swaps;

/* What a proposal adds to the states of its two variables. */
typedef struct { int32_t variables[2]; ints changes[2]; } Proposal;

#define EACH_OF(item, lists, i)                                                                    \
    for (const int32_t *item = (lists).values + (lists).bounds[i],                                 \
                       *item##_end = (lists).values + (lists).bounds[(i) + 1];                     \
         item < item##_end; item++)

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

/* Short tables are read at once. Cells of the others wait, since a chain can stop at a zero. */
typedef struct { reals sum; ints *cells, *end; } Gain;

INLINE void add_gain(Gain *gain, const Tile *tile, const Tables *tables, int32_t table, ints from,
                     ints to) {
    const whole start = tables->starts[table];
    if (tables->sizes[table] <= LANES)
        gain->sum += read_table(tile, tables, table, to) - read_table(tile, tables, table, from);
    else *gain->end++ = start + to, *gain->end++ = start + from;
}

INLINE reals whole_gain(Gain gain, const Tile *tile) {
    if (gain.end == gain.cells) return gain.sum;
    while ((gain.end - gain.cells) % 8) *gain.end++ = (ints){0};
    const real *values = tile->values[0];
    EACH_LANE {
        real sum = gain.sum[lane];
        for (const ints *at = gain.cells; at < gain.end && sum > IMPOSSIBLE; at += 8) {
#define TERM(i) (values[at[2 * i][lane]] - values[at[2 * i + 1][lane]])
            sum += (TERM(0) + TERM(1)) + (TERM(2) + TERM(3));
        }
        gain.sum[lane] = sum;
    }
    return gain.sum;
}

/* For one of its variables. The second leaves out a table that holds the first. */
INLINE void add_table(Gain *gain, const Tables *tables, const Tile *tile, const Proposal *proposal,
                      const int side, int32_t table) {
    const int32_t own = proposal->variables[side], partner = proposal->variables[!side];
    const Stride *end = tables->strides + tables->bounds[table + 1];
    ints at = {0}, shift = {0};
    for (const Stride *each = tables->strides + tables->bounds[table]; each < end; each++) {
        at += tile->states[each->variable] * each->stride;
        if (each->variable == own) shift += proposal->changes[side] * each->stride;
        else if (each->variable == partner && side) return;
        else if (each->variable == partner) shift += proposal->changes[1] * each->stride;
    }
    add_gain(gain, tile, tables, table, at, at + shift);
}

/* What each link gains if its variable turns from 0 to 1, with the neighbour at 0 and at 1. */
static void read_links(const Job *job, const Swaps *plan, const real *values, real (*rises)[2]) {
    for (int32_t variable = 0; variable < job->variables; variable++)
        EACH_OF(table, plan->links, variable) {
            const int is_first = plan->tables.strides[plan->tables.bounds[*table]].variable == variable;
            const real *entries = values + plan->tables.starts[*table];
            real *rise = rises[table - plan->links.values];
            rise[0] = entries[1 + is_first] - entries[0], rise[1] = entries[3] - entries[2 - is_first];
        }
}

INLINE void add_side(Gain *gain, const Swaps *plan, const Tile *tile, const Proposal *proposal,
                     const int side, real (*rises)[2]) {
    const int32_t own = proposal->variables[side], partner = proposal->variables[!side];
    const int32_t *neighbours = plan->neighbours.values, end = plan->links.bounds[own + 1];
    const Tables tables = plan->tables;
    reals sums[2] = {0}; /* of neighbours at 0 and at 1. No entry is subtracted from a zero. */
#pragma GCC unroll 2
    for (int32_t link = plan->links.bounds[own]; link < end; link++) {
        if (__builtin_expect(neighbours[link] == partner, 0)) {
            add_table(gain, &tables, tile, proposal, side, plan->links.values[link]);
            continue;
        }
        const reals state = __builtin_convertvector(tile->states[neighbours[link]], reals);
        sums[0] += (1 - state) * rises[link][0], sums[1] += state * rises[link][1];
    }
    gain->sum += (sums[0] + sums[1]) * __builtin_convertvector(proposal->changes[side], reals);
    EACH_OF(table, plan->tables_of, own) add_table(gain, &tables, tile, proposal, side, *table);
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
                      ints *shifts, ints *cells, real (*rises)[2]) {
    for (const int64_t *pair = pairs; pair < pairs + 2 * count; pair += 2) {
        const Proposal proposal = propose(plan, tile, pair[0], pair[1]);
        const int sides = 1 + (pair[0] != pair[1]);
        Gain terms = {gain_in_totals(plan, tile, &proposal, sides, shifts), cells, cells};
        if (lane_sum(choose(terms.sum > IMPOSSIBLE, all(1), all(0))) == 0) continue;
        add_side(&terms, plan, tile, &proposal, 0, rises);
        if (sides == 2) add_side(&terms, plan, tile, &proposal, 1, rises);
        const reals gain = whole_gain(terms, tile);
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

/* A tile never spans two models. */
int NAMED(swap)(const Job *job, const Swaps *plan, const int64_t *pairs, int64_t count) {
    const int64_t gap = tile_gap(job), each = job->chains / job->models;
    int failed = 0;
#pragma omp parallel for num_threads(job->threads) reduction(| : failed)
    for (int64_t thread = 0; thread < job->threads; thread++) {
        ints *space = aligned_alloc(VECTOR, VECTOR * (2 * gap + 2 * plan->most_tables + 8));
        real(*rises)[2] = malloc(sizeof(*rises) * (plan->links.bounds[job->variables] + 1));
        failed |= !space || !rises;
        if (space) memset(space, 0, VECTOR * gap);
        const int64_t start = share(job, thread), end = share(job, thread + 1);
        for (int64_t first = start, last; space && rises && first < end; first = last) {
            last = first + (each - first % each < LANES ? each - first % each : LANES);
            Tile tile;
            read_tiles(job, &tile, space + gap, first, last < end ? last : end);
            if (first == start || first % each == 0) read_links(job, plan, tile.values[0], rises);
            swap_tile(plan, &tile, pairs, count, space, space + 2 * gap, rises);
            write_tiles(job, &tile, 1);
        }
        free(space), free(rises);
    }
    return failed;
}
