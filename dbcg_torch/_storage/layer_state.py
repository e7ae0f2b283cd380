"""The layer's state as one tensor of bytes, because much code takes every value of a
`state_dict()` for a tensor.
"""

import io
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError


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
