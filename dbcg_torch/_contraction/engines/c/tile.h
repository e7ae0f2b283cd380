/* A tile of chains, and how it reads tables. */

/* Up to LANES consecutive chains. Spare lanes repeat the last, so that they too are valid. */
typedef struct {
    Random random;
    reals in_use;              /* 1 in the lanes that hold a chain */
    ints *states;              /* (variables,) */
    const real *values[LANES]; /* each lane's model */
    double *sums[LANES];       /* each lane's group of beliefs */
    int64_t first;
    int used, one_model, one_group;
} Tile;

/* Odd, so that the tiles' states do not fall into the same sets of the cache. */
static int64_t tile_gap(const Job *job) { return job->variables | 3; }

INLINE ints offsets(const Stride *strides, int first, int last, const ints *states) {
    ints sum = {0};
    for (int i = first; i < last; i++) sum += states[strides[i].variable] * strides[i].stride;
    return sum;
}

INLINE reals read_cell(const Tile *tile, int32_t cell, ints at) {
    if (tile->one_model) return gather(tile->values[0] + cell, at);
    reals found;
    EACH_LANE found[lane] = tile->values[lane][cell + at[lane]];
    return found;
}

/* A table near the end is read through the vector that ends with the last cell. */
INLINE reals read_table(const Tile *tile, const Tables *tables, int64_t table, ints at) {
    const whole start = tables->starts[table], last = tables->cells - LANES;
    if (!tile->one_model || last < 0) return read_cell(tile, start, at);
    const whole first = start < last ? start : last;
    return look_up(tile->values[0] + first, tables->sizes[table], at + (start - first));
}
