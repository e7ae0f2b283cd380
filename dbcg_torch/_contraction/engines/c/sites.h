/* Single-site sweeps over pairwise tables. A tile of one model's chains stays in the cache through
 * all the sweeps of a call. The records are those of `c_sites.py`.
 */

#define PANEL 8         /* consecutive binary sites that read their common neighbours once */
#define SUMMED_SITES 64 /* in single precision, before a chain's score takes them in double */
#define SUMMED_SWEEPS 16 /* and the same for beliefs */

typedef double doubles __attribute__((vector_size(8 * LANES)));

typedef struct { int32_t variable, cardinality, unary; } Site;
typedef struct { int32_t neighbour, start, stride, neighbour_stride; } Link;

typedef struct {
    const Site *sites;
    const Link *links;
    const int32_t *cuts; /* of the links: two for each site, its earlier and its later ones */
    int64_t count, largest_cardinality;
    /* Binary sites: the same cuts of the weights outside panels, and of each panel's columns. */
    const int32_t *row_cuts, *columns, *panel_cuts, *panel_columns;
    const int32_t *rows; /* other sites: where each link's table starts among the weights */
} Sites;

typedef struct {
    const real *weights;       /* (models, weight_count) */
    const double *constants;   /* (models,): the part of the score that no site adds */
    const real *origin;        /* (models, origin_cells): unary tables that are not tempered; or null */
    const double *temperings;  /* (sweeps,): inverse temperatures */
    double *scores;            /* (sweeps, chains), or null */
    int64_t weight_count, origin_cells, sweeps, eager;
} Sweeps;

/* What one tile works on. */
typedef struct {
    const real *values, *weights, *origin;
    ints *states;
    reals *beliefs; /* for each unary cell, or null */
    reals *logits;
    Random random;
    int64_t first, model;
    int used;
} SiteTile;

/* Tiles never span two models. */
static int64_t tiles_per_model(const Job *job) {
    return (job->chains / job->models + LANES - 1) / LANES;
}

static int64_t first_chain_of(const Job *job, int64_t tile) {
    const int64_t each = tiles_per_model(job);
    return tile / each * (job->chains / job->models) + tile % each * LANES;
}

/* The first tile of a thread's share, which cuts no group. */
static int64_t first_tile_of(const Job *job, int64_t thread) {
    int64_t tile = job->models * tiles_per_model(job) * thread / job->threads;
    while (job->beliefs && first_chain_of(job, tile) % (job->chains / job->groups)) tile++;
    return tile;
}

static void read_sites(const Job *job, const Sites *plan, int64_t number, SiteTile *tile) {
    tile->first = first_chain_of(job, number), tile->model = number / tiles_per_model(job);
    const int64_t left = (tile->model + 1) * (job->chains / job->models) - tile->first;
    tile->used = left < LANES ? left : LANES;
    tile->values = job->values + tile->model * job->cells;
    seed_streams(&tile->random, job->seed, tile->first);
    for (int64_t i = 0; i < plan->count; i++) {
        const int32_t *row = job->states + plan->sites[i].variable * job->chains + tile->first;
        if (i + AHEAD < plan->count)
            __builtin_prefetch(job->states + plan->sites[i + AHEAD].variable * job->chains + tile->first);
        if (tile->used == LANES) memcpy(tile->states + i, row, sizeof(ints));
        else EACH_LANE tile->states[i][lane] = row[lane < tile->used ? lane : 0];
    }
}

static void write_sites(const Job *job, const Sites *plan, const SiteTile *tile) {
    for (int64_t i = 0; i < plan->count; i++) {
        int32_t *row = job->states + plan->sites[i].variable * job->chains + tile->first;
        if (tile->used == LANES) memcpy(row, tile->states + i, sizeof(ints));
        else for (int lane = 0; lane < tile->used; lane++) row[lane] = tile->states[i][lane];
    }
}

/* Adds the tile's beliefs to those of its groups, and leaves them 0. */
static void report_sites(const Job *job, const SiteTile *tile, int64_t cells) {
    const int64_t size = job->chains / job->groups;
    double *sums[LANES];
    EACH_LANE sums[lane] = job->beliefs + (tile->first + lane) / size * job->belief_cells;
    for (int64_t cell = 0; cell < cells; cell++) {
        if (tile->used == LANES && sums[0] == sums[LANES - 1])
            sums[0][cell] += lane_sum(tile->beliefs[cell]);
        else
            for (int lane = 0; lane < tile->used; lane++) sums[lane][cell] += tile->beliefs[cell][lane];
        tile->beliefs[cell] = all(0);
    }
}

/* ---- Binary sites, as spins of ±1: one multiply-add for each neighbour ---- */

INLINE void multiply_panel(const int32_t *columns, int first, int last, const real *weights,
                           const reals *spins, reals *fields) {
    reals sums[PANEL] = {0};
    for (int column = first; column < last; column++) {
        const reals spin = spins[columns[column]];
#pragma GCC unroll 8
        for (int row = 0; row < PANEL; row++) sums[row] += weights[column * PANEL + row] * spin;
    }
    memcpy(fields, sums, sizeof(sums));
}

INLINE reals multiply_row(const int32_t *columns, int first, int last, const real *weights,
                          const reals *spins, reals sum) {
    reals other = all(0);
    for (; first + 1 < last; first += 2) {
        sum += weights[first] * spins[columns[first]];
        other += weights[first + 1] * spins[columns[first + 1]];
    }
    if (first < last) sum += weights[first] * spins[columns[first]];
    return sum + other;
}

/* A spin flips with probability min(1, r) / (1 + damping × min(r, 1 / r)), where r is the ratio of
 * the two states' weights. A damping of 1 is Gibbs's rule, and 0 would be Metropolis's.
 */
INLINE doubles sweep_spins(const Sites *plan, SiteTile *tile, real tempering, real damping,
                           const int believes) {
    const real *fields = tile->weights, *weights = fields + plan->count;
    const real *panel_weights = weights + plan->row_cuts[2 * plan->count];
    reals *spins = (reals *)tile->states, earlier[PANEL], later[PANEL], partial = all(0);
    doubles score = {0};
    Random random = tile->random;
    for (int64_t from = 0; from < plan->count; from += PANEL) {
        const int32_t *panel = plan->panel_cuts + 2 * (from / PANEL);
        const int has_panel = panel[2] > panel[0];
        if (has_panel) {
            multiply_panel(plan->panel_columns, panel[0], panel[1], panel_weights, spins, earlier);
            multiply_panel(plan->panel_columns, panel[1], panel[2], panel_weights, spins, later);
        }
        for (int64_t i = from; i < from + PANEL && i < plan->count; i++) {
            const int32_t *cuts = plan->row_cuts + 2 * i, cell = plan->sites[i].unary;
            reals before = all(fields[i]), after = all(0);
            if (has_panel) before += earlier[i - from], after = later[i - from];
            before = multiply_row(plan->columns, cuts[0], cuts[1], weights, spins, before);
            after = multiply_row(plan->columns, cuts[1], cuts[2], weights, spins, after);
            real offset = tempering * (tile->values[cell + 1] - tile->values[cell]);
            if (tile->origin) offset += tile->origin[cell + 1] - tile->origin[cell];
            const reals log_odds = 2 * tempering * (before + after) + offset;
            const reals odds = exp_negative((reals)((bits)log_odds | SIGN));
            const ints is_worse = (ints)((bits)log_odds ^ (bits)spins[i]) < 0;
            const ints flips =
                (1 - uniform(&random)) * (1 + damping * odds) <= choose(is_worse, all(1), odds);
            const reals spin = spins[i] = (reals)((bits)spins[i] ^ ((bits)flips & SIGN));
            partial += spin * before + choose(spin > 0, all(tile->values[cell + 1]), all(tile->values[cell]));
            if (believes) {
                const reals winner = 1 / (1 + odds), loser = odds * winner;
                tile->beliefs[cell] += choose(log_odds > 0, loser, winner);
                tile->beliefs[cell + 1] += choose(log_odds > 0, winner, loser);
            }
        }
        if (from % SUMMED_SITES == 0) score += __builtin_convertvector(partial, doubles), partial = all(0);
    }
    tile->random = random;
    return score + __builtin_convertvector(partial, doubles);
}

/* ---- Sites of any cardinality: a table's row is one vector, which a shuffle reads ---- */

INLINE reals look_up(const real *row, int length, ints at) {
#if !defined(__clang__)
    if (length <= LANES) {
        reals entries;
        memcpy(&entries, row, sizeof(entries));
        return __builtin_shuffle(entries, at);
    }
#endif
    return gather(row, at);
}

INLINE void add_links(const Sites *plan, const SiteTile *tile, int first, int last, int size,
                      reals *logits) {
    for (int link = first; link < last; link++) {
        const int32_t neighbour = plan->links[link].neighbour;
        const int length = plan->sites[neighbour].cardinality;
        const real *row = tile->weights + plan->rows[link];
        const ints at = tile->states[neighbour];
        for (int state = 0; state < size; state++, row += length)
            logits[state] += look_up(row, length, at);
    }
}

static doubles sweep_states(const Sites *plan, SiteTile *tile, real tempering) {
    reals *earlier = tile->logits, *logits = earlier + plan->largest_cardinality;
    doubles score = {0};
    for (int64_t i = 0; i < plan->count; i++) {
        const int32_t *cuts = plan->cuts + 2 * i, cell = plan->sites[i].unary;
        const int size = plan->sites[i].cardinality;
        for (int state = 0; state < size; state++) earlier[state] = all(tile->values[cell + state]);
        add_links(plan, tile, cuts[0], cuts[1], size, earlier);
        for (int state = 0; state < size; state++) logits[state] = earlier[state];
        add_links(plan, tile, cuts[1], cuts[2], size, logits);
        reals peak = all(-3e38), total = all(0), below = all(0), taken = all(0);
        for (int state = 0; state < size; state++) {
            logits[state] = tempering * logits[state] + (tile->origin ? tile->origin[cell + state] : 0);
            peak = larger(peak, logits[state]);
        }
        for (int state = 0; state < size; state++) total += logits[state] = exp_negative(logits[state] - peak);
        const reals threshold = uniform(&tile->random) * total, scale = 1 / total;
        ints drawn = {0};
        for (int state = 0; state < size; state++) {
            /* Asking for a positive weight keeps rounding from ever choosing an impossible state. */
            const ints reached = (below <= threshold) & (logits[state] > 0);
            drawn = (reached & state) | (~reached & drawn);
            taken = choose(reached, earlier[state], taken);
            below += logits[state];
            if (tile->beliefs) tile->beliefs[cell + state] += scale * logits[state];
        }
        tile->states[i] = drawn;
        score += __builtin_convertvector(taken, doubles);
    }
    return score;
}

static void sweep_tile(const Job *job, const Sites *plan, const Sweeps *sweeps, SiteTile *tile) {
    const int is_binary = plan->row_cuts != NULL;
    const real damping = sweeps->eager ? R(0.125) : 1;
    for (int64_t i = 0; is_binary && i < plan->count; i++)
        tile->states[i] = (ints)choose(tile->states[i] > 0, all(1), all(-1));
    for (int64_t sweep = 0; sweep < sweeps->sweeps; sweep++) {
        const real tempering = sweeps->temperings[sweep];
        const doubles score = !is_binary      ? sweep_states(plan, tile, tempering)
                              : tile->beliefs ? sweep_spins(plan, tile, tempering, damping, 1)
                                              : sweep_spins(plan, tile, tempering, damping, 0);
        for (int lane = 0; sweeps->scores && lane < tile->used; lane++)
            sweeps->scores[sweep * job->chains + tile->first + lane] =
                score[lane] + sweeps->constants[tile->model];
        if (tile->beliefs && (sweeps->sweeps - 1 - sweep) % SUMMED_SWEEPS == 0)
            report_sites(job, tile, sweeps->origin_cells);
    }
    for (int64_t i = 0; is_binary && i < plan->count; i++) tile->states[i] = -(tile->states[i] > 0);
}

int NAMED(sites)(const Job *job, const Sites *plan, const Sweeps *sweeps) {
    const int64_t cells = job->beliefs ? sweeps->origin_cells : 0;
    int failed = 0;
#pragma omp parallel for num_threads(job->threads) reduction(| : failed)
    for (int64_t thread = 0; thread < job->threads; thread++) {
        reals *space = aligned_alloc(VECTOR, VECTOR * (plan->count + cells + 2 * plan->largest_cardinality));
        failed |= !space;
        if (!space) continue;
        const unsigned control = flush_denormals();
        SiteTile tile = {.states = (ints *)space, .logits = space + plan->count + cells};
        if (cells) tile.beliefs = memset(space + plan->count, 0, VECTOR * cells);
        for (int64_t number = first_tile_of(job, thread), end = first_tile_of(job, thread + 1); number < end; number++) {
            read_sites(job, plan, number, &tile);
            tile.weights = sweeps->weights + tile.model * sweeps->weight_count;
            tile.origin = sweeps->origin ? sweeps->origin + tile.model * sweeps->origin_cells : NULL;
            sweep_tile(job, plan, sweeps, &tile);
            write_sites(job, plan, &tile);
        }
        restore_denormals(control);
        free(space);
    }
    return failed;
}
