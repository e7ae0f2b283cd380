/* Selection on clusters, for pairs of chains. `_contraction/clusters.py` describes the move. */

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

/* Chains `pairs[2i]` and `pairs[2i + 1]` are of one model. */
int NAMED(exchange)(const Job *job, const Incidence *graph, const int64_t *pairs, int64_t count,
                    const double *strength) {
    const int64_t variables = job->variables, chains = job->chains;
    int failed = 0;
#pragma omp parallel for num_threads(job->threads) reduction(| : failed)
    for (int64_t thread = 0; thread < job->threads; thread++) {
        int32_t *space = calloc(4 * variables + 1 + graph->tables.count, sizeof(int32_t));
        const Pair pair = {space, space + variables, space + 2 * variables,
                           space + 3 * variables + 1, space + 4 * variables + 1};
        failed |= !space;
        for (int64_t i = count * thread / job->threads;
             space && i < count * (thread + 1) / job->threads; i++) {
            int32_t *one = job->states + pairs[2 * i], *other = job->states + pairs[2 * i + 1];
            const real *values = job->values + pairs[2 * i] / (chains / job->models) * job->cells;
            uint64_t random = mix(job->seed + i);
            for (int64_t v = 0; v < variables; v++)
                pair.first[v] = one[v * chains], pair.second[v] = other[v * chains];
            for (int32_t v = 0; v < variables; v++) {
                const int alone = graph->holder_bounds[v] == graph->holder_bounds[v + 1];
                if (pair.first[v] == pair.second[v] || pair.variable_seen[v] == i + 1 || alone)
                    continue;
                double gain;
                pair.cluster[0] = v;
                const int size = grow(graph, values, &pair, i + 1, &gain);
                random = mix(random + 0x9E3779B97F4A7C15u);
                const int copies = (random >> 11) * 0x1p-53 < *strength * (gain < 0 ? -gain : gain);
                const int first_changes = copies ? gain < 0 : random & 1,
                          second_changes = copies ? gain > 0 : random & 1;
                for (const int32_t *u = pair.cluster; u < pair.cluster + size; u++) {
                    if (first_changes) one[*u * chains] = pair.second[*u];
                    if (second_changes) other[*u * chains] = pair.first[*u];
                }
            }
        }
        free(space);
    }
    return failed;
}
