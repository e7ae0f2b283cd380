/* Selection on regions, for pairs of chains. `torch_regions.py` describes the move.
 * Each lane holds a pair. Tables are read for all lanes at once, and regions grow lane by lane.
 */

#define AHEAD 16 /* variables whose states are fetched early */

typedef struct {
    Tables tables;
    const int32_t *neighbour_bounds, *neighbours;
} Graph;

typedef struct {
    Tile first, second;
    reals *gains;      /* by how much the first chain scores higher, in each variable's share */
    uint16_t *waiting; /* a bit for each lane in which the variable differs, and has no region */
    int32_t *region;
} Pairs;

/* Chains `chains[2i]` and `chains[2i + 1]` go to lane i. Spare lanes repeat the last. */
static void read_pairs(const Job *job, const int64_t *chains, int used, Pairs *pairs) {
    Tile *first = &pairs->first, *second = &pairs->second;
    int64_t one[LANES], other[LANES];
    first->one_model = 1;
    EACH_LANE {
        const int64_t *pair = chains + 2 * (lane < used ? lane : used - 1);
        one[lane] = pair[0], other[lane] = pair[1];
        first->values[lane] = job->values + pair[0] / (job->chains / job->models) * job->cells;
        first->one_model &= first->values[lane] == first->values[0];
    }
    for (int64_t i = 0; i < job->active_count; i++) {
        const int32_t v = job->active[i], *row = job->states + v * job->chains;
        if (i + AHEAD < job->active_count) {
            const int32_t *later = job->states + job->active[i + AHEAD] * job->chains;
            __builtin_prefetch(later + one[0]), __builtin_prefetch(later + other[0]);
        }
        uint16_t differ = 0;
        EACH_LANE {
            const int32_t state = row[one[lane]], partner = row[other[lane]];
            first->states[v][lane] = state, second->states[v][lane] = partner;
            differ |= (state != partner) << lane;
        }
        pairs->waiting[v] = differ, pairs->gains[v] = all(0);
    }
}

static void write_pairs(const Job *job, const int64_t *chains, int used, const Pairs *pairs) {
    for (int64_t i = 0; i < job->active_count; i++) {
        const int32_t v = job->active[i];
        int32_t *row = job->states + v * job->chains;
        if (i + AHEAD < job->active_count) {
            const int32_t *later = job->states + job->active[i + AHEAD] * job->chains;
            __builtin_prefetch(later + chains[0]), __builtin_prefetch(later + chains[1]);
        }
        for (int lane = 0; lane < used; lane++) {
            row[chains[2 * lane]] = pairs->first.states[v][lane];
            row[chains[2 * lane + 1]] = pairs->second.states[v][lane];
        }
    }
}

/* A table's differing variables are all in one region, so the first of them takes its gain. */
static void share_gains(const Tables *tables, Pairs *pairs) {
    const ints *first = pairs->first.states, *second = pairs->second.states;
    for (int64_t t = 0; t < tables->count; t++) {
        const int from = tables->bounds[t], to = tables->bounds[t + 1];
        uint16_t differ = 0;
        for (int i = from; i < to; i++) differ |= pairs->waiting[tables->strides[i].variable];
        if (!differ) continue;
        const Stride *strides = tables->strides;
        reals gain = read_table(&pairs->first, tables, t, offsets(strides, from, to, first)) -
                     read_table(&pairs->first, tables, t, offsets(strides, from, to, second));
        for (int i = from; i < to; i++) {
            const int32_t v = tables->strides[i].variable;
            const ints takes = first[v] != second[v];
            pairs->gains[v] += choose(takes, gain, all(0));
            gain = choose(takes, all(0), gain);
        }
    }
}

/* Collects the region around `region[0]` in one lane, and returns its size. */
static int grow(const Graph *graph, const Pairs *pairs, int lane, double *gain) {
    int32_t *restrict region = pairs->region;
    uint16_t *restrict waiting = pairs->waiting;
    const int32_t *neighbours = graph->neighbours;
    const uint16_t bit = 1 << lane;
    int size = 1;
    double sum = 0;
    waiting[region[0]] ^= bit;
    for (int done = 0; done < size; done++) {
        const int32_t *bounds = graph->neighbour_bounds + region[done];
        sum += pairs->gains[region[done]][lane];
        for (const int32_t *v = neighbours + bounds[0]; v < neighbours + bounds[1]; v++)
            if (waiting[*v] & bit) waiting[*v] ^= bit, region[size++] = *v;
    }
    *gain = sum;
    return size;
}

/* Selects on each region of the pair in one lane. */
static void trade(const Job *job, const Graph *graph, const Pairs *pairs, int lane, uint64_t random,
                  double strength) {
    ints *first = pairs->first.states, *second = pairs->second.states;
    for (int64_t i = 0; i < job->active_count; i++) {
        if (!(pairs->waiting[job->active[i]] >> lane & 1)) continue;
        double gain;
        pairs->region[0] = job->active[i];
        const int size = grow(graph, pairs, lane, &gain);
        random = mix(random + 0x9E3779B97F4A7C15u);
        const int copies = (random >> 11) * 0x1p-53 < strength * (gain < 0 ? -gain : gain);
        const int first_changes = copies ? gain < 0 : random & 1,
                  second_changes = copies ? gain > 0 : random & 1;
        if (!first_changes && !second_changes) continue;
        for (const int32_t *v = pairs->region; v < pairs->region + size; v++) {
            const whole one = first[*v][lane], other = second[*v][lane];
            first[*v][lane] = first_changes ? other : one;
            second[*v][lane] = second_changes ? one : other;
        }
    }
}

/* Chains `chains[2i]` and `chains[2i + 1]` are of one model. */
int NAMED(exchange)(const Job *job, const Graph *graph, const int64_t *chains, int64_t count,
                    const double *strength) {
    const int64_t gap = tile_gap(job);
    int failed = 0;
#pragma omp parallel for num_threads(job->threads) reduction(| : failed)
    for (int64_t thread = 0; thread < job->threads; thread++) {
        ints *space = aligned_alloc(VECTOR, VECTOR * 4 * gap);
        failed |= !space;
        if (!space) continue;
        Pairs pairs = {.first.states = space,
                       .second.states = space + gap,
                       .gains = (reals *)(space + 2 * gap),
                       .waiting = (uint16_t *)(space + 3 * gap),
                       .region = (int32_t *)(space + 3 * gap) + gap};
        const int64_t tiles = (count + LANES - 1) / LANES;
        for (int64_t tile = tiles * thread / job->threads;
             tile < tiles * (thread + 1) / job->threads; tile++) {
            const int64_t at = tile * LANES;
            const int used = count - at < LANES ? count - at : LANES;
            read_pairs(job, chains + 2 * at, used, &pairs);
            share_gains(&graph->tables, &pairs);
            for (int lane = 0; lane < used; lane++)
                trade(job, graph, &pairs, lane, mix(job->seed + at + lane + 1), *strength);
            write_pairs(job, chains + 2 * at, used, &pairs);
        }
        free(space);
    }
    return failed;
}
