"""What a table may hold."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._arrays import IMPOSSIBLE
from .._errors import InputError
from .structure import Structure


def extremes_of(parts: Sequence[Tensor]) -> list[list[float]]:
    """The least and the largest value of each, with one wait for a GPU."""
    pairs = [torch.stack(part.detach().aminmax()) for part in parts]
    if len({pair.device for pair in pairs}) > 1:  # the evidence of a device without float64
        pairs = [pair.cpu() for pair in pairs]
    return torch.stack(pairs).tolist() if pairs else []


def check_values(
    structure: Structure,
    parts: Sequence[Tensor],
    name: Callable[[int], str],
    extremes: Sequence[Sequence[float]],
) -> None:
    """Runs before each inference too, since an optimiser may have changed the tensors."""
    for part, (low, high), first, starts in zip(
        parts, extremes, structure.part_starts[1:], structure.stored, strict=False
    ):
        if low > IMPOSSIBLE and high <= 1e20:
            continue
        cells = part.detach().reshape(-1, part.shape[-1])
        if np.ptp(np.diff(starts, append=cells.shape[1])):
            peaks = np.maximum.reduceat(cells.cpu().numpy(), starts, axis=1)
        else:  # several times quicker on a batch
            peaks = cells.unflatten(1, (len(starts), -1)).amax(2).cpu().numpy()
        for wrong, cause in (
            (np.isnan(peaks), "holds NaN (the log of a negative entry?)"),
            (peaks > 1e20, "holds an infinite entry, or a log value above 1e20"),
            (peaks < IMPOSSIBLE, "is all zeros"),
        ):
            if wrong.any():
                table = (structure.network.starts == first + starts[wrong.any(0)][0]).argmax()
                raise InputError(f"{structure.describe(int(table), name)} {cause}")
