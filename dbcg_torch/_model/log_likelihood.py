"""Soft evidence given as logs."""

from typing import Any

import torch
from torch import Tensor

from .._errors import InputError
from .._pickling.stored import Stored
from .._runtime.transforms import eager, first_flagged
from .tensors import as_floats, float64_device


class LogLikelihood(Stored):
    """Soft evidence given as logs, so that it cannot underflow. It goes wherever likelihoods do.

    The tensor is kept, not copied, so gradients reach it.

    Args:
        log_values: Of shape (*batch, states). -inf rules a state out. As the whole evidence of a
            query, it has the states of all the variables, end to end.

    Example:
        >>> coin = dbcg.bayesian_network([dbcg.Node("Coin", ["heads", "tails"], [0.5, 0.5])])
        >>> dbcg.marginals(coin, {"Coin": dbcg.LogLikelihood([-5000.0, -5001.0])})["Coin"]
        tensor([0.7311, 0.2689], dtype=torch.float64)
    """

    _lengths: Tensor | None = None  # (*batch), of the sequences that it is about

    @eager
    def __init__(self, log_values: Any) -> None:
        self.log_values = as_floats(log_values, "a log likelihood")

    def __repr__(self) -> str:
        return f"LogLikelihood(shape={tuple(self.log_values.shape)})"

    def _checked(self, states: int, what: str) -> Tensor:
        """In float64."""
        values = self.log_values.to(float64_device(self.log_values.device)).double()
        if values.shape[-1:] != (states,):
            raise InputError(f"{what} needs a log likelihood for each of its {states} states")
        if first_flagged(~(values < torch.inf)) is not None:
            raise InputError(f"{what} has a log likelihood that is NaN or +inf")
        return values

    def _plain(self) -> dict[str, Any]:
        return {"log_values": self.log_values, "lengths": self._lengths}

    def _restore(self, plain: dict[str, Any]) -> None:
        self.log_values, self._lengths = plain["log_values"], plain["lengths"]
