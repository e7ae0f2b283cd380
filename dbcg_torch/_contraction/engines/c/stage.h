/* The records of stages/stage.py and c_engine.py. */
#include <stdint.h>

typedef struct {
    int32_t variable, cardinality, separator_cells, operands, listeners, first_index, message;
    int32_t first_leaf, last_leaf, first_stride, last_stride, per_chain, root, level;
    int32_t first_row, first_cell, matrix, flipped, watched;
} Step;

typedef struct { int32_t row, rows, cell, first_stride, last_stride, slices, watched; } Leaf;

typedef struct { int32_t variable, stride; } Stride;

typedef struct {
    const Step *steps;
    const Leaf *leaves;
    const int32_t *index, *leaf_cells;
    const Stride *strides;
    int64_t step_count, largest_tree, largest_matrix; /* in rows and cells */
} Stage;

/* Table t has the strides from bounds[t] to bounds[t + 1]. */
typedef struct {
    const Stride *strides;
    const int32_t *bounds, *starts, *sizes;
    int64_t count, cells;
} Tables;

typedef struct {
    int32_t *states;    /* (variables, chains) */
    const real *values; /* (models, cells) */
    real *fields;       /* (field rows, chains): log values in, beliefs out */
    double *beliefs;    /* (groups, belief_cells), or null */
    double *totals;     /* (chains,): log Z or the score, or null */
    int32_t *active;    /* the variables whose states matter; collapsed ones do not */
    int64_t active_count, variables, chains, models, cells, groups, belief_cells;
    int64_t threads, draws, maximises;
    int64_t by_root; /* whether `totals` has a row for each variable */
    uint64_t seed;
} Job;
