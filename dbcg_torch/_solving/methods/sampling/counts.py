"""Whether a model's counts become chains of hidden variables, or running totals.

Only a chain can be contracted, or hold messages. A total costs a sampler next to nothing.
"""

from typing import Any

import numpy as np
from torch import Tensor

from ...._arrays import IMPOSSIBLE
from ...._model.decomposition import BYTES_PER_CELL, SMALL_TABLE, Wishes, cells_of, chain_of
from ...._model.model import Model
from ...._model.network import primal_graph
from ...._model.wide.counts import is_count
from ...._planning.costs import Costs
from ...._planning.elimination import Elimination, Limit
from ...._runtime.cache import CACHE
from ...._runtime.ranks import Ranks
from ...._settings import DEFAULT_SECONDS, Settings
from ...._storage.checkpoint_file import read_checkpoint

_HOPELESS_STEP = 2**27  # cells


def with_counts(model: Model, likelihoods: Tensor, settings: Settings, wishes: Wishes) -> Wishes:
    """For a method that can keep totals. `wishes` are for chains, unless their tables are large."""
    wide = {
        n: f for n, f in model._wide.items() if cells_of(model, f) > SMALL_TABLE and f._inputs.size
    }
    totals = wishes._replace(totals=[number for number, each in wide.items() if is_count(each)])
    if not totals.totals:
        return wishes
    if saved := _checkpoint(settings):
        return totals if saved.get("totals") else wishes
    if wishes.largest_table > SMALL_TABLE:  # the method cannot move a chain
        return totals
    model._check_wide()
    ranks, counts = np.arange(len(model.cardinalities)), [wide[n] for n in totals.totals]
    chains = [chain_of(model, count, ranks, SMALL_TABLE, wishes) for count in counts]
    hidden = np.concatenate([chain.hidden_sizes for chain in chains]).astype(float)
    seconds = hidden @ hidden * Costs.on_cpu(True, 2).product
    fits = BYTES_PER_CELL * max(chain.cells for chain in chains) <= wishes.memory
    if not fits or seconds > (settings.time or DEFAULT_SECONDS):
        return totals
    has_other_chains = len(counts) < len(wide)
    is_useful = has_other_chains or _may_be_narrow(model, likelihoods, hidden.max(initial=1))
    return wishes if is_useful else totals


def _checkpoint(settings: Settings) -> dict[str, Any] | None:
    """What there is to resume. A damaged one is refused later."""
    if (path := settings.checkpoint) is None:
        return None
    saved = Ranks(settings.distributed).decide(lambda: read_checkpoint(path))
    return saved[1] if saved and isinstance(saved[1], dict) else None


def _may_be_narrow(model: Model, likelihoods: Tensor, states: float) -> bool:
    """Whether its tables leave room in a contraction for a hidden variable of so many states."""
    network, scopes = model._structure.network, model._structure.scopes
    possible = (likelihoods.detach().reshape(-1, likelihoods.shape[-1]) > IMPOSSIBLE).cpu().numpy()
    is_open = np.add.reduceat(possible, network.state_starts[:-1], 1, np.int32).max(0) > 1

    def is_narrow() -> bool:
        graph = primal_graph(scopes.where(is_open[scopes.values]), len(is_open))
        remaining = Elimination(graph, network.cardinalities, np.arange(len(is_open)))
        order = remaining.min_fill(Limit(cells=_HOPELESS_STEP / states, any_size=1))
        return len(order) == len(is_open)

    return CACHE.get((model._structure, is_open.tobytes(), states), is_narrow)
