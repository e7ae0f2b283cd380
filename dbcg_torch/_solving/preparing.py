"""From the user's model and evidence to the tables that a problem is posed on."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from torch import Tensor

from .._arrays import Ragged
from .._errors import InputError
from .._model.decomposition import (
    LARGEST_TABLE,
    SMALL_TABLE,
    Decomposition,
    Wishes,
    decompose,
    possible_states,
    written_out,
)
from .._model.evidence import Evidence, log_likelihoods
from .._model.frames import row_labels
from .._model.model import Model
from .._model.names import Key
from .._model.network import primal_graph
from .._model.tensors import broadcast, float64_device
from .._model.wide.noisy import NoisyMax
from .._planning.elimination import Elimination, Limit, never
from .._planning.exact.reuse import outline
from .._runtime.cache import CACHE
from .._runtime.devices import default_memory, usable_device
from .._runtime.transforms import is_tracked, refuse_tracing
from .._settings import Settings
from .methods.table import able
from .problems.conflicts import possible_parts
from .problems.prepared import Prepared
from .problems.questions import LeafRule, Question
from .problems.temperatures import tempered

_MOST_TRIED_INPUTS = 20_000  # of wide factors, for which a plan with all their leaves is tried
_HOPELESS_STEP = 2**30  # cells


def prepare(
    model: Model,
    evidence: Evidence,
    settings: Settings,
    kind: type[Question] = Question,
    asked: Sequence[int] = (),
) -> Prepared:
    """For that kind of question. No variable that is `asked` about is dropped."""
    factor_marginals = settings.factor_marginals and "factor_marginals" not in kind.ignores
    likelihoods = _likelihoods(model, evidence)
    decomposition = Decomposition(model, model)
    if model._wide:
        wishes = _wishes(model, settings)._replace(merges=not factor_marginals, asked=asked)
        if kind.prefers_tables and any(isinstance(each, NoisyMax) for each in model._wide.values()):
            wishes = wishes._replace(largest_table=LARGEST_TABLE)
        decomposition = _decomposed(model, likelihoods, settings, wishes, kind.leaves)
    decomposition = decomposition.unshared() if factor_marginals else decomposition
    parts, impossible = possible_parts(
        decomposition.tables, decomposition.with_evidence(likelihoods), settings
    )
    prepared = Prepared(decomposition, parts, impossible, row_labels(model, evidence))
    return tempered(prepared, settings.temperatures)


def row_count(model: Model, evidence: Evidence, settings: Settings) -> int:
    """Of the problem that will be posed."""
    batch = broadcast(_likelihoods(model, evidence).shape[:-1], model.batch_shape, "the evidence")
    return batch.numel() * (1 if settings.temperatures is None else len(settings.temperatures))


def distinct_variables(model: Model, keys: Iterable[Key], caller: str) -> tuple[int, ...]:
    if isinstance(keys, Mapping) or getattr(keys, "ndim", 1) > 1:
        raise InputError(
            f"{caller} needs a list of variables, not a {type(keys).__name__}; "
            "pass what was observed as evidence="
        )
    variables = tuple(_checked(model)._names.indices(keys))
    if not variables or len(set(variables)) < len(variables):
        raise InputError(f"{caller} needs one variable or more, and each only once")
    return variables


def memory_for(model: Model, settings: Settings) -> float:
    device = settings.device or float64_device(model.device)
    return settings.memory or default_memory(usable_device(device))


def _checked(model: Model) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, not a {type(model).__name__}; dbcg.load reads a file")
    refuse_tracing()
    model._check_unchanged()
    return model


def _likelihoods(model: Model, evidence: Evidence) -> Tensor:
    likelihoods = log_likelihoods(_checked(model), evidence)
    broadcast(likelihoods.shape[:-1], model.batch_shape, "the evidence")
    return likelihoods


def _wishes(model: Model, settings: Settings) -> Wishes:
    moves_chains = settings.partition is None and able(settings.method, "hidden variables")
    return Wishes(
        largest_table=SMALL_TABLE if moves_chains else LARGEST_TABLE,
        long_parity_links=bool(able(settings.method, "parity")),
        memory=memory_for(model, settings),
    )


def _decomposed(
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
