"""Independent variables with given marginals, drawn and scored on any engine."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._arrays import Ragged, index_on
from ..._contraction.cells import below_peaks, expand_runs, reduce_runs
from ..._contraction.engines.engine import Engine
from ..._contraction.engines.job import Job
from ..._model.network import Network
from ..._planning.stages.stage import compile_stage
from ..chains.fresh import with_totals
from ..chains.kernel import Kernel

_FLOOR = 1e-3  # of a state's probability under the reference
MASK = 30.0  # nats below its table's peak, from which an entry is taken for a constraint


class Independent:
    """The unary tables of a network's free variables. Log values are (models, states)."""

    def __init__(self, network: Network, engine: Engine) -> None:
        self._network, tables = network, np.searchsorted(network.variables, network.free)
        unary = Network(
            network.cardinalities,
            Ragged.singles(network.free),
            network.starts[tables],
            network.constant,
        )
        unwatched = np.zeros(len(tables), bool)
        stage = compile_stage(
            unary, unary.variables, conditioned=True, watched=unwatched, products=False
        )
        self._program, self.scores = engine.program([stage]), engine.scorer(unary, tables)

    def draw(self, values: Tensor, like: Tensor, generator: torch.Generator) -> Tensor:
        states = torch.zeros_like(like)
        self._program.run(Job(values, states, generator), [0])
        return with_totals(self._network, states)


def log_reference(kernel: Kernel, means: Tensor) -> Tensor:
    """log q, (models × parts, cells), from mean beliefs, (models, parts, cells)."""
    network = kernel.network
    sizes, values = network.cardinalities[network.variables], kernel.tables.values
    # A state that its unary table masks gets a floor as far down, or draws from q would be wasted.
    masks = (below_peaks(values[:, : network.constant], sizes) + MASK).clamp(max=0)
    shown = means[..., : network.constant].to(values.dtype).log()
    log_q = shown.logaddexp(masks[:, None] + math.log(_FLOOR)).flatten(0, 1)
    log_q = log_q - expand_runs(reduce_runs(log_q.exp(), sizes, "sum").log(), sizes)
    return log_q * index_on(log_q.device, network.free_cells[: network.constant])
