"""The states that come closest to a good one mostly differ from it in a few places."""

import numpy as np
import torch
from torch import Tensor

from ..._arrays import flags, owners, positions
from ..._contraction.beam import Beam
from ..._contraction.cells import Mapper
from ..._contraction.collapsed import Collapsed, Collapser
from ..._planning.elimination import NO_BOUND, Elimination, Limit
from ..._planning.simplification.simplify import live_axes, simplify
from ..._planning.stages.stage import plan_collapse
from ..plan import LAST_CALL, SamplingPlan
from .pool import Pool

_STEP_CELLS, _LEAST_TURNS, _MOST_TURNS = 2**7, 4, 32


def add_runners_up(plan: SamplingPlan, pool: Pool) -> None:
    """Finds the exact best states of wide blocks in turn, with the rest held at the best state."""
    network, rng = plan.network, np.random.default_rng(plan.seed)
    count, sizes = len(network.cardinalities), network.cardinalities
    freed = np.zeros(count)
    for turn in range(_MOST_TURNS):
        if turn and (plan.clock.past(LAST_CALL) or freed.min() >= _LEAST_TURNS):
            return
        remaining = Elimination(network.neighbours, sizes, np.arange(count))
        remaining.cut_by((1 + rng.random(count)) / (1 + freed - freed.min()) ** 4, NO_BOUND)
        order = remaining.min_fill(Limit(cells=_STEP_CELLS))
        freed[order] += 1
        states = torch.cat([_best_of(plan, order, pool, model) for model in range(plan.models)], 1)
        pool.add(states, plan.scores(states))


def _best_of(plan: SamplingPlan, order: np.ndarray, pool: Pool, model: int) -> Tensor:
    network, device, width = plan.network, plan.engine.device, pool.scores.shape[1]
    best, sizes = pool.states[:, model, :1], network.cardinalities
    is_held = positions(sizes) == best[:, 0].cpu().numpy()[owners(sizes)]
    alive = flags(len(sizes), order)[owners(sizes)] | is_held
    block = simplify(network, alive, live_axes(network, alive, None))
    values = Mapper(block.cell_map, device).push(plan.values[model : model + 1])
    collapse = plan_collapse(block.network, np.searchsorted(block.variables, order))
    inner = best.new_zeros(len(block.variables), width)
    found = Collapsed(Collapser(collapse, device), values, maximise=True)
    inner = found.draw(inner, Beam.of_one(values, width))
    return best.repeat(1, width).index_copy_(0, torch.from_numpy(block.variables).to(device), inner)
