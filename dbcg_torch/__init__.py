"""Marginals of Markov and Bayesian networks by dynamic blocked-collapsed Gibbs sampling.

The examples in this package's help assume:

    import torch
    from pathlib import Path

    import dbcg_torch as dbcg
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._errors import BudgetError, ConvergenceWarning, Error, ImpossibleEvidenceError, InputError
from ._pickling.moved_modules import stand_in as _stand_in
from ._runtime.forks import survive_forks as _survive_forks
from ._settings import Partition

if TYPE_CHECKING:
    from . import nn, plot
    from ._formats.files import load, load_evidence, save
    from ._formats.models.adapters import from_dimod, from_pgmpy, from_pyagrum
    from ._learning.filtered import filtered
    from ._learning.fit import fit
    from ._model.factors import Factor, FactorStack
    from ._model.log_likelihood import LogLikelihood
    from ._model.model import Model
    from ._model.nodes import Node, NoisyOr, bayesian_network
    from ._model.over_time import evidence_over_time
    from ._model.spins.ising import ising
    from ._model.spins.qubo import qubo
    from ._model.unrolling import unroll
    from ._model.wide.counts import CountFactor
    from ._queries.expectation import expectation
    from ._queries.inspect import inspect
    from ._queries.joint import joint
    from ._queries.log_partition import log_partition
    from ._queries.marginals import marginals
    from ._queries.most_probable import most_probable
    from ._queries.sample import sample
    from ._queries.sampler import Sampler
    from ._queries.top_states import top_states
    from ._results.best import BestState
    from ._results.expectation import Expectation
    from ._results.fit import Fit
    from ._results.plan import Plan
    from ._results.result import Result
    from ._results.round import Round

__version__ = "0.1.0"
__all__ = [
    "BestState",
    "BudgetError",
    "ConvergenceWarning",
    "CountFactor",
    "Error",
    "Expectation",
    "Factor",
    "FactorStack",
    "Fit",
    "ImpossibleEvidenceError",
    "InputError",
    "LogLikelihood",
    "Model",
    "Node",
    "NoisyOr",
    "Partition",
    "Plan",
    "Result",
    "Round",
    "Sampler",
    "bayesian_network",
    "evidence_over_time",
    "expectation",
    "filtered",
    "fit",
    "from_dimod",
    "from_pgmpy",
    "from_pyagrum",
    "inspect",
    "ising",
    "joint",
    "load",
    "load_evidence",
    "log_partition",
    "marginals",
    "most_probable",
    "nn",
    "plot",
    "qubo",
    "sample",
    "save",
    "top_states",
    "unroll",
]

# Imported on first use, so that `dbcg --help` does not wait for torch.
_HOMES = {
    "._formats.models.adapters": ("from_dimod", "from_pgmpy", "from_pyagrum"),
    "._formats.files": ("load", "load_evidence", "save"),
    "._queries.inspect": ("inspect",),
    "._results.plan": ("Plan",),
    "._queries.log_partition": ("log_partition",),
    "._queries.marginals": ("marginals",),
    "._queries.sample": ("sample",),
    "._results.result": ("Result",),
    "._results.round": ("Round",),
    "._queries.sampler": ("Sampler",),
    "._model.factors": ("Factor", "FactorStack"),
    "._model.spins.ising": ("ising",),
    "._model.spins.qubo": ("qubo",),
    "._model.log_likelihood": ("LogLikelihood",),
    "._model.model": ("Model",),
    "._model.nodes": ("Node", "NoisyOr", "bayesian_network"),
    "._model.wide.counts": ("CountFactor",),
    "._queries.joint": ("joint",),
    "._queries.most_probable": ("most_probable",),
    "._queries.expectation": ("expectation",),
    "._results.expectation": ("Expectation",),
    "._model.unrolling": ("unroll",),
    "._model.over_time": ("evidence_over_time",),
    "._queries.top_states": ("top_states",),
    "._learning.fit": ("fit",),
    "._learning.filtered": ("filtered",),
    "._results.fit": ("Fit",),
    "._results.best": ("BestState",),
}


def __getattr__(name: str) -> Any:
    if name in ("nn", "plot"):
        return importlib.import_module(f".{name}", __name__)
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    for home, names in _HOMES.items():
        module = importlib.import_module(home, __name__)
        globals().update({export: getattr(module, export) for export in names})
    return globals()[name]


def __dir__() -> list[str]:
    return __all__


_survive_forks()
_stand_in()
