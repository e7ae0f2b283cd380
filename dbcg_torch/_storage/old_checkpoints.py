"""Checkpoints of earlier formats, as snapshots of today."""

import hashlib
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import IMPOSSIBLE, LOG_ZERO, Array, Ragged, ranges
from .._model.model import Model
from .._model.network import Network
from .._planning.logic.proofs import Proof, prove
from .._planning.simplification.simplify import Aliases, Simplified, live_states
from .._sampling.sizes import group_count


def format_1_fingerprint(model: Model, raw: Array) -> str:
    """It hashed a copy of every table, shared or not, with the models as the last axis."""
    network = model._structure.network
    scopes = list(map(tuple, model._structure.scopes.tolist()))
    digest = hashlib.sha256(repr((model.cardinalities, scopes)).encode())
    values = raw[:, ranges(network.starts, network.sizes)].T
    digest.update(np.where(values < IMPOSSIBLE, LOG_ZERO, values).tobytes())
    return digest.hexdigest()


def format_3_function(trial_values: Tensor) -> str:
    """One weighted sum, in which nothing cancels."""
    numbers = trial_values.flatten().cpu().double().numpy()
    total = (2 * abs(numbers) + numbers) @ np.linspace(1, 2, len(numbers))
    return f"{tuple(trial_values.shape[1:])} {total:.5g}"


def format_2_proof(network: Network, support: Array | None, variables_left: int) -> Proof:
    """Format 2 did not store what its solver had proved before it ran out of effort. Forced
    variables are proved first and in order, so the number that was left tells how far it came.
    """
    assert support is not None
    alive = live_states(network, support)
    free = np.add.reduceat(alive.astype(np.int64), network.state_starts[:-1]) > 1
    forced, proof = int(free.sum()) - variables_left, prove(network, support, alive)
    if len(proof.dead) == forced:
        return proof
    dead = (proof if len(proof.dead) > forced else prove(network, support, alive, effort=8)).dead
    return Proof(dead[:forced], Aliases(dead[:0], dead[:0], dead[:0], proof.aliases.zero))


def upgraded_format_3(old: dict[str, Any]) -> dict[str, Any]:
    """It had flags and sizes in place of the names of its move and its selection."""
    bounds, run, tally = old["bounds"], old["annealing"], old["tally"]
    move = "blocks" if bounds["beta"] or (run and bounds["gamma"]) else "single sites"
    move = "clusters" if any(flag is True for flag in old["layout"][2:]) else move
    if run:
        run = run | {"penalty": 16.0}  # as it always was
        run["schedule"] = run.pop("inverse_temperatures"), run.pop("lengths")
        pool_size = run.pop("pool_size", 0)
        run["selection"] = "regions" if pool_size else "weights"
        run["pooled"] = pool_size > run["log_weights"].shape[1]
    if tally and "origin" in tally:
        origins = {"pilot": "brief", "clusters": "regions"}
        tally = tally | {"origin": origins.get(tally["origin"], tally["origin"])}
    if tally:  # a shorter run's log Z no longer widens the error bar
        tally = {name: each for name, each in tally.items() if name != "earlier_log_z"}
        tally["unweighed"] = tally.pop("guided", None)
        lag = tally.pop("lag", None)
        tally["log_z_bias"] = None if lag is None else lag / 2
    return old | {"move": move, "annealing": run, "tally": tally}


def upgraded_format_2(old: dict[str, Any]) -> dict[str, Any]:
    """As format 3. Its annealing had other names for the same things, and one sweep to a step."""
    names = {"temperatures": "inverse_temperatures", "spreads": "readings", "mates": "pool_size"}
    run = old["annealing"] and {
        names.get(name, name): value for name, value in old["annealing"].items() if name != "memory"
    }
    return old | {"annealing": run}


def upgraded_format_1(old: dict[str, Any], model: Model, simplified: Simplified) -> dict[str, Any]:
    """As format 2."""
    groups, run, origin = group_count(old["chains"]), None, "random"
    if "annealing" in old:
        (temperatures, lengths, _, mixes), position, end, rushed, log_weights = old["annealing"]
        slopes = np.diff(lengths) / np.maximum(np.diff(temperatures), 1e-12)
        run = {
            "temperatures": temperatures,
            "lengths": lengths,
            "end": end,
            "log_weights": log_weights,
            "spreads": [
                (*point, 1.0) for point in zip(temperatures[:-1], slopes.tolist(), strict=True)
            ],
            "position": float(position),
            "sweeps": round(old["swept"] - sum(segment[0] for segment in old["segments"])),
            "seconds": old["records"][-1][4] * min(end, 1),
        }
        if position < 1:
            # Unfinished weights are relative to how format 1 shifted its tables, so the run starts
            # again, with the partition and the schedule that it had found.
            sizes = simplified.network.cardinalities
            flat = np.log(np.delete(sizes, old["layout"][0])).sum()
            run |= {"position": 0.0, "log_weights": torch.full_like(log_weights, flat)}
            random = torch.rand(
                old["states"].shape,
                generator=torch.Generator().manual_seed(int(old["states"].sum())),
            )
            old = old | {"states": (random * torch.from_numpy(sizes)[:, None]).int()}
        if old["log_z"] is not None:
            # Chains that mixed went on without weights that a few populations held.
            least = max(0.35 * old["log_z"].shape[1], 3)
            uneven = float(old["log_z"].softmax(1).square().sum(1).max()) * least > 1
            origin = "pilot" if rushed else "clusters" if mixes and uneven else "weights"
    segments = [
        (sweeps, marginals, _tables(tables, model, simplified) if tables.numel() else tables, trace)
        for sweeps, marginals, tables, trace in old["segments"]
    ]
    log_z = None if origin == "clusters" else old["log_z"]  # equal weights, and no log Z
    averages = {
        "segments": segments,
        "group_chains": old["chains"] // groups,
        "log_z": log_z,
        "origin": origin,
    }
    # Counts of near pairs were in the order of a Python set, so they start again.
    counts = old["pair_counts"] if old["pair_counts"].dim() == 2 else None
    return old | {
        "layout": _partitioning(*old["layout"]),
        "groups": groups,
        "pair_counts": counts,
        "dependence": None,
        "tally": averages if segments else None,
        "annealing": run,
        "hurried": False,
        "records": [(_partitioning(*record[0]), *record[1:]) for record in old["records"]],
    }


def _partitioning(collapsed: list[int], passes: list[list[list[int]]]) -> tuple[Any, ...]:
    blocks = [
        (torch.from_numpy(ragged.values), torch.from_numpy(ragged.bounds))
        for ragged in map(Ragged.of, passes)
    ]
    return torch.tensor(collapsed, dtype=torch.int64), blocks


def _tables(beliefs: Tensor, model: Model, simplified: Simplified) -> Tensor:
    """Format 1 had one table for each maximal scope: widest first, then by shape as first seen."""
    network, sizes = simplified.network, simplified.network.cardinalities.tolist()
    number = {old: new for new, old in enumerate(simplified.variables.tolist())}
    by_shape: dict[tuple[int, ...], list[tuple[int, ...]]] = {}
    for scope in model._structure.network.scopes.tolist():
        shape = tuple(model.cardinalities[v] for v in scope if model.cardinalities[v] > 1)
        by_shape.setdefault(shape, []).append(tuple(number[v] for v in scope if v in number))
    hosts: list[tuple[tuple[int, ...], Tensor]] = []
    hosts_with: dict[int, set[int]] = {v: set() for v in range(len(sizes))}
    first = network.constant + 1
    for members in sorted(
        (s for same in by_shape.values() for s in same if len(s) > 1), key=lambda s: -len(s)
    ):
        if not set.intersection(*(hosts_with[v] for v in members)):
            shape = tuple(sizes[v] for v in members)
            for v in members:
                hosts_with[v].add(len(hosts))
            hosts.append(
                (members, beliefs[:, first : first + math.prod(shape)].reshape(-1, *shape))
            )
            first += math.prod(shape)

    result = beliefs.new_zeros(len(beliefs), network.size)
    result[:, : network.constant + 1] = beliefs[:, : network.constant + 1]
    for scope, start in zip(network.scopes.tolist(), network.starts.tolist(), strict=True):
        if len(scope) > 1:
            host, table = hosts[min(set.intersection(*(hosts_with[v] for v in scope)))]
            kept = [0, *(1 + host.index(v) for v in scope)]
            table = table.permute(*kept, *(a for a in range(table.dim()) if a not in kept))
            cells = math.prod(sizes[v] for v in scope)
            result[:, start : start + cells] += table.reshape(len(table), cells, -1).sum(2)
    return result
