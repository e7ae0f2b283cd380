"""Pickles of version 1, which held objects' private attributes, as the plain data of today."""

from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import positions
from .._runtime.randomness import resample
from .._settings import Settings


def upgraded(target: object, old: Any) -> dict[str, Any]:
    kinds = [kind.__name__ for kind in type(target).__mro__]
    if "Factor" in kinds or "FactorStack" in kinds:
        return old[1]  # the slots
    if "Model" in kinds:
        states = {v: vars(names)["labels"] for v, names in old["_state_names"].items()}
        return {
            "cardinalities": old["cardinalities"],
            "factors": [factor._plain() for factor in old["factors"]],
            "variables": old["variables"],
            "states": [states.get(v) for v in range(len(old["cardinalities"]))],
        }
    if "Round" in kinds:
        marginals = old["marginals"]
        return old | {"marginals": marginals and (marginals._model, marginals._flat)}
    if "LogPartition" in kinds:
        options = {field.name: getattr(old["_settings"], field.name) for field in fields(Settings)}
        module = {
            k: v
            for k, v in old.items()
            if k not in ("_settings", "_sweeps", "_plans", "_chains", "_calls")
        }
        return {
            "module": module,
            "options": options,
            "state": {"version": 1, "calls": old["_calls"], "chains": old["_chains"]},
        }
    return _result(old) if "Result" in kinds else old


def _result(old: dict[str, Any]) -> dict[str, Any]:
    plain = {name.lstrip("_"): value for name, value in old.items()}
    plain["marginals"] = old["_marginals"]._flat
    plain["variables"] = list(old["_marginals"]._variables)
    problem, *arguments = old["_draws"].args
    model, simplified = old["model"], problem.simplified
    plain["draws"] = None
    if old["exact"] and problem.models == 1:
        plain["draws"] = problem.raw.detach()[: sum(model.cardinalities)].T, arguments[1]
    elif problem.models == 1:
        trace, weights = arguments
        chosen = resample(weights[None, : trace.shape[2]], trace.shape[2], None)[0]
        plain["draws"] = original_states(
            trace[:, :, chosen].permute(1, 2, 0), model.cardinalities, simplified
        )
    if not old["exact"]:
        measured = old["_dependence"].args[1]
        plain["dependence"] = tuple(
            map(torch.from_numpy, (simplified.variables[measured.pairs], measured.values))
        )
    return plain


def original_states(states: Tensor, cardinalities: tuple[int, ...], simplified: Any) -> Tensor:
    alive = np.flatnonzero(simplified.alive)
    first = np.searchsorted(alive, np.cumsum([0, *cardinalities[:-1]]))
    places = np.tile(first[:, None, None], (1, *states.shape[1:]))
    places[simplified.variables] += states.cpu().numpy()
    return torch.from_numpy(positions(cardinalities)[alive][places])
