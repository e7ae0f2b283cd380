/* The compiled CPU engine: runs the stages of _planning/stage.py on tiles of eight chains.
 *
 * A tile stays in one core's cache through all of a call's updates. Each group of chains belongs
 * to one thread, so sums need no locks and do not depend on the number of threads.
 */
#include <Python.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#ifdef __SSE__
#include <xmmintrin.h>
#endif

#define LANES 8
#define EACH_LANE for (int lane = 0; lane < LANES; lane++)
#define INLINE static inline __attribute__((always_inline))

typedef float floats __attribute__((vector_size(4 * LANES)));
typedef int32_t ints __attribute__((vector_size(4 * LANES)));
typedef uint32_t bits __attribute__((vector_size(4 * LANES)));

typedef struct {
    int32_t variable, cardinality, separator_cells, operands, listeners, first_index, message;
    int32_t first_leaf, last_leaf, first_stride, last_stride, per_chain, root, level;
} Step;

typedef struct { int32_t row, rows, cell, first_stride, last_stride, slices, watched; } Leaf;

typedef struct { int32_t variable, stride; } Stride;

typedef struct {
    const Step *steps;
    const Leaf *leaves;
    const int32_t *index, *leaf_cells;
    const Stride *strides;
    int64_t step_count, rows, cells;
} Stage;

typedef struct {
    int32_t *states;     /* (variables, chains) */
    const float *values; /* (models, cells) */
    int64_t variables, chains, models, cells, threads;
} Chains;

/* One thread's view of one stage for one tile. */
typedef struct {
    const Stage *stage;
    const float *values;
    ints *states;
    floats *rows, *conditionals, *beliefs;
} Tile;

/* ---- Vector arithmetic ---- */

INLINE floats all(float x) { return (floats){x, x, x, x, x, x, x, x}; }

INLINE floats choose(ints mask, floats yes, floats no) {
    return (floats)((mask & (ints)yes) | (~mask & (ints)no));
}

INLINE floats larger(floats a, floats b) { return choose(a > b, a, b); }

/* e^x for x <= 0, to about 2e-7; exactly 0 below -80. */
INLINE floats exp_negative(floats x) {
    floats shifted = x * 1.44269504f + 12582912.0f; /* 1.5 * 2^23 rounds to a whole power of 2 */
    floats r = x - (shifted - 12582912.0f) * 0.693147181f;
    floats series = 1.0f / 120 + r * (1.0f / 720);
    series = 1.0f + r * (1.0f + r * (0.5f + r * (1.0f / 6 + r * (1.0f / 24 + r * series))));
    return (floats)(((bits)series + ((bits)shifted << 23)) & (bits)(x > -80.0f));
}

/* log((1 + z) / (1 - z)) for |z| <= 1/3. */
INLINE floats log_ratio(floats z) {
    floats w = z * z;
    floats series = 2.0f / 7 + w * (2.0f / 9 + w * (2.0f / 11));
    return z * (2.0f + w * (2.0f / 3 + w * (2.0f / 5 + w * series)));
}

/* log x for x >= 1. */
INLINE floats log_positive(floats x) {
    ints exponent = ((ints)x >> 23) - 127;
    floats mantissa = (floats)((ints)x - (exponent << 23));
    return __builtin_convertvector(exponent, floats) * 0.693147181f
         + log_ratio((mantissa - 1.0f) / (mantissa + 1.0f));
}

INLINE floats gather(const float *table, ints at) {
    return (floats){table[at[0]], table[at[1]], table[at[2]], table[at[3]],
                    table[at[4]], table[at[5]], table[at[6]], table[at[7]]};
}

INLINE ints offsets(const Stride *strides, int first, int last, const ints *states) {
    ints sum = {0};
    for (int i = first; i < last; i++) sum += states[strides[i].variable] * strides[i].stride;
    return sum;
}

/* ---- Random numbers: xoshiro128+ (Blackman and Vigna), one stream a chain ---- */

typedef struct { bits a, b, c, d; } Random;

static uint64_t mix(uint64_t x) { /* the SplitMix64 finaliser */
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9u;
    x = (x ^ (x >> 27)) * 0x94D049BB133111EBu;
    return x ^ (x >> 31);
}

static void seed_streams(Random *random, uint64_t seed, int64_t first_chain) {
    EACH_LANE {
        uint64_t low = mix(seed + 0x9E3779B97F4A7C15u * (first_chain + lane + 1)), high = mix(~low);
        random->a[lane] = low, random->b[lane] = low >> 32;
        random->c[lane] = high, random->d[lane] = high >> 32;
    }
}

INLINE floats uniform(Random *r) {
    bits result = r->a + r->d, carried = r->b << 9;
    r->c ^= r->a, r->d ^= r->b, r->b ^= r->c, r->a ^= r->d, r->c ^= carried;
    r->d = (r->d << 11) | (r->d >> 21);
    return __builtin_convertvector((ints)(result >> 8), floats) * 0x1p-24f;
}

/* ---- Forwards: messages, and each variable's conditional given its separator ---- */

INLINE void load_leaf(const Tile *tile, const Leaf *leaf) {
    const int32_t *cells = tile->stage->leaf_cells + leaf->cell;
    const Stride *given = tile->stage->strides;
    const float *values = tile->values;
    floats *rows = tile->rows + leaf->row;
    const int count = leaf->rows;
    if (leaf->slices <= 2) { /* a blend costs far less than a gather */
        Stride only = leaf->slices == 2 ? given[leaf->first_stride] : (Stride){0, 0};
        ints second = tile->states[only.variable] > 0;
        for (int i = 0; i < count; i++)
            rows[i] = choose(second, all(values[cells[i] + only.stride]), all(values[cells[i]]));
        return;
    }
    ints at = offsets(given, leaf->first_stride, leaf->last_stride, tile->states);
    for (int i = 0; i < count; i++) rows[i] = gather(values + cells[i], at);
}

INLINE void sum_binary(const Step *step, const int operands, const int32_t *index, floats *rows,
                       floats *conditional) {
    floats *message = rows + step->message;
    const int cells = step->separator_cells, root = step->root;
    for (int cell = 0; cell < cells; cell++, index += operands) {
        floats zero = rows[index[0]], one = rows[index[0] + 1];
        for (int i = 1; i < operands; i++) zero += rows[index[i]], one += rows[index[i] + 1];
        ints zero_wins = zero > one;
        floats odds = exp_negative((floats)((bits)(zero - one) | 0x80000000u));
        floats winner = 1.0f / (1.0f + odds), loser = odds * winner;
        conditional[2 * cell] = choose(zero_wins, winner, loser);
        conditional[2 * cell + 1] = choose(zero_wins, loser, winner);
        if (!root) message[cell] = choose(zero_wins, zero, one) + log_ratio(odds / (2.0f + odds));
    }
}

INLINE void sum_any(const Step *step, const int32_t *index, floats *rows, floats *conditional) {
    const int size = step->cardinality, operands = step->operands, cells = step->separator_cells;
    for (int cell = 0; cell < cells; cell++, index += operands, conditional += size) {
        floats peak = all(-3e38f), total = all(0);
        for (int state = 0; state < size; state++) {
            floats sum = rows[index[0] + state];
            for (int i = 1; i < operands; i++) sum += rows[index[i] + state];
            conditional[state] = sum;
            peak = larger(peak, sum);
        }
        for (int state = 0; state < size; state++)
            total += conditional[state] = exp_negative(conditional[state] - peak);
        floats scale = 1.0f / total;
        for (int state = 0; state < size; state++) conditional[state] *= scale;
        rows[step->message + cell] = peak + log_positive(total);
    }
}

/* With `fresh` unset, what does not depend on the chains is kept from the last pass. */
static void forward(const Tile *tile, int fresh) {
    const Stage *stage = tile->stage;
    floats *conditional = tile->conditionals;
    for (const Step *step = stage->steps; step < stage->steps + stage->step_count; step++) {
        if (fresh || step->per_chain) {
            for (int i = step->first_leaf; i < step->last_leaf; i++)
                if (fresh || stage->leaves[i].slices > 1) load_leaf(tile, stage->leaves + i);
            const int32_t *index = stage->index + step->first_index;
            if (step->cardinality != 2) sum_any(step, index, tile->rows, conditional);
            else if (step->operands == 2) sum_binary(step, 2, index, tile->rows, conditional);
            else if (step->operands == 3) sum_binary(step, 3, index, tile->rows, conditional);
            else if (step->operands == 4) sum_binary(step, 4, index, tile->rows, conditional);
            else sum_binary(step, step->operands, index, tile->rows, conditional);
        }
        conditional += step->separator_cells * step->cardinality;
    }
}

/* ---- Backwards: beliefs and draws ---- */

INLINE void report_leaf(const Tile *tile, const Leaf *leaf, double *total) {
    const int32_t *cells = tile->stage->leaf_cells + leaf->cell;
    floats *beliefs = tile->beliefs + leaf->row;
    if (leaf->slices == 1) {
        for (int i = 0; i < leaf->rows; i++) {
            floats b = beliefs[i];
            b += __builtin_shufflevector(b, b, 4, 5, 6, 7, 0, 1, 2, 3);
            b += __builtin_shufflevector(b, b, 2, 3, 0, 1, 6, 7, 4, 5);
            total[cells[i]] += b[0] + b[1];
            beliefs[i] = all(0);
        }
        return;
    }
    ints at = offsets(tile->stage->strides, leaf->first_stride, leaf->last_stride, tile->states);
    for (int i = 0; i < leaf->rows; i++) {
        EACH_LANE total[cells[i] + at[lane]] += beliefs[i][lane];
        beliefs[i] = all(0);
    }
}

INLINE void spread(const Step *step, const int size, const int32_t *index,
                   const floats *conditional, floats *beliefs) {
    const int cells = step->separator_cells, listeners = step->listeners, operands = step->operands;
    for (int cell = 0; cell < cells; cell++, index += operands, conditional += size) {
        floats above = beliefs[step->message + cell];
        beliefs[step->message + cell] = all(0);
        for (int i = 0; i < listeners; i++)
            for (int state = 0; state < size; state++)
                beliefs[index[i] + state] += above * conditional[state];
    }
}

/* `in_use` is 1 in the lanes that hold a chain. Belief rows start at 0, and are left so. */
static void add_beliefs(const Tile *tile, floats in_use, double *total) {
    const Stage *stage = tile->stage;
    const floats *conditional = tile->conditionals + stage->cells;
    for (int64_t number = stage->step_count - 1; number >= 0; number--) {
        const Step *step = stage->steps + number;
        const int32_t *index = stage->index + step->first_index;
        conditional -= step->separator_cells * step->cardinality;
        if (step->root) tile->beliefs[step->message] = in_use;
        if (step->cardinality == 2) spread(step, 2, index, conditional, tile->beliefs);
        else spread(step, step->cardinality, index, conditional, tile->beliefs);
        for (int i = step->first_leaf; i < step->last_leaf && stage->leaves[i].watched; i++)
            report_leaf(tile, stage->leaves + i, total);
    }
}

static void draw(const Tile *tile, Random *streams) {
    const Stage *stage = tile->stage;
    const floats *conditional = tile->conditionals + stage->cells;
    const ints lanes = {0, 1, 2, 3, 4, 5, 6, 7};
    Random random = *streams;
    for (int64_t number = stage->step_count - 1; number >= 0; number--) {
        const Step *step = stage->steps + number;
        const int size = step->cardinality;
        conditional -= step->separator_cells * size;
        ints at = offsets(stage->strides, step->first_stride, step->last_stride, tile->states);
        at = at * (size * LANES) + lanes;
        floats threshold = uniform(&random), below = all(0);
        ints drawn = {0};
        if (size == 2) { /* here an impossible state has exactly 0 and the other exactly 1 */
            floats p = step->root ? conditional[0] : gather((float *)conditional, at);
            tile->states[step->variable] = -(threshold >= p);
            continue;
        }
        /* Asking for p > 0 keeps rounding from ever choosing an impossible state. */
        for (int state = 0; state < size; state++) {
            floats p = step->root ? conditional[state] : gather((float *)(conditional + state), at);
            ints reached = (below <= threshold) & (p > 0.0f);
            drawn = (reached & state) | (~reached & drawn);
            below += p;
        }
        tile->states[step->variable] = drawn;
    }
    *streams = random;
}

/* ---- Entry points ---- */

/* Spare lanes repeat the last chain, so that they too hold a valid state. */
static void read_tile(ints *states, const Chains *chains, int64_t first, int used) {
    for (int64_t v = 0; v < chains->variables; v++) {
        const int32_t *row = chains->states + v * chains->chains + first;
        if (used == LANES) memcpy(states + v, row, sizeof(ints));
        else EACH_LANE states[v][lane] = row[lane < used ? lane : used - 1];
    }
}

static void write_tile(const ints *states, const Chains *chains, int64_t first, int used) {
    for (int64_t v = 0; v < chains->variables; v++) {
        int32_t *row = chains->states + v * chains->chains + first;
        if (used == LANES) memcpy(row, states + v, sizeof(ints));
        else memcpy(row, states + v, used * sizeof(int32_t));
    }
}

/* `workspace` has `share` vectors for each thread: states, beliefs, then each stage's own. */
void sweep(const Chains *chains, const Stage *stages, int64_t stage_count, const int32_t *schedule,
           int64_t updates, int64_t groups, double *beliefs, int64_t draws, uint64_t seed,
           floats *workspace, int64_t share) {
    const int64_t per_group = chains->chains / groups, threads = chains->threads;
#pragma omp parallel for num_threads(threads)
    for (int64_t thread = 0; thread < threads; thread++) {
#ifdef __SSE__
        unsigned control = _mm_getcsr();
        _mm_setcsr(control | 0x8040); /* denormal beliefs are slow and never matter */
#endif
        ints *states = (ints *)(workspace + thread * share);
        floats *free_space = workspace + (thread + 1) * share;
        Tile tiles[stage_count];
        for (int64_t s = 0; s < stage_count; s++) {
            free_space -= stages[s].rows + stages[s].cells;
            tiles[s] = (Tile){stages + s, NULL, states, free_space, free_space + stages[s].rows,
                              (floats *)states + chains->variables};
        }
        for (int64_t g = groups * thread / threads; g < groups * (thread + 1) / threads; g++) {
            const float *values = chains->values + g / (groups / chains->models) * chains->cells;
            for (int64_t first = g * per_group, end = first + per_group; first < end; first += LANES) {
                int used = end - first < LANES ? end - first : LANES;
                floats in_use;
                EACH_LANE in_use[lane] = lane < used;
                Random random;
                seed_streams(&random, seed, first);
                read_tile(states, chains, first, used);
                for (int64_t update = 0; update < updates; update++) {
                    Tile *tile = tiles + schedule[update];
                    int fresh = tile->values != values;
                    tile->values = values;
                    forward(tile, fresh);
                    if (beliefs) add_beliefs(tile, in_use, beliefs + g * chains->cells);
                    if (draws) draw(tile, &random);
                }
                if (draws) write_tile(states, chains, first, used);
            }
        }
#ifdef __SSE__
        _mm_setcsr(control);
#endif
    }
}

/* Each chain's sum of log values. Table t has the strides from bounds[t] to bounds[t + 1]. */
void score(const Chains *chains, const Stride *strides, const int32_t *bounds,
           const int32_t *starts, int64_t tables, double *scores, ints *workspace) {
    const int64_t per_model = chains->chains / chains->models, threads = chains->threads;
    const int64_t tiles = (per_model + LANES - 1) / LANES, count = tiles * chains->models;
#pragma omp parallel for num_threads(threads)
    for (int64_t thread = 0; thread < threads; thread++) {
        ints *states = workspace + thread * chains->variables;
        for (int64_t i = count * thread / threads; i < count * (thread + 1) / threads; i++) {
            int64_t model = i / tiles, within = i % tiles * LANES;
            int used = per_model - within < LANES ? per_model - within : LANES;
            const float *values = chains->values + model * chains->cells;
            double sums[LANES] = {0};
            read_tile(states, chains, model * per_model + within, used);
            for (int64_t t = 0; t < tables; t++) {
                floats value = gather(values + starts[t], offsets(strides, bounds[t], bounds[t + 1], states));
                EACH_LANE sums[lane] += value[lane];
            }
            memcpy(scores + model * per_model + within, sums, used * sizeof(double));
        }
    }
}

/* The module is empty: it exists so that packaging builds this file, and ctypes calls it. */
PyMODINIT_FUNC PyInit__kernel(void) {
    static PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernel", NULL, 0, NULL};
    return PyModule_Create(&module);
}
