"""What can be asked of a model."""

import functools
from collections.abc import Callable, Hashable, Sequence, Set
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Self, TypeVar

import torch
from torch import Tensor

from ..._arrays import Array
from ..._model.model import Model
from ..._runtime.cache import CACHE
from ..._runtime.transforms import is_tracked, is_transformed
from ..._sampling.estimates.observer import Extremes
from ..._settings import DEFAULT_SECONDS
from ..._storage.layer_state import LayerState
from .prepared import Prepared
from .witnesses import Witnesses

T = TypeVar("T")

# What a method can answer.
Need = Literal["marginals", "gradient steps", "draws", "best state", "top states", "best of some"]
LeafRule = Literal["dropped", "kept", "kept if narrow"]  # for noisy leaves without evidence


@dataclass(frozen=True, kw_only=True)
class Question:
    """It says what it needs, so that a method seldom has to ask which question it is."""

    need: ClassVar[Need] = "marginals"
    # Whether Ctrl-C gives the answer so far. A bare tensor could not say that it was cut short.
    interruptible: ClassVar[bool] = False
    # Whether equal rows of a batch may share one answer. Draws and chains must be each row's own.
    shares_rows: ClassVar[bool] = True
    is_endless: ClassVar[bool] = False  # whether it draws on the whole batch until the budget ends
    is_gradient: ClassVar[bool] = False  # whether its beliefs serve only as that of log Z
    maximises: ClassVar[bool] = False
    leaves: ClassVar[LeafRule] = "dropped"
    prefers_tables: ClassVar[bool] = False  # if it cannot sum out hidden variables
    takes_totals: ClassVar[bool] = True  # in place of the chains of counts
    usual_seconds: ClassVar[float] = DEFAULT_SECONDS  # that an exact answer may take by default
    ignores: ClassVar[Set[str]] = {"factor_marginals"}  # options

    wanted: tuple[bool, ...] = ()  # beliefs, for each part; the first has the variables' marginals
    all_tables: bool = False  # whether beliefs are needed beyond those of the unary tables
    whole_scopes: bool = False  # whether a table must keep axes that its values ignore
    margin: float | None = 0.0  # below the best score, from which no state is wanted; if known
    graphs: Array | None = field(
        default=None, compare=False
    )  # of each variable, if log Z is by graph
    state: LayerState | None = None  # plans and chains that earlier calls have left

    @property
    def shows_beliefs(self) -> bool:
        return bool(self.wanted) and not self.is_gradient

    def kept(self, key: Hashable, make: Callable[[], T]) -> T:
        """A plan, from the shared cache or from the caller's own."""
        shared = functools.partial(CACHE.get, key, make)
        return self.state.kept(key, shared) if self.state else shared()


@dataclass(frozen=True, kw_only=True)
class Beliefs(Question):
    """log Z, and the marginals of some tables."""

    @classmethod
    def about(cls, prepared: Prepared, marginals: bool = False, tables: bool = False) -> Self:
        """The beliefs asked for, and those that autograd needs as the gradient of the parts."""
        model, parts = prepared.decomposition.tables, prepared.parts
        tracked = [is_tracked(part) for part in parts]
        all_tables = tables or (any(tracked[1:]) and _learns_joint_tables(model))
        return cls(
            wanted=(marginals or tracked[0], *(tables or flag for flag in tracked[1:])),
            all_tables=all_tables,
            whole_scopes=all_tables or any(tracked),
        )


@dataclass(frozen=True, kw_only=True)
class Joint(Beliefs):
    """The beliefs of some tables."""

    interruptible = True


@dataclass(frozen=True, kw_only=True)
class Marginals(Beliefs):
    """Those of every variable, with their error bars."""

    interruptible = True
    leaves = "kept if narrow"
    ignores = frozenset[str]()


@dataclass(frozen=True, kw_only=True)
class LogZ(Beliefs):
    """log Z, with the beliefs as its gradient."""

    is_gradient = True


@dataclass(frozen=True, kw_only=True)
class LayerCall(LogZ):
    """The same, from a `state`."""

    need = "gradient steps"
    shares_rows = False
    usual_seconds = 1.0
    ignores = frozenset({"factor_marginals", "progress", "round_sweeps", "round_growth"})

    estimates: bool = True  # whether chains also give log Z, or just their mean score


@dataclass(frozen=True, kw_only=True)
class Samples(Question):
    need = "draws"
    shares_rows = False

    count: int


@dataclass(frozen=True, kw_only=True)
class Mean(Question):
    """Of a function of the states."""

    need = "draws"
    interruptible = is_endless = True
    shares_rows = False

    function: Callable[[Tensor], Any]
    impossible: Tensor | None  # the rows of the user's batch whose values do not count
    shape: torch.Size  # of its value for one draw of one model
    dtype: torch.dtype  # of the answer
    rounding: float  # of its values, as a share of them
    tried: Extremes
    trial_values: Tensor  # on some fixed states, by which checkpoints of format 3 know it
    witnesses: Witnesses | None  # if there is a checkpoint


@dataclass(frozen=True, kw_only=True)
class MostProbable(Question):
    need: ClassVar[Need] = "best state"
    interruptible = maximises = True
    leaves = "kept"


@dataclass(frozen=True, kw_only=True)
class TopStates(MostProbable):
    """The answer's states are (models, count, variables), with -1 where there are no more."""

    need = "top states"
    prefers_tables = True
    takes_totals = False

    count: int
    margin: float | None = None


@dataclass(frozen=True, kw_only=True)
class BestOfSome(Question):
    """The best state of these variables, with the others summed out: marginal MAP."""

    need = "best of some"
    interruptible = True
    takes_totals = False

    variables: Sequence[int]


def _learns_joint_tables(model: Model) -> bool:
    return any(
        len(entry.shape) != 1
        and (factor.log_values.requires_grad or is_transformed(factor.log_values))
        for factor, entry in zip(model.factors, model._structure.entries, strict=True)
    )
