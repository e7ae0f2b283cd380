/* Swendsen and Wang's move between two states. `torch_sites.py` describes it. Bonds are drawn for
 * all lanes at once, and each lane has a forest of its own, in which parents come first.
 */

typedef struct { int64_t first_state, second_state; const double *tempering; } Turn;

INLINE unsigned lanes_of(ints mask) {
#if VECTOR == 64
    return _mm512_movepi32_mask((__m512i)mask);
#elif defined(__AVX__)
    return _mm256_movemask_ps((__m256)mask);
#else
    unsigned found = 0;
    EACH_LANE found |= (mask[lane] & 1) << lane;
    return found;
#endif
}

/* Rem's union, which shortens both paths as it climbs. `parents` has LANES entries a site. */
INLINE void unite(int32_t *parents, int32_t a, int32_t b) {
    int32_t above_a = parents[a * LANES], above_b = parents[b * LANES];
    while (above_a != above_b) {
        const int32_t lower = above_a < above_b ? above_a : above_b;
        const int32_t climber = above_a < above_b ? b : a, higher = above_a ^ above_b ^ lower;
        parents[climber * LANES] = lower;
        if (climber == higher) return;
        b = a ^ b ^ climber, above_b = lower, a = higher, above_a = parents[a * LANES];
    }
}

INLINE ints takes_part(const Site *site, const Turn *turn, ints states) {
    if (site->cardinality <= turn->second_state) return (ints){0};
    return (states == (whole)turn->first_state) | (states == (whole)turn->second_state);
}

INLINE reals gain(const real *table, int from, int to, ints at) {
    return gather(table + to, at) - gather(table + from, at);
}

/* Joins the sites that are bonded, and sums what else favours the second state at each. */
INLINE void bond(const Sites *plan, const Turn *turn, SiteTile *tile, ints *parents, reals *fields,
                 const int is_binary) {
    const int a = turn->first_state, b = turn->second_state;
    const real tempering = *turn->tempering;
    Random random = tile->random;
    for (int32_t i = 0; i < plan->count; i++) {
        const Site *site = plan->sites + i;
        const int has_states = is_binary || site->cardinality > b;
        const ints here = tile->states[i], inside = takes_part(site, turn, here);
        const real *unary = tile->values + site->unary;
        reals field = all(has_states ? unary[b] - unary[a] : 0);
        parents[i] = (ints){0} + i;
        const Link *end = plan->links + plan->cuts[2 * i + 1];
        for (const Link *link = plan->links + plan->cuts[2 * i]; link < end; link++) {
            const int32_t j = link->neighbour, down = link->stride, across = link->neighbour_stride;
            const real *table = tile->values + link->start;
            const ints there = tile->states[j];
            ints both = ~(ints){0};
            if (!is_binary) { /* a neighbour in a third state acts as a field */
                both = inside & takes_part(plan->sites + j, turn, there);
                if (has_states)
                    field += choose(both, all(0), gain(table, a * down, b * down, there * across));
                if (plan->sites[j].cardinality <= b) continue;
                fields[j] += choose(both, all(0), gain(table, a * across, b * across, here * down));
                if (!has_states) continue;
            }
            const real aa = table[a * down + a * across], ab = table[a * down + b * across];
            const real ba = table[b * down + a * across], bb = table[b * down + b * across];
            field += choose(both, all((ba + bb - aa - ab) / 2), all(0));
            fields[j] += choose(both, all((ab + bb - aa - ba) / 2), all(0));
            const real coupling = tempering * (aa + bb - ab - ba) / 2;
            const ints satisfied = coupling > 0 ? here == there : here != there;
            const ints holds = uniform(&random) >= exp_negative(-magnitude(all(coupling)));
            for (unsigned lanes = lanes_of(both & satisfied & holds); lanes; lanes &= lanes - 1)
                unite((int32_t *)parents + __builtin_ctz(lanes), i, j);
        }
        fields[i] = field;
    }
    tile->random = random;
}

/* Each cluster swaps the two states with the probability that its fields give. */
static void turn_tile(const Sites *plan, const Turn *turn, SiteTile *tile, const ints *parents,
                      reals *gains) {
    const whole a = turn->first_state, b = turn->second_state;
    const real tempering = *turn->tempering;
    ints lanes;
    EACH_LANE lanes[lane] = lane;
    for (int32_t i = 0; i < plan->count; i++)
        gains[i] = choose(tile->states[i] == a, gains[i], -gains[i]);
    for (int32_t i = plan->count - 1; i >= 0; i--) {
        const reals passed = choose(parents[i] == i, all(0), gains[i]);
        if (lanes_of(passed != 0)) EACH_LANE gains[parents[i][lane]][lane] += passed[lane];
    }
    for (int32_t i = 0; i < plan->count; i++) { /* a gain gives way to its cluster's choice */
        const reals odds = exp_negative(-magnitude(tempering * gains[i]));
        const reals luck = (1 - uniform(&tile->random)) * (1 + odds);
        const ints swaps = luck <= choose(gains[i] > 0, all(1), odds);
        gains[i] = choose(swaps, all(1), all(0));
        gains[i] = gather((const real *)gains, parents[i] * LANES + lanes);
        const ints inside = takes_part(plan->sites + i, turn, tile->states[i]);
        tile->states[i] ^= (a ^ b) & (gains[i] > 0) & inside;
    }
}

int NAMED(turn)(const Job *job, const Sites *plan, const Turn *turn) {
    int failed = 0;
#pragma omp parallel for num_threads(job->threads) reduction(| : failed)
    for (int64_t thread = 0; thread < job->threads; thread++) {
        ints *space = aligned_alloc(VECTOR, VECTOR * 3 * plan->count);
        failed |= !space;
        if (!space) continue;
        SiteTile tile = {.states = space};
        ints *parents = space + plan->count;
        reals *fields = (reals *)(parents + plan->count);
        const int64_t end = first_tile_of(job, thread + 1);
        for (int64_t number = first_tile_of(job, thread); number < end; number++) {
            read_sites(job, plan, number, &tile, 1);
            if (plan->row_cuts) bond(plan, turn, &tile, parents, fields, 1);
            else bond(plan, turn, &tile, parents, fields, 0);
            turn_tile(plan, turn, &tile, parents, fields);
            write_sites(job, plan, &tile, 1);
        }
        free(space);
    }
    return failed;
}
