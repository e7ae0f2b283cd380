/* Selection on clusters, for pairs of chains. `_contraction/clusters.py` describes the move. */

enum { PAIRS = 16, AHEAD = 16 };

typedef struct {
    Tables tables;
    const int32_t *holder_bounds, *holders; /* each variable's tables */
} Incidence;

typedef struct {
    int32_t *first, *second; /* the pair's states */
    int32_t *cluster, *variable_seen, *table_seen;
} Pair;

/* Collects the cluster of differing variables around `pair->cluster[0]`, and returns its size.
 * `gain` is by how much the first chain's side scores higher.
 */
static int grow(const Incidence *graph, const real *values, const Pair *pair, int32_t stamp,
                double *gain) {
    const Tables *tables = &graph->tables;
    int size = 1;
    double sum = 0;
    pair->variable_seen[pair->cluster[0]] = stamp;
    for (int done = 0; done < size; done++) {
        const int32_t *bounds = graph->holder_bounds + pair->cluster[done];
        for (const int32_t *t = graph->holders + bounds[0]; t < graph->holders + bounds[1]; t++) {
            if (pair->table_seen[*t] == stamp) continue;
            pair->table_seen[*t] = stamp;
            int32_t one = tables->starts[*t], other = one;
            for (int i = tables->bounds[*t]; i < tables->bounds[*t + 1]; i++) {
                const int32_t v = tables->strides[i].variable, stride = tables->strides[i].stride;
                one += pair->first[v] * stride, other += pair->second[v] * stride;
                const int joins =
                    (pair->first[v] != pair->second[v]) & (pair->variable_seen[v] != stamp);
                pair->variable_seen[v] = stamp, pair->cluster[size] = v, size += joins;
            }
            sum += (double)values[one] - values[other];
        }
    }
    *gain = sum;
    return size;
}

/* Selects on each cluster of one pair. */
static void trade(const Incidence *graph, const real *values, const Pair *pair, int32_t variables,
                  int32_t stamp, uint64_t random, double strength) {
    for (int32_t v = 0; v < variables; v++) {
        if (pair->first[v] == pair->second[v] || pair->variable_seen[v] == stamp) continue;
        double gain;
        pair->cluster[0] = v;
        const int size = grow(graph, values, pair, stamp, &gain);
        random = mix(random + 0x9E3779B97F4A7C15u);
        const int copies = (random >> 11) * 0x1p-53 < strength * (gain < 0 ? -gain : gain);
        const int first_changes = copies ? gain < 0 : random & 1,
                  second_changes = copies ? gain > 0 : random & 1;
        if (!first_changes && !second_changes) continue;
        for (const int32_t *u = pair->cluster; u < pair->cluster + size; u++) {
            const int32_t one = pair->first[*u], other = pair->second[*u];
            pair->first[*u] = first_changes ? other : one;
            pair->second[*u] = second_changes ? one : other;
        }
    }
}

/* Copies chains to a `row` each, or `back`. Collapsed variables are in no table, and stay. */
static inline void copy_chains(const Job *job, const Incidence *graph, const int64_t *chains,
                               int64_t count, int32_t *rows, int64_t row, int back) {
    for (int64_t v = 0; v < job->variables; v++) {
        int32_t *states = job->states + v * job->chains;
        const int32_t *bounds = graph->holder_bounds + v;
        if (v + AHEAD < job->variables && bounds[AHEAD] < bounds[AHEAD + 1])
            for (int side = 0; side < 2; side++)
                __builtin_prefetch(states + AHEAD * job->chains + chains[side]);
        if (bounds[0] == bounds[1]) continue;
        for (int64_t k = 0; k < count; k++) {
            if (back) states[chains[k]] = rows[k * row + v];
            else rows[k * row + v] = states[chains[k]];
        }
    }
}

/* Chains `pairs[2i]` and `pairs[2i + 1]` are of one model. Several pairs are copied out at a time,
 * so that neighbouring chains share the cache lines that are fetched.
 */
int NAMED(exchange)(const Job *job, const Incidence *graph, const int64_t *pairs, int64_t count,
                    const double *strength) {
    const int64_t variables = job->variables, chains = job->chains;
    const int64_t row = variables | 16; /* rows a power of two apart would evict each other */
    int failed = 0;
#pragma omp parallel for num_threads(job->threads) reduction(| : failed)
    for (int64_t thread = 0; thread < job->threads; thread++) {
        const int64_t start = count * thread / job->threads;
        const int64_t end = count * (thread + 1) / job->threads;
        const int64_t most = end - start < PAIRS ? end - start : PAIRS;
        int32_t *space = calloc((2 * most + 2) * row + 1 + graph->tables.count, sizeof(int32_t));
        failed |= !space;
        for (int64_t i = start; space && i < end; i += most) {
            const int64_t *own = pairs + 2 * i, sides = 2 * (end - i < most ? end - i : most);
            int32_t *marks = space + 2 * most * row;
            copy_chains(job, graph, own, sides, space, row, 0);
            for (int64_t k = 0; k < sides; k += 2) {
                const Pair pair = {space + k * row, space + (k + 1) * row, marks, marks + row + 1,
                                   marks + 2 * row + 1};
                const real *values = job->values + own[k] / (chains / job->models) * job->cells;
                const int32_t stamp = i + k / 2 + 1;
                trade(graph, values, &pair, variables, stamp, mix(job->seed + stamp), *strength);
            }
            copy_chains(job, graph, own, sides, space, row, 1);
        }
        free(space);
    }
    return failed;
}
