"""Compiles an elimination order into the index arrays that every engine runs.

A *row* is one cell of a table, for all chains. Every operand lists its variables with the next
to be eliminated fastest, so a step reads runs of `cardinality` consecutive rows. The steps of one
tree are consecutive, as are its rows, and trees do not touch.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array, Ragged, boundaries, flags, ranges
from ..._model.network import Network, strides_of
from ..cell_maps import CellMap, Views, merge_nested
from ..elimination import Steps
from ..loops.writer import StageWriter
from .coupling import Coupling, find_coupling

# A step sums one variable out of the product of its operands. Mirrored in `stage.h`.
STEP_FIELDS = (
    "variable",
    "cardinality",
    "separator_cells",
    "operands",
    "listeners",  # the first so many operands want their beliefs
    "first_index",  # where its entries start in `Stage.index`
    "message",  # first row of the result
    "first_leaf",
    "last_leaf",
    "first_stride",  # the separator's variables in `Stage.strides`
    "last_stride",
    "per_chain",  # whether anything below it depends on the chains' states
    "root",
    "level",
    "first_row",
    "first_cell",  # the cells of all earlier steps
    "matrix",  # the start of the table that multiplies its operands, which are vectors; or -1
    "flipped",  # whether the step's variable is that table's slower one
    "watched",  # whether that table wants its beliefs
)
# A leaf is a table sliced at the chains' states of its given variables. Mirrored in `stage.h`.
LEAF_FIELDS = (
    "row",
    "rows",
    "cell",  # where its cells start in `Stage.leaf_cells`
    "first_stride",  # the given variables in `Stage.strides`
    "last_stride",
    "slices",  # their joint states; 0 for a field, whose cells are rows of the coupling's product
    "watched",
)
LEAST_MATRIX = 64  # cells


@dataclass(frozen=True, eq=False)
class Stage:
    """One pass of elimination. All arrays are int32."""

    steps: Array  # (steps, STEP_FIELDS), children before parents
    leaves: Array  # (leaves, LEAF_FIELDS)
    index: Array  # for each step, (separator cells, operands): the first row of each run
    leaf_cells: Array  # the network cell of each leaf row, with its given variables at state 0
    strides: Array  # (entries, 2): a variable and its stride
    rows: int
    coupling: Coupling | None

    def step_field(self, name: str) -> Array:
        return self.steps[:, STEP_FIELDS.index(name)].astype(np.int64)

    def leaf_field(self, name: str) -> Array:
        return self.leaves[:, LEAF_FIELDS.index(name)].astype(np.int64)

    @functools.cached_property
    def cells(self) -> int:
        """Of all conditionals. A matrix step keeps a few vectors in place of one."""
        sizes, kept = self.step_field("cardinality"), self.step_field("separator_cells")
        return int(
            np.where(self.step_field("matrix") < 0, sizes * kept, 2 * sizes + kept + 1).sum()
        )

    @functools.cached_property
    def trees(self) -> Array:
        """The first step of each tree, and the number of steps."""
        return np.concatenate([[0], np.flatnonzero(self.step_field("root")) + 1])


def matrix_tables(steps: Steps) -> Array:
    """For each step, the table that it can take as a matrix, or -1."""
    return np.where(steps.cells >= LEAST_MATRIX, steps.field("matrix"), -1)


def compile_stage(
    network: Network,
    order: Array,
    *,
    conditioned: bool,
    watched: Array,
    products: bool,
    skipped: Array | None = None,
) -> Stage:
    """Eliminates `order`. Other variables are `conditioned` on, or else stay in the messages.

    Beliefs are gathered for the tables flagged in `watched`, and `skipped` ones are left out.
    With `products`, work of the right
    shape runs as matrix products; a conditioned stage may then have no zeros in its pairs.
    """
    sizes = network.cardinalities
    coupling = find_coupling(network, order, watched) if conditioned and products else None
    fields = np.full(len(sizes), -1)
    if coupling:
        skipped = flags(len(network.scopes), coupling.tables)
        fields[coupling.free] = boundaries(sizes[coupling.free] - 1)[:-1]
    steps = Steps(network, order, conditioned, skipped)
    if not np.array_equal(by_tree := steps.trees().values, order):
        steps = Steps(network, by_tree, conditioned, skipped)
    matrices = matrix_tables(steps) if products else np.full(len(order), -1)

    writer = StageWriter(steps.buckets, network, watched.view(np.uint8), fields, matrices)
    assert max(steps.cells[matrices < 0].sum(), network.size) < 2**29  # so that int32 holds all
    steps, leaves, index, leaf_cells, strides, rows = writer.write()
    # Where the loops are not compiled it is a NumPy integer, which torch refuses as a size.
    return Stage(steps, leaves, index, leaf_cells, strides, int(rows), coupling)


@dataclass(frozen=True, eq=False)
class CollapsePlan:
    """Sums some variables out of `source`, which leaves `network`."""

    source: Network
    stage: Stage
    all_tables: bool  # whether beliefs come back to all, or to the unary tables alone
    root_rows: Array  # of the messages that no step takes
    network: Network
    cell_map: CellMap  # reads the source's cells followed by the root rows
    message_tables: Array  # the tables of `network` whose beliefs the lost variables need

    @property
    def feeds_joint_tables(self) -> bool:
        """Whether a message goes into a table over several variables."""
        return bool((self.network.scopes.lengths[self.message_tables] > 1).any())


def plan_collapse(
    source: Network, order: Array, all_tables: bool = True, products: bool = False
) -> CollapsePlan:
    watched = (source.scopes.lengths < 2) | all_tables
    stage = compile_stage(source, order, conditioned=False, watched=watched, products=products)
    if not len(order):
        return CollapsePlan(
            source, stage, all_tables, order, source, CellMap.identity(source.size), order
        )
    sizes, field = source.cardinalities, stage.step_field
    roots = np.flatnonzero(field("root"))
    cells = field("separator_cells")[roots]
    widths = (field("last_stride") - field("first_stride"))[roots]
    members = stage.strides[ranges(field("first_stride")[roots], widths), 0].astype(np.int64)
    messages = Ragged(members, boundaries(widths))

    touched = source.scopes.sums(flags(len(sizes), order)[source.scopes.values])
    kept = Views.whole(source).take(np.flatnonzero(touched == 0))
    views = Views(
        Ragged.joined([kept.scopes, messages]),
        np.concatenate([kept.strides, strides_of(messages, sizes)]),
        np.concatenate([kept.bases, source.size + boundaries(cells)[:-1]]),
        kept.states,
    )
    total = source.size + int(cells.sum())
    network, cell_map = merge_nested(views, np.ones(len(views.scopes), bool), total)
    fed = np.zeros(network.size, bool)
    fed[cell_map.target[cell_map.source >= source.size]] = True
    for first, target, length in cell_map.runs:
        fed[target + max(0, source.size - first) : target + length] = True
    message_tables = np.flatnonzero(fed[network.starts])
    return CollapsePlan(
        source,
        stage,
        all_tables,
        ranges(field("message")[roots], cells),
        replace(network, labels=source.labels),
        cell_map,
        message_tables,
    )
