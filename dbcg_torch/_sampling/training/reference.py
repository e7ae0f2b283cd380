"""Independent variables with given marginals, drawn and scored on any engine."""

import numpy as np
import torch
from torch import Tensor

from ..._arrays import Ragged
from ..._contraction.engines.engine import Engine
from ..._contraction.engines.job import Job
from ..._model.network import Network
from ..._planning.stages.stage import compile_stage


class Independent:
    """The unary tables of a network. Log values are (models, their cells)."""

    def __init__(self, network: Network, engine: Engine) -> None:
        tables = np.arange(len(network.variables))
        unary = Network(
            network.cardinalities,
            Ragged.singles(network.variables),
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
        return states
