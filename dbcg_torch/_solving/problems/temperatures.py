"""The option `temperatures`, as one more batch axis.

Users see that axis first, in their own order. A problem has it last, from hot to cold, so that each
model's temperatures are consecutive rows, which one annealing run passes in turn.
"""

import numpy as np
import torch
from torch import Tensor

from ..._arrays import IMPOSSIBLE, Array, index_on
from ..._runtime.transforms import as_array
from ..._settings import Settings


def tempered(parts: list[Tensor], settings: Settings) -> list[Tensor]:
    """The tables divided by each temperature. The evidence, which is the first part, is not."""
    if (temperatures := settings.temperatures) is None:
        return parts
    divisors = temperatures[index_on(temperatures.device, _hot_first(temperatures)), None]

    def divided(part: Tensor) -> Tensor:
        zero = part < IMPOSSIBLE  # it would make a temperature's gradient NaN
        return (part.masked_fill(zero, 0) / divisors.to(part)).masked_fill(zero, -torch.inf)

    evidence, *tables = (part.unsqueeze(-2) for part in parts)
    return [evidence, *map(divided, tables)]


def temperature_first(values: Tensor, settings: Settings, trailing: int = 0) -> Tensor:
    """From a problem's batch axes to the user's. So many `trailing` axes follow the batch."""
    if (temperatures := settings.temperatures) is None:
        return values
    places = index_on(values.device, np.argsort(_hot_first(temperatures)))
    return values.movedim(-1 - trailing, 0).index_select(0, places)


def at_each_temperature(flags: Tensor | None, settings: Settings) -> Tensor | None:
    """Flags of the untempered batch, for the batch that the user sees."""
    if flags is None or settings.temperatures is None:
        return flags
    return flags.expand(len(settings.temperatures), *flags.shape)


def inverse_temperatures(settings: Settings) -> Array:
    """Of a model's rows, rising. The coldest has 1."""
    if settings.temperatures is None:
        return np.ones(1)
    falling = np.sort(as_array(settings.temperatures.detach().cpu().double()))[::-1]
    return falling[-1] / falling


def _hot_first(temperatures: Tensor) -> Array:
    return np.argsort(-as_array(temperatures.detach().cpu().double()), kind="stable")
