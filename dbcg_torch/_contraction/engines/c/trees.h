/* Bucket elimination for one tile of chains: forwards, then beliefs and draws backwards. */

/* Some whole trees of a stage. The buffers are shifted, so that the stage's own numbers index them.
 */
typedef struct {
    const Job *job;
    const Stage *stage;
    const Step *first, *last;
    reals *rows, *conditionals, *beliefs;
    Matrix *matrix;
} Bundle;

/* ---- Forwards: messages, and each variable's conditional given its separator ---- */

/* For one model and up to three given variables, all binary, blends cost far less than a gather. */
INLINE void blend_slices(const Tile *tile, const Stride *given, const int variables,
                         const int32_t *cells, int count, reals *rows) {
    const real *slices[8] = {tile->values[0]};
    ints second[3];
    for (int v = 0; v < variables; v++) {
        second[v] = tile->states[given[v].variable] > 0;
        for (int k = 0; k < 1 << v; k++) slices[k + (1 << v)] = slices[k] + given[v].stride;
    }
    for (int i = 0; i < count; i++) {
        reals found[8];
        for (int k = 0; k < 1 << variables; k++) found[k] = all(slices[k][cells[i]]);
        for (int v = variables - 1; v >= 0; v--)
            for (int k = 0; k < 1 << v; k++)
                found[k] = choose(second[v], found[k + (1 << v)], found[k]);
        rows[i] = found[0];
    }
}

INLINE void load_leaf(const Bundle *bundle, const Tile *tile, const Leaf *leaf) {
    const int32_t *cells = bundle->stage->leaf_cells + leaf->cell;
    const Stride *given = bundle->stage->strides + leaf->first_stride;
    reals *rows = bundle->rows + leaf->row;
    const int count = leaf->rows, variables = leaf->last_stride - leaf->first_stride;
    const int slices = tile->one_model ? leaf->slices : 0;
    if (slices == 2) blend_slices(tile, given, 1, cells, count, rows);
    else if (slices == 1) blend_slices(tile, given, 0, cells, count, rows);
    else if (slices == 4 && variables == 2) blend_slices(tile, given, 2, cells, count, rows);
    else if (slices == 8 && variables == 3) blend_slices(tile, given, 3, cells, count, rows);
    else if (leaf->slices) {
        ints at = offsets(given, 0, variables, tile->states);
        for (int i = 0; i < count; i++) rows[i] = read_cell(tile, cells[i], at);
    } else {
        rows[0] = all(0);
        for (int i = 1; i < count; i++) {
            const real *field = bundle->job->fields + cells[i] * bundle->job->chains + tile->first;
            if (tile->used == LANES) memcpy(rows + i, field, sizeof(reals));
            else EACH_LANE rows[i][lane] = field[lane < tile->used ? lane : tile->used - 1];
        }
    }
}

INLINE int keeps_odds(const Bundle *bundle, const Step *step) {
    return step->cardinality == 2 && !bundle->job->maximises;
}

/* In place of a conditional it keeps the odds of the less likely state, with the sign bit set if
 * that is state 0. This spares a division and half the memory.
 */
INLINE void sum_binary(const Step *step, const int operands, const int32_t *index, reals *rows,
                       reals *signed_odds, int sends) {
    reals *message = rows + step->message;
    const int cells = step->separator_cells;
    for (int cell = 0; cell < cells; cell++, index += operands) {
        reals zero = rows[index[0]], one = rows[index[0] + 1];
        for (int i = 1; i < operands; i++) zero += rows[index[i]], one += rows[index[i] + 1];
        const bits gap = (bits)(zero - one);
        signed_odds[cell] = (reals)((bits)exp_negative((reals)(gap | SIGN)) | (gap & SIGN));
        message[cell] = larger(zero, one);
    }
    /* Two short loops overlap more of their cells than one long one. */
    for (int cell = 0; sends && cell < cells; cell++) {
        const reals odds = magnitude(signed_odds[cell]);
        message[cell] += log_ratio(odds / (2 + odds));
    }
}

/* To maximise, the conditional puts all its weight on the first of the best states. */
INLINE void sum_any(const Step *step, const int32_t *index, reals *rows, reals *conditional,
                    int maximises) {
    const int size = step->cardinality, operands = step->operands, cells = step->separator_cells;
    for (int cell = 0; cell < cells; cell++, index += operands, conditional += size) {
        reals peak = all(-3e38), total = all(0);
        for (int state = 0; state < size; state++) {
            reals sum = rows[index[0] + state];
            for (int i = 1; i < operands; i++) sum += rows[index[i] + state];
            conditional[state] = sum;
            peak = larger(peak, sum);
        }
        if (maximises) {
            for (int state = 0; state < size; state++)
                total += conditional[state] = choose(conditional[state] == peak, 1 - total, all(0));
            rows[step->message + cell] = peak;
            continue;
        }
        for (int state = 0; state < size; state++)
            total += conditional[state] = exp_negative(conditional[state] - peak);
        reals scale = 1 / total;
        for (int state = 0; state < size; state++) conditional[state] *= scale;
        rows[step->message + cell] = peak + logarithm(total);
    }
}

/* With `fresh` unset, what does not depend on the chains is kept from the last tile. */
static void forward(const Bundle *bundle, const Tile *tile, int fresh) {
    const Stage *stage = bundle->stage;
    double *totals = bundle->job->totals;
    const int maximises = bundle->job->maximises;
    reals *rows = bundle->rows;
    bundle->matrix->start = -1;
    for (const Step *step = bundle->first; step <= bundle->last; step++) {
        if (fresh || step->per_chain || step->matrix >= 0) {
            for (int i = step->first_leaf; i < step->last_leaf; i++)
                if (fresh || stage->leaves[i].slices != 1)
                    load_leaf(bundle, tile, stage->leaves + i);
            const int32_t *index = stage->index + step->first_index;
            reals *conditional = bundle->conditionals + step->first_cell;
            const int sends = totals || !step->root;
            if (step->matrix >= 0)
                matrix_forward(tile, step, index, rows, conditional, bundle->matrix, maximises);
            else if (!keeps_odds(bundle, step))
                sum_any(step, index, rows, conditional, maximises);
            else if (step->operands == 2) sum_binary(step, 2, index, rows, conditional, sends);
            else if (step->operands == 3) sum_binary(step, 3, index, rows, conditional, sends);
            else if (step->operands == 4) sum_binary(step, 4, index, rows, conditional, sends);
            else sum_binary(step, step->operands, index, rows, conditional, sends);
        }
        if (totals && step->root) {
            const int64_t row = bundle->job->by_root * step->variable * bundle->job->chains;
            for (int lane = 0; lane < tile->used; lane++)
                totals[row + tile->first + lane] += rows[step->message][lane];
        }
    }
}

/* ---- Backwards: beliefs and draws ---- */

INLINE void report_leaf(const Bundle *bundle, const Tile *tile, const Leaf *leaf) {
    const int32_t *cells = bundle->stage->leaf_cells + leaf->cell;
    reals *beliefs = bundle->beliefs + leaf->row;
    if (leaf->slices == 1 && tile->one_group) {
        for (int i = 0; i < leaf->rows; i++) tile->sums[0][cells[i]] += lane_sum(beliefs[i]);
    } else if (leaf->slices) {
        ints at =
            offsets(bundle->stage->strides, leaf->first_stride, leaf->last_stride, tile->states);
        for (int i = 0; i < leaf->rows; i++)
            EACH_LANE tile->sums[lane][cells[i] + at[lane]] += beliefs[i][lane];
    } else {
        for (int i = 1; i < leaf->rows; i++)
            memcpy(bundle->job->fields + cells[i] * bundle->job->chains + tile->first, beliefs + i,
                   tile->used * sizeof(real));
    }
    for (int i = 0; i < leaf->rows; i++) beliefs[i] = all(0);
}

INLINE void spread_binary(const Step *step, const int32_t *index, const reals *signed_odds,
                          reals *beliefs) {
    const int cells = step->separator_cells, listeners = step->listeners, operands = step->operands;
    for (int cell = 0; cell < cells; cell++, index += operands) {
        const reals odds = magnitude(signed_odds[cell]);
        const reals winner = beliefs[step->message + cell] / (1 + odds), loser = odds * winner;
        const ints one_wins = (ints)signed_odds[cell] < 0;
        const reals zero = choose(one_wins, loser, winner), one = choose(one_wins, winner, loser);
        beliefs[step->message + cell] = all(0);
        for (int i = 0; i < listeners; i++) beliefs[index[i]] += zero, beliefs[index[i] + 1] += one;
    }
}

INLINE void spread_any(const Step *step, const int32_t *index, const reals *conditional,
                       reals *beliefs) {
    const int size = step->cardinality;
    const int cells = step->separator_cells, listeners = step->listeners, operands = step->operands;
    for (int cell = 0; cell < cells; cell++, index += operands, conditional += size) {
        reals above = beliefs[step->message + cell];
        beliefs[step->message + cell] = all(0);
        for (int i = 0; i < listeners; i++)
            for (int state = 0; state < size; state++)
                beliefs[index[i] + state] += above * conditional[state];
    }
}

/* Belief rows start at 0, and are left so. */
static void add_beliefs(const Bundle *bundle, const Tile *tile) {
    const Stage *stage = bundle->stage;
    for (const Step *step = bundle->last; step >= bundle->first; step--) {
        const int32_t *index = stage->index + step->first_index;
        reals *conditional = bundle->conditionals + step->first_cell;
        if (step->root) bundle->beliefs[step->message] = tile->in_use;
        if (step->matrix >= 0)
            matrix_backward(tile, step, index, bundle->beliefs, conditional, bundle->matrix);
        else if (keeps_odds(bundle, step)) spread_binary(step, index, conditional, bundle->beliefs);
        else spread_any(step, index, conditional, bundle->beliefs);
        for (int i = step->first_leaf; i < step->last_leaf && stage->leaves[i].watched; i++)
            report_leaf(bundle, tile, stage->leaves + i);
    }
    report_matrix(tile, bundle->matrix);
}

static void draw(const Bundle *bundle, Tile *tile) {
    ints lanes;
    EACH_LANE lanes[lane] = lane;
    Random random = tile->random;
    for (const Step *step = bundle->last; step >= bundle->first; step--) {
        const int size = step->cardinality;
        const reals *conditional = bundle->conditionals + step->first_cell;
        ints at =
            offsets(bundle->stage->strides, step->first_stride, step->last_stride, tile->states);
        if (step->matrix >= 0) { /* only exact maximisation comes here with one */
            tile->states[step->variable] = matrix_best(tile, step, conditional, at);
            continue;
        }
        reals threshold = uniform(&random), below = all(0);
        if (keeps_odds(bundle, step)) { /* an impossible state has odds of exactly 0 */
            const reals kept =
                step->root ? conditional[0] : gather((const real *)conditional, at * LANES + lanes);
            const ints upset = threshold * (1 + magnitude(kept)) >= 1;
            tile->states[step->variable] = -(((ints)kept < 0) ^ upset);
            continue;
        }
        at = at * (size * LANES) + lanes;
        ints drawn = {0};
        /* The shares may sum to just under 1, which must not favour a last state that is rarer. */
        for (int state = 0; state < size; state++) {
            reals p =
                step->root ? conditional[state] : gather((const real *)(conditional + state), at);
            const ints counts = p > LEAST_UNIFORM, reached = (below <= threshold) & counts;
            drawn = (reached & state) | (~reached & drawn);
            below += (reals)((ints)p & counts);
        }
        tile->states[step->variable] = drawn;
    }
    tile->random = random;
}
