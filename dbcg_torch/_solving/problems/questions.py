"""What can be asked of a model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ..._model.model import Model
from ..._runtime.transforms import is_tracked, is_transformed
from ..._sampling.estimates.observer import Extremes
from ..._settings import DEFAULT_SECONDS
from ..._storage.layer_state import LayerState
from .prepared import Prepared
from .witnesses import Witnesses


@dataclass(frozen=True, kw_only=True)
class Question:
    # Whether Ctrl-C gives the answer so far. A bare tensor could not say that it was cut short.
    interruptible: ClassVar[bool] = False
    # Whether equal rows of a batch may share one answer. Draws and chains must be each row's own.
    shares_rows: ClassVar[bool] = True
    # What an exact answer may take if no time is given.
    usual_seconds: ClassVar[float] = DEFAULT_SECONDS

    all_tables: bool = False  # whether beliefs are needed beyond those of the unary tables
    whole_scopes: bool = False  # whether a table must keep axes that its values ignore


@dataclass(frozen=True, kw_only=True)
class Beliefs(Question):
    """log Z, and the marginals of some tables."""

    wanted: tuple[bool, ...]  # for each part; the first has the variables' marginals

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
class Marginals(Beliefs):
    """The beliefs, with their error bars."""

    interruptible = True


@dataclass(frozen=True, kw_only=True)
class LogZ(Beliefs):
    """log Z, with the beliefs as its gradient."""


@dataclass(frozen=True, kw_only=True)
class LayerCall(LogZ):
    """The same, from plans and chains that earlier calls have left."""

    shares_rows = False
    usual_seconds = 1.0

    state: LayerState


@dataclass(frozen=True, kw_only=True)
class Samples(Question):
    shares_rows = False

    count: int


@dataclass(frozen=True, kw_only=True)
class Mean(Question):
    """Of a function of the states. It takes the whole batch at once, so there are no pieces."""

    interruptible = True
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
    interruptible = True
    margin: float | None = 0.0  # below the best score, from which no state is wanted; if known


@dataclass(frozen=True, kw_only=True)
class TopStates(MostProbable):
    """The answer's states are (models, count, variables), with -1 where there are no more."""

    count: int
    margin: float | None = None


def _learns_joint_tables(model: Model) -> bool:
    return any(
        len(entry.shape) != 1
        and (factor.log_values.requires_grad or is_transformed(factor.log_values))
        for factor, entry in zip(model.factors, model._structure.entries, strict=True)
    )
