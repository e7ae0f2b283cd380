"""A model with wide factors, as one of small tables over more variables."""

import copy
import functools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import IMPOSSIBLE, Array, Ragged, flags, index_on, integers, owners
from .._display import byte_size
from .._errors import BudgetError, InputError
from .._runtime.transforms import is_tracked
from .factors import Factor, FactorStack
from .model import Model
from .names import Names
from .network import Totals
from .tensors import float64_device
from .wide.chains import Chain
from .wide.counts import CountFactor, is_count
from .wide.factor import WideFactor
from .wide.leaves import Leaves
from .wide.noisy import NoisyMax
from .wide.shared_chain import SharedChain

SMALL_TABLE, LARGEST_TABLE = 2**8, 2**20  # cells
_ALL_TABLES = 2**24  # cells, for the wide factors of a model together
BYTES_PER_CELL = 200  # to plan and run a contraction


class Wishes(NamedTuple):
    """How a query or a method wants wide factors."""

    largest_table: int = SMALL_TABLE  # that is written out whole
    drops_leaves: bool = True
    reads_leaves: bool = False  # whose exact marginals need every other wide factor as a chain
    asked: Sequence[int] = ()  # variables that stay even so
    merges: bool = True  # sums that behave alike, whose marginals are then lost
    long_parity_links: bool = False
    memory: float = math.inf
    totals: Collection[int] = ()  # the counts that get a running total in place of a chain
    shared_links: bool = True  # in a long count; factor marginals and checkpoints rule them out


def _none() -> Array:
    return integers([])


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The variables of `tables` are the model's and then the hidden ones. Its first factors stand
    for the model's, one for one. A leaf that was left out is fixed to its first state.
    """

    model: Model
    tables: Model
    leaves: Leaves | None = None
    ranks: Array = field(default_factory=_none)  # of the model's variables, in the order of reading
    places: Array = field(default_factory=_none)  # of each hidden variable along its path
    stand_ins: Array = field(default_factory=_none)  # for each, the variable that a message names
    chains: dict[int, Chain | SharedChain] = field(default_factory=dict)  # by the factor's number

    @property
    def totals(self) -> Totals | None:
        return self.tables._structure.network.totals

    @property
    def shares_links(self) -> bool:
        return any(isinstance(chain, SharedChain) for chain in self.chains.values())

    @property
    def is_determined(self) -> bool:
        """Whether the model's variables determine the hidden ones, so that a maximum is a sum."""
        return not any(
            isinstance(self.model.factors[number], NoisyMax) and len(chain.hidden_sizes)
            for number, chain in self.chains.items()
        )

    @property
    def left_out(self) -> Array:
        """The model's variables that inference does without."""
        return self.leaves.children if self.leaves else _none()

    def unshared(self) -> "Decomposition":
        return replace(self, tables=_tied(self.tables._unshared(), self.totals))

    def with_evidence(self, likelihoods: Tensor) -> list[Tensor]:
        """The log values of each part of `tables`, (*batch, cells), the evidence first."""
        hidden = self.tables._structure.part_starts[1] - likelihoods.shape[-1]
        parts = [torch.nn.functional.pad(likelihoods, (0, hidden)) if hidden else likelihoods]
        axes = max(likelihoods.dim() - 1, len(self.model.batch_shape)) + 1
        return [part[(None,) * (axes - part.dim())] for part in (*parts, *self.tables._parts())]

    def by_factor(self, parts: Sequence[Tensor], marginals: Tensor) -> tuple[Tensor, ...]:
        """The marginal of each of the model's factors: a count's sum, or a node's own variable."""
        found = list(self.tables._by_factor(parts)[: len(self.model.factors)])
        starts = self.model._structure.network.state_starts
        for number, factor in self.model._wide.items():
            if factor._child is not None:
                found[number] = marginals[..., starts[factor._child] : starts[factor._child + 1]]
            elif number in self.chains:
                assert isinstance(factor, CountFactor)
                totals, shape = self.chains[number].middle_totals(), marginals.shape[:-1]
                cells = found[number].reshape(*shape, *factor.scopes.shape[:-1], -1)
                sums = cells.new_zeros(*cells.shape[:-1], factor.log_values.shape[-1])
                found[number] = sums.index_add(-1, totals.flatten(), cells)
            elif isinstance(factor, CountFactor) and len(factor._inputs):
                found[number] = found[number].reshape(
                    *marginals.shape[:-1], *factor.scopes.shape[:-1], -1
                )
        return tuple(found)


def possible_states(likelihoods: Tensor) -> Array | None:
    """Two rows of flags: the states that some row of the evidence allows, and those that some row
    bears on. None if it has a gradient, and so bears on all.
    """
    if is_tracked(likelihoods):
        return None
    rows = likelihoods.detach().reshape(-1, likelihoods.shape[-1])
    return torch.stack([(rows > IMPOSSIBLE).any(0), (rows != 0).any(0)]).cpu().numpy()


def decompose(model: Model, possible: Array | None, wishes: Wishes) -> Decomposition:
    if not model._wide:
        return Decomposition(model, model)
    model._check_wide()
    network, sizes = model._structure.network, model._structure.network.cardinalities
    leaves = {}
    if wishes.drops_leaves and possible is not None:
        leaves = _leaves(model, np.append(owners(sizes)[possible[1]], integers(wishes.asked)))
    kept = {n: each for n, each in model._wide.items() if n not in leaves and len(each._inputs)}
    tied = {number: kept.pop(number) for number in wishes.totals}
    ranks = _ranks(model, [*kept.values()], possible)
    largest = 0 if leaves and wishes.reads_leaves else _largest(model, kept, wishes)
    factors = [
        _fixed(model, factor) if isinstance(factor, WideFactor) else factor
        for factor in model.factors
    ]
    hidden_sizes: list[int] = []
    chains, places, stand_ins = {}, [_none()], [_none()]
    for number, factor in kept.items():
        chain = chains[number] = chain_of(model, factor, ranks, largest, wishes)
        if (needed := BYTES_PER_CELL * chain.cells) > wishes.memory:
            raise BudgetError(
                f"{model._describe_wide(number)} needs {byte_size(needed)}, more than the memory "
                f"budget of {byte_size(wishes.memory)}"
            )
        factors[number], *links = chain.tables(len(sizes) + len(hidden_sizes))
        factors += links
        count, length = len(factor._inputs), len(chain.hidden_sizes)
        hidden_sizes += chain.hidden_sizes.tolist() * count
        places.append(np.tile(np.arange(length), count))
        stand_ins.append(factor._scopes[:, -1:].repeat(length))
    first_total = len(sizes) + len(hidden_sizes)
    for number, factor in tied.items():
        assert isinstance(factor, CountFactor)
        factors[number] = factor._on_totals(len(sizes) + len(hidden_sizes))
        hidden_sizes += [factor.log_values.shape[-1]] * len(factor._inputs)
        places.append(np.zeros(len(factor._inputs), np.int64))
        stand_ins.append(factor._inputs[:, -1])
    members = Ragged.of([row for factor in tied.values() for row in factor._inputs])
    totals = Totals(first_total + np.arange(len(members)), members) if tied else None
    device = float64_device(model.device)
    return Decomposition(
        model,
        _tied(_with_hidden(model, hidden_sizes, factors), totals),
        Leaves.of([*leaves.values()], network, device) if leaves else None,
        ranks,
        np.concatenate(places),
        np.concatenate(stand_ins),
        chains,
    )


def written_out(model: Model, purpose: str) -> Decomposition:
    """With a table for each wide factor, which is refused by name if it is too large."""
    for number, factor in model._wide.items():
        if cells_of(model, factor) > _largest(model, model._wide, Wishes(LARGEST_TABLE)):
            raise InputError(
                f"{model._describe_wide(number)} is too wide to be written as a table, "
                f"which {purpose} needs"
            )
    return decompose(model, None, Wishes(LARGEST_TABLE))


def as_tables(model: Model, purpose: str) -> Model:
    """The same model, and if that is a Bayesian network, each table with its parents in order."""
    factors = list(written_out(model, purpose).tables.factors)
    for number, factor in model._wide.items():
        if factor._child is not None:
            stack, family = factors[number], factor._scopes[0].tolist()
            assert isinstance(stack, FactorStack)
            axes = [stack.scopes[0].tolist().index(v) - len(family) for v in family]
            table = stack.log_values.squeeze(-1 - len(family))
            factors[number] = Factor(family, table.movedim(axes, [*range(-len(family), 0)]))
    return model._with_factors(factors)


def _leaves(model: Model, needed: Array) -> dict[int, NoisyMax]:
    sizes = model._structure.network.cardinalities
    holders = np.bincount(model._scopes.values, minlength=len(sizes))
    free = (holders == 1) & ~flags(len(sizes), needed)
    return {n: f for n, f in model._wide.items() if isinstance(f, NoisyMax) and free[f._child]}


def _ranks(model: Model, factors: Sequence[WideFactor], possible: Array | None) -> Array:
    """One order of reading for all, so that the width stays near the number of factors.

    The factors open one by one and then close one by one. A variable is read while its own are all
    open, on the way up or down, whichever has fewer others open.
    """
    starts, count = model._structure.network.state_starts, len(model.cardinalities)

    def is_coupling(factor: WideFactor) -> bool:
        if possible is None or factor._child is None:
            return True
        return not factor._is_factorised(possible[0, starts[factor._child] :])

    rows = [row for factor in factors if is_coupling(factor) for row in factor._inputs]
    members, numbers = np.concatenate([_none(), *rows]), owners([*map(len, rows)])
    first, last = np.full(count, len(rows)), np.full(count, -1)
    np.minimum.at(first, members, numbers)
    np.maximum.at(last, members, numbers)
    turns = np.where(last < len(rows) - first, last, len(rows) + first)
    return np.argsort(np.argsort(turns, kind="stable"))


def cells_of(model: Model, factor: WideFactor) -> float:
    sizes = model._structure.network.cardinalities[factor._scopes[:1]]
    return float(round(2 ** min(np.log2(sizes).sum(), 64)))


def _largest(model: Model, factors: dict[int, WideFactor], wishes: Wishes) -> float:
    """The wish, lowered until all the tables within it fit together."""
    largest = wishes.largest_table
    if largest > SMALL_TABLE:
        cells = np.array([cells_of(model, factor) for factor in factors.values()])
        while largest > SMALL_TABLE and cells[cells <= largest].sum() > _ALL_TABLES:
            largest //= 2
    return largest


def chain_of(
    model: Model, factor: WideFactor, ranks: Array, largest: float, wishes: Wishes
) -> Chain | SharedChain:
    sizes, width = model._structure.network.cardinalities, 1
    is_small = cells_of(model, factor) <= largest
    automaton = factor._automaton(wishes.merges and not is_small)
    if is_small:
        width = factor._inputs.shape[1]
    elif wishes.long_parity_links and automaton.is_parity and (sizes[factor._inputs] == 2).all():
        width = int(math.log2(SMALL_TABLE)) - 2
    chain = Chain(factor, automaton, ranks, sizes, width)
    if width == 1 and wishes.shared_links and is_count(factor) and chain.cells > LARGEST_TABLE:
        shared = SharedChain(factor, automaton, ranks, sizes)
        return shared if shared.cells < chain.cells else chain
    return chain


def _fixed(model: Model, factor: WideFactor) -> Factor | FactorStack:
    """What stands for a factor that is left out. It keeps its batch, and a gradient of 0."""
    values, batch = factor.log_values, factor._batch_shape
    if factor._child is None:
        return FactorStack(factor._inputs[:0], values.new_empty(0))
    table = _first_state(model.cardinalities[factor._child], values.dtype, values.device)
    if batch or is_tracked(values):
        table = table + 0 * values[..., -1, :].clamp(min=-1).sum(-1, keepdim=True)
    return Factor([factor._child], table)


@functools.lru_cache(maxsize=16)
def _first_state(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return (index_on(device, np.arange(size)) == 0).to(dtype).log()


def _with_hidden(model: Model, sizes: list[int], factors: list[Factor | FactorStack]) -> Model:
    tables = object.__new__(Model)
    vars(tables).update(vars(model), _tables_of=None, _state_names=copy.copy(model._state_names))
    tables.cardinalities = (*model.cardinalities, *sizes)
    names = [*model.variables, *(f"\0{number}" for number in range(len(sizes)))]
    tables._names = Names("variable", len(names), names, "the model")
    tables._set_factors(factors)
    return tables


def _tied(tables: Model, totals: Totals | None) -> Model:
    if totals and not tables._structure.network.totals:
        tables._structure = tables._structure.with_totals(totals)
    return tables
