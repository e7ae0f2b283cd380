/* The entry points. A thread takes a few trees at a time through up to 16 tiles, so that both their
 * plan and their rows stay in its cache. Each group of chains belongs to one thread, so sums need
 * no locks and do not depend on the number of threads. Each returns 0, or 1 if memory ran out.
 */
#include <stdlib.h>
#include <string.h>
#ifdef __SSE__
#include <immintrin.h>
#endif

#include "lanes.h"
#include "stage.h"
#include "tile.h"
#include "matrix.h"
#include "trees.h"
#include "exchange.h"

#define MOST_TILES 16
#define BUNDLE 512 /* rows and cells */

/* The first chain of a thread's share, which cuts no tile and no group. */
static int64_t share(const Job *job, int64_t thread) {
    int64_t group = job->beliefs ? job->chains / job->groups : 1, unit = group;
    while (unit % LANES) unit += group;
    int64_t first = (job->chains + unit - 1) / unit * thread / job->threads * unit;
    return first < job->chains ? first : job->chains;
}

/* Tiles whose states fit in 32 MB together. */
static int tiles_at_once(const Job *job) {
    int64_t fitting = (1 << 25) / VECTOR / (job->variables + 1) + 1;
    return fitting < MOST_TILES ? fitting : MOST_TILES;
}

/* Sets up tiles from chain `first` on, and returns how many. */
static int read_tiles(const Job *job, Tile *tiles, ints *states, int64_t first, int64_t end) {
    int count = 0;
    for (; count < tiles_at_once(job) && first < end; count++, first += LANES) {
        Tile *tile = tiles + count;
        tile->first = first, tile->used = end - first < LANES ? end - first : LANES;
        tile->states = states + count * tile_gap(job);
        EACH_LANE {
            int64_t chain = first + (lane < tile->used ? lane : tile->used - 1);
            tile->in_use[lane] = lane < tile->used;
            tile->values[lane] = job->values + chain / (job->chains / job->models) * job->cells;
            tile->sums[lane] =
                job->beliefs + chain / (job->chains / job->groups) * job->belief_cells;
        }
        tile->one_model = tile->values[0] == tile->values[LANES - 1];
        tile->one_group = tile->sums[0] == tile->sums[LANES - 1];
        seed_streams(&tile->random, job->seed, first);
    }
    for (int64_t i = 0; i < job->active_count; i++)
        for (Tile *tile = tiles; tile < tiles + count; tile++) {
            const int32_t v = job->active[i];
            const int32_t *row = job->states + v * job->chains + tile->first;
            if (tile->used == LANES && sizeof(whole) == 4)
                memcpy(tile->states + v, row, sizeof(ints));
            else EACH_LANE tile->states[v][lane] = row[lane < tile->used ? lane : tile->used - 1];
        }
    return count;
}

static void write_tiles(const Job *job, const Tile *tiles, int count) {
    for (int64_t i = 0; i < job->active_count; i++)
        for (const Tile *tile = tiles; tile < tiles + count; tile++) {
            const int32_t v = job->active[i];
            int32_t *row = job->states + v * job->chains + tile->first;
            if (tile->used == LANES && sizeof(whole) == 4)
                memcpy(row, tile->states + v, sizeof(ints));
            else
                for (int lane = 0; lane < tile->used; lane++) row[lane] = tile->states[v][lane];
        }
}

static void update(const Job *job, const Stage *stage, Tile *tiles, int count, reals *space,
                   reals *beliefs, Matrix *matrix) {
    const Step *end = stage->steps + stage->step_count;
    for (const Step *first = stage->steps, *last; first < end; first = last + 1) {
        const int64_t before = (int64_t)first->first_row + first->first_cell;
        for (last = first; last + 1 < end; last++)
            if (last->root && (int64_t)last[1].first_row + last[1].first_cell - before >= BUNDLE)
                break;
        const int64_t rows = last->message + 1 - first->first_row;
        const Bundle bundle = {job,
                               stage,
                               first,
                               last,
                               space - first->first_row,
                               space + rows - first->first_cell,
                               beliefs - first->first_row,
                               matrix};
        for (Tile *tile = tiles; tile < tiles + count; tile++) {
            forward(&bundle, tile, tile == tiles || tile[-1].values[0] != tile->values[LANES - 1]);
            if (job->beliefs) add_beliefs(&bundle, tile);
            if (job->draws) draw(&bundle, tile);
        }
    }
}

int NAMED(sweep)(const Job *job, const Stage *stages, const int32_t *schedule, int64_t updates) {
    int64_t room = 0, entries = 0;
    for (int64_t i = 0; i < updates; i++) {
        const Stage *stage = stages + schedule[i];
        if (room < stage->largest_tree + BUNDLE) room = stage->largest_tree + BUNDLE;
        if (entries < stage->largest_matrix) entries = stage->largest_matrix;
    }
    int failed = 0;
#pragma omp parallel for num_threads(job->threads) reduction(| : failed)
    for (int64_t thread = 0; thread < job->threads; thread++) {
        int64_t first = share(job, thread), end = share(job, thread + 1);
        if (first == end) continue;
        const unsigned control = flush_denormals();
        reals *space = aligned_alloc(VECTOR, VECTOR * (room + tiles_at_once(job) * tile_gap(job)));
        char *zeros = calloc((job->beliefs ? room : 0) + 3 * entries + 1, VECTOR);
        Tile tiles[MOST_TILES];
        failed |= !space || !zeros;
        for (int count; space && zeros && first < end; first += count * LANES) {
            count = read_tiles(job, tiles, (ints *)(space + room), first, end);
            reals *aligned = (reals *)(zeros + (-(uintptr_t)zeros & (VECTOR - 1)));
            Matrix matrix = {aligned, aligned + entries, (Band *)(aligned + 2 * entries)};
            for (int64_t i = 0; i < updates; i++)
                update(job, stages + schedule[i], tiles, count, space, aligned + 3 * entries,
                       &matrix);
            if (job->draws) write_tiles(job, tiles, count);
        }
        free(space), free(zeros);
        restore_denormals(control);
    }
    return failed;
}

static void score_bundle(const Job *job, const Tables tables, const Tile *tile, int64_t from) {
    typedef double sums __attribute__((vector_size(8 * LANES)));
    const int64_t end = from + BUNDLE < tables.count ? from + BUNDLE : tables.count;
    const ints *states = tile->states;
    sums total = {0};
    for (int64_t t = from; t < end; t++) {
        const Stride *each = tables.strides + tables.bounds[t];
        const int arity = tables.bounds[t + 1] - tables.bounds[t];
        const ints at = arity == 2 ? states[each[0].variable] * each[0].stride + states[each[1].variable]
                                   : offsets(each, 0, arity, states);
        total += __builtin_convertvector(read_table(tile, &tables, t, at), sums);
    }
    for (int lane = 0; lane < tile->used; lane++) job->totals[tile->first + lane] += total[lane];
}

/* Adds each chain's sum of log values to `totals`. */
int NAMED(score)(const Job *job, const Tables *tables) {
    int failed = 0;
#pragma omp parallel for num_threads(job->threads) reduction(| : failed)
    for (int64_t thread = 0; thread < job->threads; thread++) {
        int64_t first = share(job, thread), end = share(job, thread + 1);
        ints *states = aligned_alloc(VECTOR, VECTOR * tiles_at_once(job) * tile_gap(job));
        Tile tiles[MOST_TILES];
        failed |= !states;
        for (int count; states && first < end; first += count * LANES) {
            count = read_tiles(job, tiles, states, first, end);
            for (int64_t from = 0; from < tables->count; from += BUNDLE)
                for (const Tile *tile = tiles; tile < tiles + count; tile++)
                    score_bundle(job, *tables, tile, from);
        }
        free(states);
    }
    return failed;
}
