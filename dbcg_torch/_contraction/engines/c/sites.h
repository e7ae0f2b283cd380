/* Single-site sweeps over pairwise tables. A tile of one model's chains stays in the cache through
 * all the sweeps of a call. The records are those of `c_sites.py`.
 */

#define PANEL 8         /* consecutive binary sites that read their common neighbours once */
#define TEAM 4          /* tiles of spins that are swept together, to hide each other's waits */
#define EACH_TILE _Pragma("GCC unroll 4") for (int t = 0; t < team; t++)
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
    /* Other sites: where each link's table starts among the weights, and where its transpose does. */
    const int32_t *rows, *transposes;
} Sites;

typedef struct {
    const real *weights;       /* (models, weight_count) */
    const double *constants;   /* (models,): the part of the score that no site adds */
    const real *origin;        /* (models, origin_cells): untempered unary tables; or null */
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
    doubles score; /* of each chain, after the last sweep */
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

static void read_sites(const Job *job, const Sites *plan, int64_t number, SiteTile *tiles,
                       int team) {
    for (SiteTile *tile = tiles; tile < tiles + team; tile++, number++) {
        tile->first = first_chain_of(job, number), tile->model = number / tiles_per_model(job);
        const int64_t left = (tile->model + 1) * (job->chains / job->models) - tile->first;
        tile->used = left < LANES ? left : LANES;
        tile->values = job->values + tile->model * job->cells;
        seed_streams(&tile->random, job->seed, tile->first);
    }
    for (int64_t i = 0; i < plan->count; i++) {
        const int32_t *row = job->states + plan->sites[i].variable * job->chains;
        const int64_t ahead = i + AHEAD < plan->count ? i + AHEAD : i;
        const int32_t *soon = job->states + plan->sites[ahead].variable * job->chains;
        for (SiteTile *tile = tiles; tile < tiles + team; tile++) {
            __builtin_prefetch(soon + tile->first);
            if (tile->used == LANES) memcpy(tile->states + i, row + tile->first, sizeof(ints));
            else EACH_LANE tile->states[i][lane] = row[tile->first + lane % tile->used];
        }
    }
}

static void write_sites(const Job *job, const Sites *plan, const SiteTile *tiles, int team) {
    for (int64_t i = 0; i < plan->count; i++)
        for (const SiteTile *tile = tiles; tile < tiles + team; tile++) {
            int32_t *row = job->states + plan->sites[i].variable * job->chains + tile->first;
            if (tile->used == LANES) memcpy(row, tile->states + i, sizeof(ints));
            else memcpy(row, tile->states + i, tile->used * sizeof(int32_t));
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
            for (int lane = 0; lane < tile->used; lane++)
                sums[lane][cell] += tile->beliefs[cell][lane];
        tile->beliefs[cell] = all(0);
    }
}

/* ---- Binary sites, as spins of ±1: one multiply-add for each neighbour ---- */

/* Two tiles at a time, where their sums fit in the registers. */
INLINE void multiply_panel(const int32_t *columns, int first, int last, const real *weights,
                           reals *const *spins, reals (*fields)[PANEL], const int tiles) {
    const int team = tiles > 1 && VECTOR == 64 ? 2 : 1;
    for (int done = 0; done < tiles; done += team) {
        reals sums[2][PANEL] = {0};
        for (int column = first; column < last; column++)
#pragma GCC unroll 8
            for (int row = 0; row < PANEL; row++) EACH_TILE
                sums[t][row] += weights[column * PANEL + row] * spins[done + t][columns[column]];
        memcpy(fields + done, sums, team * sizeof(sums[0]));
    }
}

INLINE void add_row(const int32_t *columns, int first, int last, const real *weights,
                    reals *const *spins, reals *sums, const int team) {
#pragma GCC unroll 1
    for (; first < last; first++) EACH_TILE sums[t] += weights[first] * spins[t][columns[first]];
}

/* A spin flips with probability min(1, r) / (1 + damping × min(r, 1 / r)), where r is the ratio of
 * the two states' weights. A damping of 1 is Gibbs's rule, and 0 would be Metropolis's.
 */
INLINE void sweep_spins(const Sites *plan, SiteTile *tiles, real tempering, real damping,
                        const int believes, const int team) {
    const real *values = tiles->values, *origin = tiles->origin, *fields = tiles->weights;
    const real *weights = fields + plan->count;
    const real *panel_weights = weights + plan->row_cuts[2 * plan->count];
    const int32_t *columns = plan->columns, *row_cuts = plan->row_cuts, count = plan->count;
    const Site *sites = plan->sites;
    reals *spins[TEAM], earlier[TEAM][PANEL], later[TEAM][PANEL], partial[TEAM] = {0};
    EACH_TILE spins[t] = (reals *)tiles[t].states, tiles[t].score = (doubles){0};
    for (int32_t from = 0; from < count; from += PANEL) {
        const int32_t *panel = plan->panel_cuts + 2 * (from / PANEL), *shared = plan->panel_columns;
        const int has_panel = panel[2] > panel[0];
        if (has_panel) {
            multiply_panel(shared, panel[0], panel[1], panel_weights, spins, earlier, team);
            multiply_panel(shared, panel[1], panel[2], panel_weights, spins, later, team);
        }
        for (int32_t i = from; i < from + PANEL && i < count; i++) {
            const int32_t *cuts = row_cuts + 2 * i, cell = sites[i].unary;
            const real down = values[cell], up = values[cell + 1];
            real offset = tempering * (up - down);
            if (origin) offset += origin[cell + 1] - origin[cell];
            reals before[TEAM], whole_field[TEAM];
            EACH_TILE before[t] = all(fields[i]);
            if (has_panel) EACH_TILE before[t] += earlier[t][i - from];
            add_row(columns, cuts[0], cuts[1], weights, spins, before, team);
            EACH_TILE whole_field[t] = before[t];
            if (has_panel) EACH_TILE whole_field[t] += later[t][i - from];
            add_row(columns, cuts[1], cuts[2], weights, spins, whole_field, team);
            EACH_TILE {
                const reals log_odds = 2 * tempering * whole_field[t] + offset;
                const reals odds = exp_negative((reals)((bits)log_odds | SIGN));
                const ints is_worse = (ints)((bits)log_odds ^ (bits)spins[t][i]) < 0;
                const reals luck = (1 - uniform(&tiles[t].random)) * (1 + damping * odds);
                const ints flips = luck <= choose(is_worse, all(1), odds);
                const reals spin = spins[t][i] = choose(flips, -spins[t][i], spins[t][i]);
                partial[t] += spin * before[t] + choose(spin > 0, all(up), all(down));
                if (believes) {
                    const reals winner = 1 / (1 + odds), loser = odds * winner;
                    tiles[t].beliefs[cell] += choose(log_odds > 0, loser, winner);
                    tiles[t].beliefs[cell + 1] += choose(log_odds > 0, winner, loser);
                }
            }
        }
        if (from % SUMMED_SITES == 0 || from + PANEL >= count) EACH_TILE {
            tiles[t].score += __builtin_convertvector(partial[t], doubles);
            partial[t] = all(0);
        }
    }
}

/* ---- Sites of any cardinality: a table's row is one vector, which a shuffle reads ---- */

#define EACH_STATE _Pragma("GCC unroll 4") for (int state = 0; state < size; state++)

/* With more states than lanes, a vector holds a run of one chain's states instead. */
static void add_long_links(const Sites *plan, const SiteTile *tile, int first, int last, int size,
                           reals *restrict logits) {
    for (int from = 0; from < size && first < last; from += LANES) {
        reals sums[LANES] = {0}, entries;
        for (int link = first; link < last; link++) {
            const real *table = tile->weights + plan->transposes[link] + from;
            const uint32_t *at = (const uint32_t *)(tile->states + plan->links[link].neighbour);
#pragma GCC unroll 16
            EACH_LANE {
                memcpy(&entries, table + at[lane] * size, sizeof(entries));
                sums[lane] += entries;
            }
        }
        transpose(sums);
        for (int state = from; state < size && state < from + LANES; state++)
            logits[state] += sums[state - from];
    }
}

INLINE void add_links(const Sites *plan, const SiteTile *tile, int first, int last,
                      const int size, reals *restrict logits) {
    if (size > LANES) return add_long_links(plan, tile, first, last, size, logits);
    for (int link = first; link < last; link++) {
        const int32_t neighbour = plan->links[link].neighbour;
        const int length = plan->sites[neighbour].cardinality;
        const real *row = tile->weights + plan->rows[link];
        const ints at = tile->states[neighbour];
        EACH_STATE logits[state] += look_up(row + state * length, length, at);
    }
}

/* Returns what the drawn state adds to the score. `earlier` and `logits` have `size` entries. */
INLINE reals update_site(const Sites *plan, SiteTile *tile, int64_t i, real tempering,
                         const int size, reals *restrict earlier, reals *restrict logits) {
    const int32_t *cuts = plan->cuts + 2 * i, cell = plan->sites[i].unary;
    EACH_STATE earlier[state] = all(tile->values[cell + state]);
    add_links(plan, tile, cuts[0], cuts[1], size, earlier);
    EACH_STATE logits[state] = earlier[state];
    add_links(plan, tile, cuts[1], cuts[2], size, logits);
    reals peak = all(-3e38), total = all(0), below = all(0), taken = all(0);
    EACH_STATE {
        logits[state] = tempering * logits[state] + (tile->origin ? tile->origin[cell + state] : 0);
        peak = larger(peak, logits[state]);
    }
    EACH_STATE total += logits[state] = exp_negative(logits[state] - peak);
    const reals threshold = uniform(&tile->random) * total;
    ints drawn = {0};
    EACH_STATE {
        /* Asking for a positive weight keeps rounding from ever choosing an impossible state. */
        const ints reached = (below <= threshold) & (logits[state] > 0);
        drawn = (reached & state) | (~reached & drawn);
        taken = choose(reached, earlier[state], taken);
        below += logits[state];
    }
    tile->states[i] = drawn;
    if (tile->beliefs) {
        const reals scale = 1 / total;
        EACH_STATE tile->beliefs[cell + state] += scale * logits[state];
    }
    return taken;
}

/* The logits of a few states stay in registers. */
static void sweep_states(const Sites *plan, SiteTile *tile, real tempering) {
    reals *earlier = tile->logits, *logits = earlier + plan->largest_cardinality, partial = all(0);
    tile->score = (doubles){0};
    for (int64_t i = 0; i < plan->count; i++) {
        const int size = plan->sites[i].cardinality;
        reals few_earlier[4], few[4];
        partial += size == 2   ? update_site(plan, tile, i, tempering, 2, few_earlier, few)
                   : size == 3 ? update_site(plan, tile, i, tempering, 3, few_earlier, few)
                   : size == 4 ? update_site(plan, tile, i, tempering, 4, few_earlier, few)
                               : update_site(plan, tile, i, tempering, size, earlier, logits);
        if (i % PANEL == 0 || i + 1 == plan->count)
            tile->score += __builtin_convertvector(partial, doubles), partial = all(0);
    }
}

/* All the sweeps of a call, on one tile or on a whole team of one model. */
static void sweep_tiles(const Job *job, const Sites *plan, const Sweeps *sweeps, SiteTile *tiles,
                        int team) {
    const int64_t spins = plan->row_cuts ? plan->count : 0;
    const real damping = sweeps->eager ? EAGER_DAMPING : 1;
    for (SiteTile *tile = tiles; tile < tiles + team; tile++)
        for (int64_t i = 0; i < spins; i++)
            tile->states[i] = (ints)choose(tile->states[i] > 0, all(1), all(-1));
    for (int64_t sweep = 0; sweep < sweeps->sweeps; sweep++) {
        const real tempering = sweeps->temperings[sweep];
        if (!spins) sweep_states(plan, tiles, tempering);
        else if (team == 1) sweep_spins(plan, tiles, tempering, damping, job->beliefs != NULL, 1);
        else if (job->beliefs) sweep_spins(plan, tiles, tempering, damping, 1, TEAM);
        else sweep_spins(plan, tiles, tempering, damping, 0, TEAM);
        for (SiteTile *tile = tiles; tile < tiles + team; tile++) {
            for (int lane = 0; sweeps->scores && lane < tile->used; lane++)
                sweeps->scores[sweep * job->chains + tile->first + lane] =
                    tile->score[lane] + sweeps->constants[tile->model];
            if (tile->beliefs && (sweeps->sweeps - 1 - sweep) % SUMMED_SWEEPS == 0)
                report_sites(job, tile, sweeps->origin_cells);
        }
    }
    for (SiteTile *tile = tiles; tile < tiles + team; tile++)
        for (int64_t i = 0; i < spins; i++) tile->states[i] = -(tile->states[i] > 0);
}

int NAMED(sites)(const Job *job, const Sites *plan, const Sweeps *sweeps) {
    const int64_t cells = job->beliefs ? sweeps->origin_cells : 0, each = tiles_per_model(job);
    /* Odd, so that the tiles of a team do not compete for the same places in the cache. */
    const int64_t room = (plan->count + cells + 2 * plan->largest_cardinality + 16) | 1;
    int failed = 0;
#pragma omp parallel for num_threads(job->threads) reduction(| : failed)
    for (int64_t thread = 0; thread < job->threads; thread++) {
        reals *space = aligned_alloc(VECTOR, VECTOR * room * TEAM);
        failed |= !space;
        if (!space) continue;
        const unsigned control = flush_denormals();
        const int64_t end = first_tile_of(job, thread + 1);
        for (int64_t number = first_tile_of(job, thread), team; number < end; number += team) {
            const int64_t model = number / each, last = number + TEAM - 1;
            team = plan->row_cuts && last < end && last / each == model ? TEAM : 1;
            SiteTile tiles[TEAM];
            for (int t = 0; t < team; t++) {
                reals *mine = space + t * room;
                tiles[t] = (SiteTile){
                    .weights = sweeps->weights + model * sweeps->weight_count,
                    .origin = sweeps->origin ? sweeps->origin + model * sweeps->origin_cells : NULL,
                    .states = (ints *)mine,
                    .beliefs = cells ? memset(mine + plan->count, 0, VECTOR * cells) : NULL,
                    .logits = mine + plan->count + cells,
                };
            }
            read_sites(job, plan, number, tiles, team);
            sweep_tiles(job, plan, sweeps, tiles, team);
            write_sites(job, plan, tiles, team);
        }
        restore_denormals(control);
        free(space);
    }
    return failed;
}
