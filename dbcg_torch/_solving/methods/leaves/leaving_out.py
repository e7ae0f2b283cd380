"""Whether a model's noisy leaves are written out as tables, or left out."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ...._arrays import Ragged
from ...._model.decomposition import (
    SMALL_TABLE,
    Decomposition,
    Wishes,
    decompose,
    possible_states,
    written_out,
)
from ...._model.model import Model
from ...._model.network import primal_graph
from ...._model.wide.noisy import NoisyMax
from ...._planning.elimination import Elimination, Limit, never
from ...._planning.exact.reuse import outline
from ...._runtime.cache import CACHE
from ...._runtime.transforms import is_tracked
from ...._settings import Settings
from ...problems.questions import LeafRule

_MOST_TRIED_INPUTS = 20_000  # of wide factors, for which a plan with all their leaves is tried
_HOPELESS_STEP = 2**30  # cells


def decomposed(
    model: Model, likelihoods: Tensor, settings: Settings, wishes: Wishes, leaves: LeafRule
) -> Decomposition:
    noisy = [factor for factor in model._wide.values() if isinstance(factor, NoisyMax)]
    if noisy and settings.temperatures is not None:  # a sum over hidden states does not temper
        return written_out(model, "tempering a noisy node")
    possible = possible_states(likelihoods)
    if leaves == "kept if narrow" and any(is_tracked(each.log_values) for each in model.factors):
        leaves = "kept"  # only then do their marginals have a gradient
    whole = wishes._replace(drops_leaves=False)
    if leaves == "kept" or not noisy:
        return decompose(model, possible, whole)
    if (
        leaves != "dropped"
        and sum(each._inputs.size for each in noisy) <= _MOST_TRIED_INPUTS
        and _may_be_narrow(model, noisy)
    ):
        tried = decompose(model, possible, whole)
        structure = tried.tables._structure
        if CACHE.get((structure, "narrow"), lambda: bool(outline(structure.network, never))):
            return tried
    # A checkpoint's chains are numbered by the tables that small factors have always been.
    reads = leaves != "dropped" and wishes.largest_table == SMALL_TABLE and not settings.checkpoint
    return decompose(model, possible, wishes._replace(reads_leaves=reads))


def _may_be_narrow(model: Model, noisy: Sequence[NoisyMax]) -> bool:
    """From the arrows alone, since writing out thousands of chains takes seconds."""
    sizes = model._structure.network.cardinalities
    arrows = Ragged.of((v, each._scopes[0, -1]) for each in noisy for v in each._inputs[0].tolist())
    graph = primal_graph(Ragged.joined([model._structure.scopes, arrows]), len(sizes))
    order = Elimination(graph, sizes, np.arange(len(sizes))).min_fill(
        Limit(cells=_HOPELESS_STEP, any_size=1)
    )
    return len(order) == len(sizes)
