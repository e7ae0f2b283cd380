"""What the layer keeps between calls. It is stored as one tensor of bytes, because much code takes
every value of a `state_dict()` for a tensor.
"""

import io
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._errors import InputError

T = TypeVar("T")

_VERSION = 2
WITH_TOTALS = " with totals"  # ends the signature of such chains
_KEPT = 8  # plans, so that a short last batch or a validation set replans nothing


class SavedChains(NamedTuple):
    signature: str  # of the numbering of variables and states
    states: Tensor  # (variables, models × chains)
    unary: Tensor | None  # (models, states): the log values of the unary tables in that call
    shown: Tensor  # (the user's variables, models, chains)


class LayerState:
    """Chains, and plans that may be too large for the shared cache."""

    def __init__(self) -> None:
        self.calls = 0
        self.chains: dict[str, Any] = {}  # as they are stored
        self.trusted = True  # whether this process made the chains
        self.plans: dict[Hashable, Any] = {}

    @property
    def takes_totals(self) -> bool:
        """Chains that were made without them go on so."""
        return not self.chains or str(self.chains.get("signature")).endswith(WITH_TOTALS)

    def kept(self, key: Hashable, make: Callable[[], T]) -> T:
        plan = self.plans.pop(key) if key in self.plans else make()
        self.plans = dict([*self.plans.items(), (key, plan)][-_KEPT:])
        return plan

    @property
    def started_chains(self) -> int | None:
        """How many the user last started, if ever."""
        count, states = self.chains.get("started"), self.chains.get("shown")
        is_stored = (
            type(count) is int and isinstance(states, Tensor) and states.shape[-1:] == (count,)
        )
        return count if is_stored else None

    @property
    def shown(self) -> Tensor | None:
        """The chains as users see them, (chains, *batch, variables). Older states lack that."""
        states = self.chains.get("shown")
        is_stored = isinstance(states, Tensor) and states.dim() > 1
        return states.transpose(0, -1).long().contiguous() if is_stored else None  # type: ignore[union-attr]

    def keep_chains(
        self, pieces: Sequence[SavedChains], batch: Sequence[int], started: int | None
    ) -> None:
        signatures, states, unary, shown = zip(*pieces, strict=True)
        self.chains = {
            "signature": signatures[0],
            "states": _joined(states, 1),
            "own": _joined(unary, 0),
            "started": started,
            "shown": _joined(shown, 1).view(len(shown[0]), *batch, -1),  # mostly a view of "states"
        }
        self.calls, self.trusted = self.calls + 1, True

    def plain(self) -> dict[str, Any]:
        chains = {k: v.cpu() if isinstance(v, Tensor) else v for k, v in self.chains.items()}
        return {"version": _VERSION, "calls": self.calls, "chains": chains}

    def load(self, state: Any) -> None:
        version = state.get("version") if isinstance(state, dict) else None
        if type(version) is int and version > _VERSION:
            raise InputError(f"chains of format {version} need a later release")
        whole = type(version) is int and version > 0 and isinstance(state.get("chains"), dict)
        if not whole or type(state.get("calls")) is not int or not 0 <= state["calls"] < 2**62:
            raise InputError("the layer's saved state is damaged")
        # Version 1's signature cannot be computed again; its chains are known by their shape.
        chains = state["chains"] if version != 1 else {"states": state["chains"].get("states")}
        self.calls, self.chains, self.trusted = state["calls"], chains, False


def _joined(tensors: Sequence[Tensor], axis: int) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.cat(list(tensors), axis)


class _Bytes(Tensor):
    """`torch.distributed.checkpoint` loads tensors in place, and a fresh layer cannot know the size
    of its chains. So this one asks to be stored as an object, which is loaded whole.
    """

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __create_write_items__(self, name: str, _: Any) -> list[Any]:
        from torch.distributed.checkpoint.metadata import MetadataIndex
        from torch.distributed.checkpoint.planner import WriteItem, WriteItemType

        return [WriteItem(MetadataIndex(name), WriteItemType.BYTE_IO)]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)

    def __deepcopy__(self, _: Any) -> Tensor:
        return self.clone().as_subclass(_Bytes)


def as_bytes(state: dict[str, Any]) -> Tensor:
    buffer = io.BytesIO()
    torch.save(state, buffer)
    return torch.frombuffer(bytearray(buffer.getvalue()), dtype=torch.uint8).as_subclass(_Bytes)


def from_bytes(state: Tensor) -> Any:
    try:
        buffer = io.BytesIO(state.to("cpu", torch.uint8).numpy().tobytes())
        return torch.load(buffer, map_location="cpu", weights_only=True)
    except Exception:  # a damaged archive fails in many ways
        raise InputError("the layer's saved state is damaged") from None
