/* Steps that multiply a vector by a table of two variables. Consecutive steps that share a table
 * read it once, and add up its beliefs before they report them.
 *
 * Such a step keeps, in place of a conditional: its vector, its results, a flag that is set if it
 * had to run in log space, and the vector's logs.
 */

#define SAFE 1e-278 /* terms below e^-700 are lost, and do not matter beside a sum of this size */

#define NARROW 32 /* a term costs about so many times more in log space */

#define RANK 6 /* steps whose outer products are added at once, which spares the cache */

/* The states between which a row or a column has all that is not zero. */
typedef struct { int32_t first, end; } Band;

typedef struct {
    reals *entries; /* e^(log value - peak), or the log values when maximising */
    reals *outer;   /* the beliefs over the entries */
    Band *bands;    /* of each row, and then of each column */
    reals peak;
    const reals *slow[RANK], *fast[RANK];
    int32_t start, cells, width, waiting, reports, has_bands, is_narrow;
    int32_t alike; /* whether all lanes have one table, whose entries are then packed as scalars */
} Matrix;

INLINE reals entry(const reals *entries, int at, const int alike) {
    return alike ? all(((const real *)entries)[at]) : entries[at];
}

static void add_outer(Matrix *matrix) {
    for (int i = 0; i < matrix->cells / matrix->width; i++) {
        reals *row = matrix->outer + i * matrix->width, factors[RANK];
        const reals *fast[RANK];
        for (int k = 0; k < RANK; k++) {
            factors[k] = k < matrix->waiting ? matrix->slow[k][i] : all(0);
            fast[k] = matrix->fast[k < matrix->waiting ? k : 0];
        }
        for (int j = 0; j < matrix->width; j++) {
            reals sum = row[j];
            for (int k = 0; k < RANK; k++) sum += factors[k] * fast[k][j];
            row[j] = sum;
        }
    }
    matrix->waiting = 0, matrix->reports = 1;
}

static void report_matrix(const Tile *tile, Matrix *matrix) {
    if (matrix->waiting) add_outer(matrix);
    for (int i = 0; matrix->reports && i < matrix->cells; i++) {
        reals beliefs = matrix->outer[i] * entry(matrix->entries, i, matrix->alike);
        EACH_LANE tile->sums[lane][matrix->start + i] += beliefs[lane];
        matrix->outer[i] = all(0);
    }
    matrix->reports = 0;
}

static void load_matrix(const Tile *tile, const Step *step, Matrix *matrix, int maximises) {
    if (matrix->start == step->matrix) return;
    report_matrix(tile, matrix);
    matrix->has_bands = matrix->is_narrow = 0;
    matrix->start = step->matrix, matrix->cells = step->cardinality * step->separator_cells;
    matrix->width = step->flipped ? step->separator_cells : step->cardinality;
    reals *entries = matrix->entries, peak = all(-3e38);
    ints differ = {0};
    for (int i = 0; i < matrix->cells; i++) {
        peak = larger(peak, entries[i] = read_cell(tile, step->matrix + i, (ints){0}));
        differ |= entries[i] != entries[i][0];
    }
    matrix->peak = peak, matrix->alike = !lane_sum(choose(differ, all(1), all(0)));
    for (int i = 0; matrix->alike && i < matrix->cells; i++) ((real *)entries)[i] = entries[i][0];
    const int vectors = matrix->alike ? (matrix->cells + LANES - 1) / LANES : matrix->cells;
    for (int i = 0; !maximises && i < vectors; i++) entries[i] = exp_negative(entries[i] - peak);
}

INLINE int matrix_cell(const Step *step, int kept, int summed) {
    return step->flipped ? summed * step->separator_cells + kept
                         : kept * step->cardinality + summed;
}

/* out[i] = the sum, or the maximum, over j of entries[i * across + j * along] with in[j]. */
INLINE void product(const reals *entries, int across, int along, const reals *in, int terms,
                    reals *out, int count, const int alike, const int maximises) {
    enum { AT_ONCE = 5 }; /* independent sums hide the latency of each */
    for (int i = 0; i < count; i += AT_ONCE) {
        const int first = i + AT_ONCE <= count || count < AT_ONCE ? i : count - AT_ONCE;
        const int step = count < AT_ONCE ? 0 : across;
        reals sums[AT_ONCE];
        for (int k = 0; k < AT_ONCE; k++) sums[k] = all(maximises ? -3e38 : 0);
        for (int j = 0; j < terms; j++)
            for (int k = 0; k < AT_ONCE; k++) {
                reals value = entry(entries, first * across + k * step + j * along, alike);
                sums[k] = maximises ? larger(sums[k], value + in[j]) : sums[k] + value * in[j];
            }
        if (count < AT_ONCE) out[i] = sums[0], i -= AT_ONCE - 1;
        else
            for (int k = 0; k < AT_ONCE; k++) out[first + k] = sums[k];
    }
}

INLINE void multiply(const Matrix *matrix, int across, int along, const reals *in, int terms,
                     reals *out, int count, const int maximises) {
    if (matrix->alike) product(matrix->entries, across, along, in, terms, out, count, 1, maximises);
    else product(matrix->entries, across, along, in, terms, out, count, 0, maximises);
}

INLINE reals log_term(const Tile *tile, const Step *step, const reals *sums, int kept, int summed) {
    return sums[summed] +
           read_cell(tile, step->matrix + matrix_cell(step, kept, summed), (ints){0});
}

/* Of each kept state. They make log space as quick as a product for a count or a left-to-right chain. */
static const Band *bands_of(const Tile *tile, const Step *step, Matrix *matrix) {
    const int width = matrix->width, height = matrix->cells / width;
    Band *rows = matrix->bands, *columns = rows + height;
    if (!matrix->has_bands) {
        int64_t covered = 0;
        memset(rows, 0, sizeof(Band) * (height + width));
        for (int i = 0; i < height; covered += rows[i].end - rows[i].first, i++)
            for (int j = 0; j < width; j++) {
                const reals entries = read_cell(tile, step->matrix + i * width + j, (ints){0});
                if (!lane_sum(choose(entries > IMPOSSIBLE, all(1), all(0)))) continue;
                rows[i] = (Band){rows[i].end ? rows[i].first : j, j + 1};
                columns[j] = (Band){columns[j].end ? columns[j].first : i, i + 1};
            }
        matrix->has_bands = 1, matrix->is_narrow = NARROW * covered < matrix->cells;
    }
    return step->flipped ? columns : rows;
}

static void matrix_forward(const Tile *tile, const Step *step, const int32_t *index, reals *rows,
                           reals *vector, Matrix *matrix, int maximises) {
    const int size = step->cardinality, cells = step->separator_cells;
    const int across = matrix_cell(step, 1, 0), along = matrix_cell(step, 0, 1);
    reals *results = vector + size, *message = rows + step->message, peak = all(-3e38);
    reals *sums = results + cells + 1;
    load_matrix(tile, step, matrix, maximises);
    for (int state = 0; state < size; state++) {
        sums[state] = all(0);
        for (int i = 0; i < step->operands; i++) sums[state] += rows[index[i] + state];
        peak = larger(peak, sums[state]);
    }
    if (maximises) return multiply(matrix, across, along, sums, size, message, cells, 1);
    results[cells] = all(matrix->is_narrow);
    if (!matrix->is_narrow) {
        for (int state = 0; state < size; state++) vector[state] = exp_negative(sums[state] - peak);
        multiply(matrix, across, along, vector, size, results, cells, 0);
        for (int kept = 0; kept < cells; kept++) {
            results[cells] = choose(results[kept] < R(SAFE), all(1), results[cells]);
            message[kept] = peak + matrix->peak + logarithm(results[kept]);
        }
    }
    if (!lane_sum(results[cells])) return;
    const Band *bands = bands_of(tile, step, matrix);
    for (int kept = 0; kept < cells; kept++) {
        const int first = bands[kept].first, end = bands[kept].end + !bands[kept].end;
        reals most = all(-3e38), total = all(0);
        for (int state = first; state < end; state++)
            most = larger(most, log_term(tile, step, sums, kept, state));
        for (int state = first; state < end; state++)
            total += exp_negative(log_term(tile, step, sums, kept, state) - most);
        results[kept] = message[kept] = most + logarithm(total);
    }
}

static void matrix_backward(const Tile *tile, const Step *step, const int32_t *index,
                            reals *beliefs, reals *vector, Matrix *matrix) {
    const int size = step->cardinality, cells = step->separator_cells;
    reals *results = vector + size, *sums = results + cells + 1, *above = beliefs + step->message;
    reals *shares = vector;
    load_matrix(tile, step, matrix, 0);
    if (lane_sum(results[cells])) {
        const Band *bands = bands_of(tile, step, matrix);
        memset(shares, 0, sizeof(reals) * size);
        for (int kept = 0; kept < cells; kept++)
            for (int state = bands[kept].first; state < bands[kept].end; state++) {
                reals joint = above[kept] *
                              exp_negative(log_term(tile, step, sums, kept, state) - results[kept]);
                shares[state] += joint;
                if (step->watched)
                    EACH_LANE tile->sums[lane][step->matrix + matrix_cell(step, kept, state)] +=
                        joint[lane];
            }
    } else {
        for (int kept = 0; kept < cells; kept++) results[kept] = above[kept] / results[kept];
        if (step->watched) {
            matrix->slow[matrix->waiting] = step->flipped ? vector : results;
            matrix->fast[matrix->waiting] = step->flipped ? results : vector;
            if (++matrix->waiting == RANK) add_outer(matrix);
        }
        shares = sums;
        multiply(matrix, matrix_cell(step, 0, 1), matrix_cell(step, 1, 0), results, cells, shares,
                 size, 0);
        for (int state = 0; state < size; state++) shares[state] *= vector[state];
    }
    for (int kept = 0; kept < cells; kept++) above[kept] = all(0);
    for (int i = 0; i < step->listeners; i++)
        for (int state = 0; state < size; state++) beliefs[index[i] + state] += shares[state];
}

/* The best state of the summed variable, given the kept one's. */
static ints matrix_best(const Tile *tile, const Step *step, const reals *vector, ints kept) {
    const reals *sums = vector + step->cardinality + step->separator_cells + 1;
    reals most = all(-3e38);
    ints best = {0}, at = kept * matrix_cell(step, 1, 0);
    for (int state = 0; state < step->cardinality; state++) {
        reals term = sums[state] + read_cell(tile, step->matrix + matrix_cell(step, 0, state), at);
        ints better = term > most;
        best = (better & state) | (~better & best), most = larger(most, term);
    }
    return best;
}
