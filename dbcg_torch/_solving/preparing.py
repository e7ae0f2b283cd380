"""From the user's model and evidence to the tables that a problem is posed on."""

from collections.abc import Iterable, Mapping, Sequence

from torch import Tensor

from .._errors import InputError
from .._model.decomposition import (
    LARGEST_TABLE,
    SMALL_TABLE,
    Decomposition,
    Wishes,
)
from .._model.evidence import Evidence, log_likelihoods
from .._model.frames import row_labels
from .._model.model import Model
from .._model.names import Key
from .._model.tensors import broadcast, float64_device
from .._model.wide.noisy import NoisyMax
from .._runtime.devices import default_memory, usable_device
from .._runtime.transforms import refuse_tracing
from .._settings import Settings
from .methods.exact.counts import beats_chains, has_lone_counts
from .methods.leaves.leaving_out import decomposed
from .methods.sampling.counts import with_counts
from .methods.table import able
from .problems.conflicts import possible_parts
from .problems.prepared import Prepared
from .problems.questions import Beliefs, Question
from .problems.temperatures import tempered


def prepare(
    model: Model,
    evidence: Evidence,
    settings: Settings,
    kind: type[Question] = Question,
    asked: Sequence[int] = (),
    takes_totals: bool = True,
    shares_tables: bool = True,
) -> Prepared:
    """For that kind of question. No variable that is `asked` about is dropped."""
    factor_marginals = settings.factor_marginals and "factor_marginals" not in kind.ignores
    factor_marginals = factor_marginals or not shares_tables
    likelihoods = _likelihoods(model, evidence)
    decomposition = Decomposition(model, model)
    if model._wide:
        wishes = _wishes(model, settings, factor_marginals)._replace(asked=asked)
        if kind.prefers_tables and any(isinstance(each, NoisyMax) for each in model._wide.values()):
            wishes = wishes._replace(largest_table=LARGEST_TABLE)
        takes_totals = takes_totals and kind.takes_totals and not settings.partition
        is_exact = (
            issubclass(kind, Beliefs)
            and able(settings.method, "lone counts")
            and not settings.checkpoint
        )
        if (
            takes_totals
            and is_exact
            and has_lone_counts(model, wishes.memory)
            and beats_chains(model)
        ):
            wishes = wishes._replace(totals=[*model._wide])
        elif takes_totals and able(settings.method, "totals"):
            wishes = with_counts(model, likelihoods, settings, wishes)
        needs_tables = kind.leaves != "dropped" and able(settings.method, "only tables")
        leaves = "kept" if needs_tables else kind.leaves
        decomposition = decomposed(model, likelihoods, settings, wishes, leaves)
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


def _wishes(model: Model, settings: Settings, factor_marginals: bool) -> Wishes:
    moves_chains = settings.partition is None and able(settings.method, "hidden variables")
    return Wishes(
        largest_table=SMALL_TABLE if moves_chains else LARGEST_TABLE,
        long_parity_links=bool(able(settings.method, "parity")),
        memory=memory_for(model, settings),
        merges=not factor_marginals,
        shared_links=not factor_marginals and settings.checkpoint is None,
    )
